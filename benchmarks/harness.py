"""Timing, peak memory and tables."""

import argparse
import multiprocessing
import os
import platform
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")
Table = Callable[[bool], Iterator[Iterable[object]]]


def timed(call: Callable[[], Result], repeats: int = 3) -> tuple[Result, float]:
    """The result and the best time in seconds. A call of over a second is not repeated."""
    times: list[float] = []
    while True:
        time.sleep(0.1)  # the threads of another library's BLAS spin for a while
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
        if len(times) >= repeats or sum(times) >= 1:
            return result, min(times)
        del result  # or it would count in the next call's peak memory


def _peak_megabytes() -> float:
    if sys.platform == "linux":  # unlike ru_maxrss, this starts afresh in a new process
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _with_memory(
    function: Callable[..., Result], arguments: tuple[Any, ...]
) -> tuple[Result, float]:
    warnings.simplefilter("ignore")
    before = _peak_megabytes()
    return function(*arguments), _peak_megabytes() - before


def in_fresh_process(function: Callable[..., Result], *arguments: Any) -> tuple[Result, float]:
    """The result, and the peak memory in MB above that of the imports."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_memory, function, arguments).result()


def _cell(x: object) -> str:
    if not isinstance(x, float):
        return str(x)
    return f"{x:.3g}" if x < 999 else f"{x:.0f}"


def main(description: str | None, tables: list[Table], argv: list[str] | None = None) -> None:
    """Print the chosen tables as Markdown. Each yields its header, then its rows."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", choices=[table.__name__ for table in tables])
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    args = parser.parse_args(argv)
    print(f"{platform.machine()}, {os.cpu_count()} cores, torch {torch.__version__}")
    for table in tables:
        if args.only in (None, table.__name__):
            print(f"\n{table.__doc__}\n")
            with warnings.catch_warnings():  # a method that fails shows it in its error
                warnings.simplefilter("ignore")
                for index, row in enumerate(table(args.quick)):
                    cells = [_cell(x) for x in row]
                    print(f"| {' | '.join(cells)} |", flush=True)
                    if not index:
                        print("|---" * len(cells) + "|")

"""Timing, peak memory and tables."""

import argparse
import inspect
import multiprocessing
import platform
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch
from threadpoolctl import threadpool_limits

from torch_csep import kernels, problems

Result = TypeVar("Result")
Rows = Iterator[Iterable[object]]


@dataclass(frozen=True)
class Run:
    """What the command line asks for."""

    quick: bool
    device: torch.device
    out: Path

    def draw(self, *arguments: Any, **options: Any) -> problems.Problem:
        """As `problems.draw`, on the device."""
        return problems.Problem(*(x.to(self.device) for x in problems.draw(*arguments, **options)))


@contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    with threadpool_limits(count):
        torch.set_num_threads(count)
        try:
            yield
        finally:
            torch.set_num_threads(before)


def _clock() -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def timed(call: Callable[[], Result], repeats: int = 5) -> tuple[Result, float]:
    """The result and the best time in seconds. It repeats the call for at most a second."""
    times: list[float] = []
    time.sleep(0.1 * (repeats > 1))  # the threads of another library's BLAS spin for a while
    while True:
        start = _clock()
        result = call()
        times.append(_clock() - start)
        if len(times) >= repeats or sum(times) >= 1:
            return result, min(times)
        del result  # or it would count in the next call's peak memory


def short(x: float) -> str:
    """Two significant digits, without an exponent."""
    return f"{float(f'{x:.2g}'):g}"


def _peak_megabytes() -> float:
    if torch.cuda.is_initialized():
        return torch.cuda.max_memory_allocated() / 1e6
    if sys.platform == "linux":  # unlike ru_maxrss, this starts afresh in a new process
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _with_memory(
    function: Callable[..., Result], arguments: tuple[Any, ...], threads: int
) -> tuple[Result, float]:
    warnings.simplefilter("ignore")
    torch.set_num_threads(threads)
    before, result = _peak_megabytes(), function(*arguments)
    return result, _peak_megabytes() - (0 if torch.cuda.is_initialized() else before)


def in_fresh_process(function: Callable[..., Result], *arguments: Any) -> tuple[Result, float]:
    """The result, and the peak memory in MB above that of the imports, or on the GPU."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_memory, function, arguments, torch.get_num_threads()).result()


def markdown(rows: Rows) -> Iterator[str]:
    """The lines of a table, whose first row is its header."""
    for index, row in enumerate(rows):
        cells = [short(x) if isinstance(x, float) else str(x) for x in row]
        yield f"| {' | '.join(cells)} |"
        if not index:
            yield "|---" * len(cells) + "|"


def main(
    description: str | None, tables: list[Callable[[Run], Rows]], argv: list[str] | None = None
) -> None:
    """Print the chosen tables, and save those of a whole run for `benchmarks.publish`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", choices=[table.__name__ for table in tables])
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--device", type=torch.device, default="cpu", help="for all but NumPy code")
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the results")
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args(argv)
    if args.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("this build of torch sees no GPU. Install a CUDA build, or use --device cpu")
    run = Run(args.quick, args.device, args.out / "quick" if args.quick else args.out)
    run.out.mkdir(parents=True, exist_ok=True)
    print(f"{platform.machine()}, {run.device}, torch {torch.__version__}, kernels {kernels()}")
    for table in tables:
        if args.only in (None, table.__name__):
            lines = [f"{inspect.getdoc(table)}\n"]
            print(f"\n{lines[0]}")
            with warnings.catch_warnings(), _threads(args.threads):
                warnings.simplefilter("ignore")  # a method that fails shows it in its error
                for line in markdown(table(run)):
                    print(line, flush=True)
                    lines.append(line)
            (run.out / f"{table.__name__}.md").write_text("\n".join(lines) + "\n")

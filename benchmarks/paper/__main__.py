"""Reproduce the paper's figures. Delete the output folder to start afresh."""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

import torch_csep as csep

from . import experiments, figures
from .store import Store

NAMES = (
    "phase_diagrams",
    "transition",
    "pearson",
    "spread",
    "mse_split",
    "correlated",
    "algorithms",
)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="FIGURE", help=f"{', '.join(NAMES)} (default: all)"
    )
    parser.add_argument("--size", choices=experiments.SIZES, default="full")
    parser.add_argument("--out", type=Path, default=Path("out/paper"))
    args = parser.parse_args(argv)
    if unknown := set(args.names) - set(NAMES):
        parser.error(
            f"no figure is called {', '.join(sorted(unknown))}. Choose from {', '.join(NAMES)}"
        )
    folder = args.out / args.size
    for name in args.names or NAMES:
        with warnings.catch_warnings():  # half of these problems are meant to fail
            warnings.simplefilter("ignore", csep.ConvergenceWarning)
            warnings.simplefilter("ignore", RuntimeWarning)
            rows = getattr(experiments, name)(
                Store(folder / f"{name}.json"), experiments.SIZES[args.size]
            )
        figure = getattr(figures, name)(rows)
        figure.savefig(folder / f"{name}.png", dpi=100)
        plt.close(figure)
        print(f"saved {folder / name}.png")


if __name__ == "__main__":
    main()

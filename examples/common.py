"""The command line and the plot saving that all examples share."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure


def arguments(description: str | None) -> argparse.Namespace:
    """Parse --quick and --out, and create the output folder."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run of a few seconds")
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for plots and logs")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    return args


def save(figure: Figure, path: Path) -> None:
    """Write the plot, and say where."""
    figure.savefig(path, dpi=90)
    print(f"saved {path}")

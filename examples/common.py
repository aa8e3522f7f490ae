"""The command line, and the saving of plots and tables, that all examples share."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure


def arguments(description: str | None) -> argparse.Namespace:
    """Parse --quick, --out and --device, and create the output folder."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run of a few seconds")
    parser.add_argument("--out", type=Path, help="folder for plots and logs: out, or out/quick")
    parser.add_argument("--device", default="cpu", help="for the examples that can use a GPU")
    args = parser.parse_args()
    args.out = args.out or Path("out/quick" if args.quick else "out")
    args.out.mkdir(parents=True, exist_ok=True)
    return args


def save(figure: Figure, path: Path) -> None:
    """Write the plot, and say where."""
    figure.savefig(path, dpi=100)
    print(f"saved {path}")


def show_table(rows: Sequence[Sequence[str]], path: Path, notes: Sequence[str] = ()) -> None:
    """Print a table in Markdown, and write it. The first row is its header."""
    header, *body = (f"| {' | '.join(row)} |" for row in rows)
    text = "\n".join([header, "|---" * len(rows[0]) + "|", *body, *([""] if notes else []), *notes])
    path.write_text(text + "\n")
    print(text)

"""Save a run as it goes, and notice if it resumes on other data."""

import math
import os
from pathlib import Path
from typing import Any

import torch

from .. import ep
from .._call.warnings import warn
from .._input.checks import as_tensor
from .batches import Batch, is_array
from .online import OnlineEM

FORMAT = 1
# An array is known again by so many of its rows.
MARKED_ROWS = 1024
# Other data are those that the atoms explain worse by so many nats for each entry.
WORSE = 0.5

File = str | os.PathLike[str]


def load(path: File | None, settings: dict[str, Any]) -> dict[str, Any]:
    """What was saved under these settings, or nothing if there is no such file."""
    if path is None or not Path(path).exists():
        return {}
    saved = torch.load(path, map_location="cpu", weights_only=True)
    found = saved.get("settings") if isinstance(saved, dict) else None
    if found != settings:
        raise ValueError(
            f"{path} holds a run with {found}, not {settings}. Name another checkpoint."
        )
    return saved


def save(path: File, state: dict[str, Any]) -> None:
    """An interruption leaves the last checkpoint whole."""
    partial = Path(f"{os.fspath(path)}.partial")
    partial.parent.mkdir(parents=True, exist_ok=True)
    torch.save(state, partial)
    partial.replace(path)


def mark_of(y: Any) -> float | None:
    """A number by which to know an array again. The batches of an iterable may come shuffled."""
    if not is_array(y):
        return None
    rows = as_tensor("y", y).detach().flatten(0, -2)
    rows = rows[:: -(-len(rows) // MARKED_ROWS)].cpu().double()
    return float((rows.nan_to_num(0.0, 0.0, 0.0) @ ep.probes(rows, rows.shape[1])).abs().sum())


def warn_of_other_data(
    path: File | None, marks: tuple[float | None, float | None], em: OnlineEM, sample: Batch
) -> None:
    """Compare the old and the new mark, or without them how well the atoms explain the data."""
    old, new = marks
    if old is not None and new is not None:
        differs = not math.isclose(old, new, rel_tol=1e-5)
    else:
        before = em.figures.get("free_energy", math.inf)
        differs = em.free_energy(sample) > before + WORSE * len(em.F)
    if differs:
        warn(
            f"The checkpoint {path} comes from other data than y. The run goes on from its atoms, "
            "and returns them as they are if it had ended. To start afresh, name another file.",
            UserWarning,
        )

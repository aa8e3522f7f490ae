"""Repeat the kernel calls of an earlier solve on new measurements, with none of its set-up."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..linalg.native import call, views_of
from ..state import Status

# Beyond so many multiplications in one product, the set-up no longer matters.
MOST_WORK = 2**21
# The arrays of a `Workspace` that nobody will read here, and the values that the narrow ones need.
WIDE = ("variance", "inclusion", "cavity", "site", "cavity_var", "site_var")
NARROW = dict.fromkeys(("free_energy", "misfit", "tie", "width", "iterations", "tied"), 0.0) | {
    "residual": math.inf,
    "status": float(Status.UNCONVERGED),
}


@dataclass(frozen=True)
class Replay:
    """Valid for as long as F, the prior, the noise and the options stay as they were."""

    calls: list[tuple[str, dict[str, Any]]]  # which keep their tensors alive
    views: list[dict[str, Any]]
    size: tuple[int, int]

    @staticmethod
    def of(calls: list[tuple[str, dict[str, Any]]], loudest: float) -> "Replay":
        """It leaves alone a y whose squared norm is above `loudest`."""
        fixed = {"owner": 0, "leftover": 0, "loudest": loudest}
        calls = [(kernel, {**arguments, **fixed, "y": 0}) for kernel, arguments in calls]
        size = calls[0][1]["m"], calls[0][1]["n"]
        return Replay(calls, [views_of(arguments) for _, arguments in calls], size)

    def __call__(self, y: Tensor) -> Tensor | None:
        """The (B, N) means for (B, M) measurements, or None if any signal needs more than this."""
        count, (m, n) = y.shape[0], self.size
        if not 0 < count * m * n <= MOST_WORK:
            return None
        mean, rest = y.new_empty(count, n), y.new_empty(len(WIDE), count, n)
        figures = y.new_tensor([[x] * count for x in NARROW.values()], dtype=torch.float64)
        state = views_of({"y": y, "mean": mean, "signals": count})
        for names, x, shape in ((WIDE, rest, (count, n)), (NARROW, figures, (count, 1))):
            address, kind, _, (step, *_) = views_of({"x": x})["x"]
            for k, name in enumerate(names):
                state[name] = address + k * step * x.itemsize, kind, shape, (shape[1], 1)
        for (kernel, _), views in zip(self.calls, self.views, strict=True):
            if not call(kernel, 10 * count * m * n, views | state)[-1]:
                return mean
        return None

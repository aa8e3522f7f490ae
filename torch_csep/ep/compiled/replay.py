"""Repeat the kernel calls of an earlier solve on new measurements, with none of its set-up."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core import Context
from ..linalg.native import call, views_of
from ..state import State
from .problem import Arguments, state_arguments
from .twin import PRODUCTS

# Beyond so many multiplications in one product, the set-up no longer matters.
MOST_WORK = 2**21


@dataclass(frozen=True)
class Replay:
    """Valid for as long as F, the prior, the noise and the options stay as they were."""

    calls: list[tuple[str, torch.dtype, Arguments]]  # which keep their tensors alive
    views: list[Arguments]
    size: tuple[int, int]
    var_width: int

    @staticmethod
    def of(context: Context, state: State, loudest: float) -> "Replay | None":
        """None unless the kernels alone did the work, and took each signal on its own merits.

        It leaves alone a y whose squared norm is above `loudest`.
        """
        fixed = {"owner": 0, "leftover": 0, "y": 0, "loudest": loudest}
        calls = [(x[0], x[1], x[2] | fixed) for x in context.calls if x and x[2]["who"] is True]
        if not calls or len(calls) < len(context.calls):
            return None
        first = calls[0][2]
        size = (int(first["m"]), int(first["n"]))
        width = state.sites.var.shape[-1]
        return Replay(calls, [views_of(arguments) for *_, arguments in calls], size, width)

    def __call__(self, y: Tensor) -> Tensor | None:
        """The (B, N) means for (B, M) measurements, or None if any signal needs more than this."""
        count, (m, n) = y.shape[0], self.size
        if not 0 < count * m * n <= MOST_WORK:
            return None
        state = State.blank(y, n, y.dtype, self.var_width)
        own = views_of(state_arguments(state) | {"y": y, "signals": count})
        for (name, dtype, _), views in zip(self.calls, self.views, strict=True):
            *_, unfinished = call(name, dtype, PRODUCTS * count * m * n, views | own)
            if not unfinished:
                return state.answer.mean
        return None

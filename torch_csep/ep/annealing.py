"""The constants of annealed EP on a moving set, which the torch code and all kernels read."""

from typing import NamedTuple

import torch
from torch import Tensor

from .factors.composite import slab_of
from .problem import Task

# A set has room for so many times the expected non-zeros. It has at least so many places, and
# beyond that at most two for each measurement.
ROOM, LEAST_ROOM = 4, 32
# The squared norm of y that the Gram matrix resolves in each precision, in noise variances.
RANGE = {torch.float32: 1e6, torch.float64: 1e12}


class Schedule(NamedTuple):
    """How the set is annealed. Variances in y are in units of the noise's."""

    hot: float = 0.4  # the extra noise begins at this share of y's power
    cooling: float = 0.8  # each sweep leaves this share of it
    cold: float = 0.45  # once it is below this it is dropped, and the sweeps are cold
    denser: float = 3.0  # the prior's log-odds rise by so many times the log of the whole noise
    densest: float = 3.0  # but by no more than this
    step: float = 0.6  # the share of the way to the tilted moments that a sweep goes
    idle: float = 0.15  # a site that adds less than this to y is no member
    newcomers: float = 0.25  # the share of the room that may join in one sweep
    least_left: float = 1e-4  # the share of a column's squared norm that the members leave it
    rest: float = 0.01  # a signal is at rest if its squared move is this share of its variance
    cold_share: float = 0.3  # unless they converge, the cold sweeps are this share of all
    averaged: float = 5  # and at least so many
    resting: float = 0.0  # as in `Tolerance`


# A random F, however short, has no false explanations that slow cooling would have to avoid.
QUICK = Schedule(cooling=0.3, denser=1.0, step=0.8, idle=0.4, rest=0.02)


def room_of(task: Task) -> Tensor:
    """(B or 1, 1) the most members that each signal's set may have."""
    if task.room is not None:
        return task.room
    m, n = task.size
    wanted = slab_of(task.prior).logits.sigmoid().mean(-1, keepdim=True) * (ROOM * n)
    return wanted.nan_to_num().clamp(min(LEAST_ROOM, n), min(max(LEAST_ROOM, 2 * m), n)).long()

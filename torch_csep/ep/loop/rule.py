"""Each signal's own step size, and when it stops. `kernels/cpu/src/engine/rule.h` does the same."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..linalg.numerics import inner, squared_norm

# A signal has overshot if its move takes back more than this share of the one before. Its step
# then shrinks, as it does once half of its patience is gone. Otherwise it grows.
OVERSHOOT, SHRINK, GROW = 0.25, 0.75, 1.1
SMALLEST_STEP = 0.1
# Progress is a fall of the residual, or of the mean variance, to this share of its best so far.
# Near the recovery threshold only the variance falls, slowly, for a hundred sweeps or more.
PROGRESS = 0.9, 0.97
# More would recover a few more signals at the very threshold, and raise the cost of every failure.
PATIENCE = 14.0
# A signal is at rest once its next move is expected to be this share of its error bars. What is
# left of the way then adds under one percent to its squared error.
REST = 1 / 25
# Sweeps that factorise nothing are judged in threes, since that costs as much as they do.
STRIDE = 3


@dataclass(frozen=True)
class Pace:
    """What the rule remembers of each signal. Each tensor is (B, 1) unless it says otherwise."""

    tol: Tensor
    budget: Tensor  # the most sweeps that it may make
    size: Tensor  # the share of the way to the tilted moments that it goes in a sweep
    marks: Tensor  # (B, 2) the residual and the mean variance that would count as progress
    stalled: Tensor  # the sum of its step sizes since it last made progress
    last_move: Tensor | None = None  # (B, N)
    last_square: Tensor | None = None  # its squared norm


@dataclass(frozen=True)
class StepRule:
    """Shrink the step of a signal that overshoots. Stop one that has arrived, or has stalled."""

    first: float = 1.0
    largest: float = 1.0
    patience: float = PATIENCE
    resting: float = 0.0  # a signal with up to this residual stops once it is at rest

    def start(self, tol: Tensor, budget: Tensor, dtype: torch.dtype) -> Pace:
        """Before the first sweep."""
        zero = torch.zeros_like(budget, dtype=dtype)
        marks = zero.expand(-1, 2) + torch.inf
        return Pace(tol, budget, zero + min(self.first, self.largest), marks, zero)

    def adapt(self, pace: Pace, move: Tensor) -> Pace:
        """Set the step size, from the (B, N) way that the means have to go, in units."""
        square = squared_norm(move)
        if pace.last_move is None or pace.last_square is None:
            return replace(pace, last_move=move, last_square=square)
        overshot = inner(move, pace.last_move) < -OVERSHOOT * pace.last_square
        circling = pace.stalled > self.patience / 2
        size = torch.where(overshot | circling, SHRINK * pace.size, GROW * pace.size)
        size = size.clamp(min(SMALLEST_STEP, self.largest), self.largest)
        return replace(pace, size=size, last_move=move, last_square=square)

    def weighed(self, residual: Tensor, unrest: Tensor, before: Pace, after: Pace) -> Tensor:
        """(B, 1) the residual to judge a signal by, given its paces before and after `adapt`.

        Its next move is taken to shrink as the last one did. If that is small beside its error
        bars, it is at rest and gets zero. If it exceeds them, it has not met any tolerance.
        """
        if before.last_square is not None and after.last_square is not None:
            unrest = unrest.fmin(unrest * (after.last_square / before.last_square).sqrt())
        at_rest = (unrest <= REST) & (residual <= self.resting)
        return residual.maximum(unrest * after.tol.to(unrest.dtype)).masked_fill(at_rest, 0)

    def judge(
        self, pace: Pace, residual: Tensor, variance: Tensor, number: int, stride: int = 1
    ) -> tuple[Pace, Tensor]:
        """The pace after sweep `number`, and (B, 1) the signals that go on.

        `stride` sweeps have passed since the last call. A residual of NaN stops a signal.
        """
        figures = torch.cat([residual, variance], -1)
        better = figures < pace.marks
        marks = (figures * figures.new_tensor(PROGRESS)).where(better, pace.marks)
        stalled = torch.add(pace.stalled, pace.size, alpha=stride)
        stalled = stalled.masked_fill(better.any(-1, keepdim=True), 0)
        running = (residual > pace.tol) & (pace.budget > number) & (stalled < self.patience)
        return replace(pace, marks=marks, stalled=stalled), running

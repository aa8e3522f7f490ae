"""When a signal stops sweeping, and which of its sweeps it keeps."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.batch import choose
from .sweep import Step, Sweep


@dataclass(frozen=True)
class History:
    """What the rule remembers of each signal. Each tensor is (B, 1) unless it says otherwise."""

    budget: Tensor  # the most sweeps that it may make
    marks: Tensor  # (B, 2) its residual and mean variance when each last made progress
    progressed: Tensor  # the number of that sweep
    kept: Sweep | None  # the sweep to report if it stopped now


@dataclass(frozen=True)
class StoppingRule:
    """Stop on meeting `tol`, on breaking down, on stalling, or when the sweeps are spent.

    The rule reads only a step's residual and mean variance. So signals whose step gives them the
    same two figures stop together.
    """

    tol: float
    # A signal has stalled after this many sweeps without progress.
    patience: float
    # Report the sweep with the smallest residual, and not the last.
    keep_best: bool = True
    # Progress is a fall of the residual, or of the mean variance, to this share of its mark.
    # Near the recovery threshold only the variance falls, slowly, for a hundred sweeps or more.
    progress: tuple[float, float] = (0.9, 0.97)

    def init(self, budget: Tensor) -> History:
        """Before the first sweep."""
        marks = torch.full((len(budget), 2), torch.inf, dtype=torch.float32, device=budget.device)
        return History(budget, marks, torch.zeros_like(budget), None)

    def update(self, history: History, step: Step, number: int) -> tuple[History, Tensor]:
        """The history after sweep `number`, and (B, 1) the signals that go on."""
        kept = last = step.last
        if self.keep_best and history.kept is not None:
            kept = choose(last.residual <= history.kept.residual, last, history.kept)
        figures = torch.cat([last.residual, step.mean_variance], -1)
        better = figures < figures.new_tensor(self.progress) * history.marks
        progressed = history.progressed.masked_fill(better.any(-1, keepdim=True), number)
        running = (last.residual > self.tol) & (history.budget > number)
        running &= progressed > number - self.patience
        marks = figures.where(better, history.marks)
        return History(history.budget, marks, progressed, kept), running

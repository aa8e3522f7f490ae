"""When a signal stops sweeping, and which of its sweeps it keeps."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..gaussian import Form
from ..linalg.batch import choose, over_runs
from ..linalg.numerics import squared_norm
from ..state import FINE_SPAN, Settings, Task
from .sweep import Step, Sweep

# By default a signal stops at this share of its noise level, within bounds. Tied EP differs from
# full EP by a good part of that level anyway.
TIED_SHARE = 0.2


@dataclass(frozen=True)
class History:
    """What the rule remembers of each signal. Each tensor is (B, 1) unless it says otherwise."""

    tol: Tensor
    budget: Tensor  # the most sweeps that it may make
    marks: Tensor  # (B, 2) the residual and the mean variance that would count as progress
    progressed: Tensor  # the number of the last sweep that made some
    kept: Sweep | None  # the sweep to report if it stopped now


@dataclass(frozen=True)
class StoppingRule:
    """Stop on meeting `tol`, on breaking down, on stalling, or when the sweeps are spent.

    The rule reads only a step's residual and mean variance. So signals whose step gives them the
    same two figures stop together.
    """

    tol: Tensor  # (B or 1, 1)
    patience: float  # these three are as in `Stage`
    progress: tuple[float, float]
    keep_best: bool
    stride: int  # the rule looks at every so many sweeps

    def init(self, budget: Tensor) -> History:
        """Before the first sweep."""
        marks = torch.full((len(budget), 2), torch.inf, dtype=torch.float32, device=budget.device)
        return History(self.tol, budget, marks, torch.zeros_like(budget), None)

    def update(self, history: History, step: Step, number: int) -> tuple[History, Tensor]:
        """The history after sweep `number`, and (B, 1) the signals that go on."""
        kept = last = step.last
        if self.keep_best and history.kept is not None:
            kept = choose(last.residual <= history.kept.residual, last, history.kept)
        residual = last.residual if step.judged is None else step.judged
        return self.judge(replace(history, kept=kept), residual, step.mean_variance, number)

    def judge(
        self, history: History, residual: Tensor, variance: Tensor, number: int
    ) -> tuple[History, Tensor]:
        """The same from the two figures alone."""
        figures = torch.cat([residual, variance], -1)
        better = figures < history.marks
        progressed = history.progressed.masked_fill(better.any(-1, keepdim=True), number)
        running = (residual > history.tol) & (history.budget > number)
        running &= progressed > number - self.patience
        shares = torch.tensor(self.progress, dtype=figures.dtype, device=figures.device)
        marks = (figures * shares).where(better, history.marks)
        return History(history.tol, history.budget, marks, progressed, history.kept), running


def reach(task: Task) -> Tensor:
    """(B, N or 1) the squared norm that one unit of each coordinate has in y."""
    size = FINE_SPAN * (squared_norm(task.y) + task.count * task.noise_std**2)
    return (task.column_power() * task.prior.unit() ** 2).minimum(size)


def is_cheapest(task: Task, settings: Settings) -> bool:
    """Whether a block takes the cheapest route that comes close to full EP."""
    return settings.cheapest and not task.is_small and bool(task.noise_std.any())


def tolerance_rule(task: Task, settings: Settings) -> tuple[float, float, float]:
    """A block's tolerance as a share of each signal's noise level, and its two bounds."""
    tol, tied = settings.tol, settings.method == "tied"
    if not settings.adaptive:
        return 0.0, tol, tol
    if not (tied or is_cheapest(task, settings)):
        return (0.01, 0.0, tol) if task.is_plain and task.noise_std.any() else (0.0, tol, tol)
    if not task.is_plain:  # under heavier damping, a small step says less about what is left
        return TIED_SHARE / 4, 1e-5, 1e-2 / 4
    if tied and not task.noise_std.any():
        return 0.0, 1e-5, 1e-5
    # Who asks for tied EP on a large problem prefers fewer sweeps to the last digits.
    factor = 3.0 if tied and not task.is_small else 1.0
    return factor * TIED_SHARE, factor * 1e-7, factor * 1e-2


def tolerance(task: Task, settings: Settings) -> Tensor:
    """(B or 1, 1) the tolerance of each signal of a weighted task, in units."""
    share, tightest, loosest = tolerance_rule(task, settings)
    if not share:
        return task.y.real.new_full((1, 1), loosest)
    plain = task.plain()
    size = reach(task) if task.is_plain else plain.column_power() * plain.prior.unit() ** 2
    level = plain.noise_std.amin(-1, keepdim=True) / size.amax(-1, keepdim=True).sqrt()
    tol = (share * level.nan_to_num(0.0)).clamp(tightest, loosest)
    if not tightest:
        tol = tol.where((tol > 0) & ~is_unresolved(task), loosest)
    return over_runs(torch.amin, tol, task.channels)


def is_unresolved(task: Task) -> Tensor:
    """(B, 1) whether the least site variances of full EP would add noticeably to the noise."""
    added = Form.floor * task.size[1] * reach(task).mean(-1, keepdim=True)
    return added > 0.03 * task.count * task.noise_std**2

"""When a signal stops sweeping, and which of its sweeps it keeps."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..gaussian import Form
from ..linalg.batch import choose, over_runs
from ..linalg.numerics import squared_norm
from ..state import Settings, Task
from .sweep import FINE_SPAN, Step, Sweep

# By default a signal stops at this share of its noise level, within bounds. Tied EP differs from
# full EP by a good part of that level anyway.
TIED_SHARE, TIED_BOUNDS, FULL_SHARE = 0.2, (1e-7, 1e-2), 0.01
# Who asks for tied EP on a large problem trades another 0.1 dB for a quarter of the sweeps.
HASTE = 3.0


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
    # A signal has stalled after this many sweeps without progress.
    patience: float
    # Report the sweep with the smallest residual, and not the last.
    keep_best: bool = True
    # Progress is a fall of the residual, or of the mean variance, to this share of its best so far.
    # Near the recovery threshold only the variance falls, slowly, for a hundred sweeps or more.
    progress: tuple[float, float] = (0.9, 0.97)
    # The rule looks at every so many sweeps, since looking costs as much as a tied sweep.
    stride: int = 1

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
        figures = torch.cat([residual, step.mean_variance], -1)
        better = figures < history.marks
        progressed = history.progressed.masked_fill(better.any(-1, keepdim=True), number)
        running = (residual > history.tol) & (history.budget > number)
        running &= progressed > number - self.patience
        shares = torch.tensor(self.progress, dtype=figures.dtype, device=figures.device)
        marks = (figures * shares).where(better, history.marks)
        return History(history.tol, history.budget, marks, progressed, kept), running


def reach(task: Task) -> Tensor:
    """(B, N or 1) the squared norm that one unit of each coordinate has in y."""
    size = FINE_SPAN * (squared_norm(task.y) + task.count * task.noise_std**2)
    return (task.column_power() * task.prior.unit() ** 2).minimum(size)


def is_thrifty(task: Task, settings: Settings) -> bool:
    """Whether a block takes the cheapest route that comes close to full EP."""
    return settings.thrifty and not task.is_small and not task.noiseless.all()


def tolerance(task: Task, settings: Settings) -> Tensor:
    """(B or 1, 1) the tolerance of each signal of a weighted task, in units."""
    if not settings.adaptive:
        return task.y.real.new_full((1, 1), settings.tol)
    if not task.is_plain:
        return _composite_tolerance(task, settings)
    level = (task.noise_std / reach(task).amax(-1, keepdim=True).sqrt()).nan_to_num(0.0)
    if settings.method == "tied" or is_thrifty(task, settings):
        haste = HASTE if settings.method == "tied" and not task.is_small else 1.0
        return (haste * (TIED_SHARE * level).clamp(*TIED_BOUNDS)).where(level > 0, 1e-5)
    tol = settings.tol
    return (FULL_SHARE * level).clamp_max(tol).where((level > 0) & ~is_unresolved(task), tol)


def _composite_tolerance(task: Task, settings: Settings) -> Tensor:
    """These sweeps are more heavily damped, so a small step says less about what is left."""
    if not (settings.method == "tied" or is_thrifty(task, settings)):
        return task.y.real.new_full((1, 1), settings.tol)
    plain = task.plain()
    noise = plain.noise_std.amin(-1, keepdim=True)
    size = (plain.column_power() * plain.prior.unit() ** 2).amax(-1, keepdim=True).sqrt()
    tol = (TIED_SHARE / 4 * noise / size).nan_to_num(0.0).clamp(1e-5, TIED_BOUNDS[1] / 4)
    return over_runs(torch.amin, tol, task.channels)


def is_unresolved(task: Task) -> Tensor:
    """(B, 1) whether the least site variances of full EP would add noticeably to the noise."""
    added = Form.floor * task.size[1] * reach(task).mean(-1, keepdim=True)
    return added > 0.03 * task.count * task.noise_std**2

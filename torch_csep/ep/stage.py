"""What a solver is told beside its problem: its stage of the route, and the call's context."""

import math
import sys
from dataclasses import astuple, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from .annealing import Schedule
from .factors.learner import Learner
from .gaussian import Form
from .linalg.batch import over_runs
from .linalg.numerics import squared_norm
from .loop.rule import PATIENCE, StepRule
from .loop.trace import Tracer
from .prepared import Cache
from .problem import FINE_SPAN, Settings, Task

# With noise, the fixed points of tied and full EP differ by more than this residual anyway.
HANDOVER_TOL = 1e-2
# The least site variances of full EP may add this share to the noise's variance.
UNNOTICED = 0.03


@dataclass(frozen=True)
class Tolerance:
    """Each signal stops at a share of its own noise level, within bounds."""

    noise_share: float
    tightest: float
    loosest: float
    resting: float = 0.0  # as in `StepRule`

    def times(self, factor: float) -> "Tolerance":
        """Looser by this factor."""
        return Tolerance(*(factor * x for x in astuple(self)))

    def of(self, task: Task) -> Tensor:
        """(B or 1, 1) for a weighted task, in units."""
        if not self.noise_share:
            return task.y.real.new_full((1, 1), self.loosest)
        plain = task.plain()
        size = _visible_reach(task) if task.is_plain else plain.reach()
        level = plain.noise_std.amin(-1, keepdim=True) / size.amax(-1, keepdim=True).sqrt()
        tol = (self.noise_share * level.nan_to_num(0.0)).clamp(self.tightest, self.loosest)
        if not self.tightest:
            tol = tol.where((tol > 0) & ~is_unresolved(task), self.loosest)
        return over_runs(torch.amin, tol, task.channels)


def _visible_reach(task: Task) -> Tensor:
    return task.reach().minimum(FINE_SPAN * (squared_norm(task.y) + task.count * task.noise_std**2))


def is_unresolved(task: Task) -> Tensor:
    """(B, 1) whether the least site variances of full EP would add noticeably to the noise."""
    added = Form.floor * task.size[1] * _visible_reach(task).mean(-1, keepdim=True)
    return added > UNNOTICED * task.count * task.noise_std**2


@dataclass(frozen=True)
class Context:
    """What all solvers of one call share."""

    settings: Settings
    cache: Cache
    tracer: Tracer | None = None
    route: list[str] = field(default_factory=list)  # for `Posterior.route`
    dtype: torch.dtype = torch.float64  # of the means and variances in a `Result`
    tolerance: Tolerance = Tolerance(0.0, 0.0, 0.0)
    learner: Learner | None = None  # each sweep is followed by a step of EM

    def ran(self, step: str) -> None:
        """Note a kind of step for `Posterior.route`."""
        if step not in self.route:
            self.route.append(step)

    def with_settings(self, **changes: Any) -> "Context":
        """A copy with other settings, for one part of the call."""
        return replace(self, settings=replace(self.settings, **changes))

    def consensus(self, task: Task, holds: Tensor) -> Tensor:
        """One (B, 1) decision for the signals that learn together, and for a support's channels."""
        holds = over_runs(torch.amin, holds, task.channels)
        return holds if self.learner is None else self.learner.majority(holds).expand_as(holds)


@dataclass(frozen=True)
class Stage:
    """One solver of a route, the signals that it takes, and how far it takes them."""

    solver: str  # "tied", "settle", "set", "full", "held" or "certificate"

    final: bool = True  # it gives a status to the signals that meet their tolerance
    doubts: bool = False  # but not to a tied answer that the verdict on F refuses
    tol: float = 0.0  # it stops here already, even if a signal's own tolerance is tighter
    first_step: float = 1.0
    largest_step: float = 1.0
    patience: float = PATIENCE
    most_sweeps: int = sys.maxsize
    share: float = 1.0  # of `max_iter` that may have been spent when it ends
    redistribution: float = 0.0  # as in `Model`
    annealing: Schedule = field(default_factory=Schedule)

    who: Tensor | None = None  # (B or 1, 1) the signals that it is for, if not all
    only_within: float = math.inf  # it takes only those that come with this residual or less
    only_faint: bool = False  # and only those whose learned noise may be none at all
    restart_above: float = math.inf  # one that comes with a larger residual starts afresh

    def limit(self, settings: Settings) -> int:
        """The count of sweeps that no signal may pass."""
        return int(self.share * settings.max_iter)

    def schedule(self, context: Context) -> Schedule:
        """How this stage anneals the set. The user's damping may make its step smaller."""
        step = min(self.annealing.step, 1 - context.settings.damping)
        return self.annealing._replace(step=step, resting=context.tolerance.resting)

    def rule(self, task: Task, context: Context, form: Form | type[Form]) -> StepRule:
        """The user's damping, and that which the form needs, bound the step size."""
        only_weighs_rows = task.is_lifted and task.is_gaussian
        needed = (Form if only_weighs_rows else form).least_damping
        largest = min(self.largest_step, 1 - max(context.settings.damping, needed))
        first = min(self.first_step, largest)
        return StepRule(first, largest, self.patience, context.tolerance.resting)

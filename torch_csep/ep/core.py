"""What every step works on: a block of signals, with its problem and its state."""

from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from .factors import Prior
from .factors.composite import Lifted, innermost
from .factors.learner import Learner
from .gaussian import Form
from .gaussian.choice import Forms
from .gaussian.whitening import WhiteningCache
from .linalg.batch import cast, everyone, over_runs, overwrite, put, take, unshare
from .linalg.numerics import squared_norm
from .loop.sweep import Model, Sweep, answer_from
from .loop.trace import Tracer
from .state import (
    FINE_SPAN,
    FLAT_CAVITY,
    Answer,
    Normals,
    Settings,
    Source,
    State,
    Status,
    Task,
    moments_of,
)
from .support.start import allowed_misfit

# With noise, the fixed points of tied and full EP differ by more than this residual anyway.
HANDOVER_TOL = 1e-2
# The least site variances of full EP may add this share to the noise's variance.
UNNOTICED = 0.03


@dataclass(frozen=True)
class Context:
    """What all blocks of one call share."""

    settings: Settings
    cache: WhiteningCache
    tracer: Tracer | None
    route: list[str] = field(default_factory=list)

    def ran(self, step: str) -> None:
        """Note a kind of step for `Posterior.route`."""
        if step and step not in self.route:
            self.route.append(step)

    def with_settings(self, **changes: Any) -> "Context":
        """For a part of the call that needs other settings."""
        return replace(self, settings=replace(self.settings, **changes))


@dataclass(frozen=True)
class Start:
    """Where signals begin. By default they begin cold, from the prior."""

    cavity: Normals | None = None  # of w
    spent: Tensor | None = None  # (B, 1) the sweeps that they have made already
    trusted: bool = False  # the cavities are those of this very problem
    scouted: State | None = None  # in place of all that, where tied sweeps have left them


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


@dataclass
class Block:
    """Signals that are all noisy or all noiseless, on their way through a plan."""

    forms: Forms
    context: Context
    tolerance: Tolerance
    state: State
    prior: Prior  # with a learner, this and the noise change from step to step
    noise_var: Tensor
    first_cavity: Normals | None  # where a signal starts afresh, if not from its prior
    numbers: Tensor  # (B,) by which the trace knows the signals
    learner: Learner | None

    @staticmethod
    def of(
        forms: Forms,
        context: Context,
        tolerance: Tolerance,
        start: Start,
        learner: Learner | None,
        dtype: torch.dtype,
    ) -> "Block":
        """Before the first step. The state keeps its means in `dtype`."""
        task, cavity = forms.task, start.cavity
        state = State.blank(task.y, task.width, dtype)
        values = (task.prior, forms.noise_var)
        if start.spent is not None:
            state.iterations.copy_(start.spent)
        trusted = start.trusted or task.is_lifted
        if isinstance(task.prior, Lifted):
            cavity = _lifted_start(task, task.prior, cavity)
        elif cavity is not None and not trusted:
            cavity = _widened(forms, cavity)
        signals = everyone(task.y)
        if cavity is not None:
            answer = replace(state.answer, cavity=overwrite(state.answer.cavity, signals, cavity))
            state = replace(state, answer=answer)
            state.residual.fill_(torch.finfo(torch.float64).max)
        if start.scouted is not None:
            state = overwrite(state, signals, start.scouted)
        if learner is not None:
            values = unshare(values, len(task.y))
        first_cavity = cavity if trusted else None
        return Block(forms, context, tolerance, state, *values, first_cavity, signals, learner)

    @property
    def task(self) -> Task:
        """The weighted problem, with the values that it began with."""
        return self.forms.task

    @property
    def settings(self) -> Settings:
        """Those of the call."""
        return self.context.settings

    @cached_property
    def tol(self) -> Tensor:
        """(B or 1, 1) the residual at which each signal has converged."""
        return self.tolerance.of(self.task)

    @property
    def open(self) -> Tensor:
        """(B, 1) the signals that have no status yet, and sweeps left."""
        state = self.state
        return (state.status == Status.UNCONVERGED) & (state.iterations < self.settings.max_iter)

    def agreed(self, holds: Tensor) -> Tensor:
        """One verdict for the signals that learn together, and for the channels of a support."""
        holds = over_runs(torch.amin, holds, self.task.channels)
        return holds if self.learner is None else self.learner.majority(holds).expand_as(holds)

    def cavities(self, resumed: Tensor | bool) -> Normals:
        """Those in the state for the signals that are `resumed`, and else the first ones."""
        cavity = cast(self.state.answer.cavity, torch.float64)
        first = self.first_cavity
        if first is None:
            flat = FLAT_CAVITY * self.task.prior.unit() ** 2
            first = Normals(cavity.mean.new_zeros(1, 1), flat)
        resumed = self.state.residual.isfinite() & resumed
        return Normals(cavity.mean.where(resumed, first.mean), cavity.var.where(resumed, first.var))

    def part(self, signals: Tensor) -> "Block":
        """A copy of these signals, or the block itself if they are all."""
        if len(signals) == len(self.numbers):
            return self
        own = self.state, self.prior, self.noise_var, self.first_cavity, self.numbers
        forms = self.forms.part(signals)
        return Block(forms, self.context, self.tolerance, *take(own, signals), self.learner)

    def merge(self, signals: Tensor, part: "Block") -> None:
        """Take back what has become of a part."""
        if part is not self:
            self.write(signals, part.state)
            self.set_values(signals, part.prior, part.noise_var)

    def write(self, signals: Tensor, state: State) -> None:
        """Replace the state of these signals."""
        self.state = overwrite(self.state, signals, state)

    def set_values(self, signals: Tensor, prior: Prior, noise_var: Tensor) -> None:
        """Replace their learned values, if there is a learner."""
        if self.learner is not None:
            values = put((self.prior, self.noise_var), signals, (prior, noise_var))
            self.prior, self.noise_var = values

    def state_at(self, last: Sweep, source: Source, answer: Answer | None = None) -> State:
        """The state of all signals after this sweep, with no status yet."""
        forms, task, state = self.forms, self.task, self.state
        answer = answer or answer_from(self.prior, last, self.settings.evidence)
        misfit = torch.zeros_like(state.misfit)
        if not (forms.noiseless or task.is_lifted):
            if forms.dense:  # no w could explain the part of y that lies outside the range of F
                error = task.y - task.as_map().times(answer.mean.to(task.y.dtype))
                misfit = squared_norm(error) - forms.unexplainable
                count = task.count.clamp_max(task.size[1])
            else:
                misfit = forms.direct.misfit(answer.mean)
                count = task.count
            misfit = misfit / allowed_misfit(task, self.noise_var, count)
        status = torch.full_like(state.status, Status.UNCONVERGED)
        sources = torch.full_like(state.source, source)
        return State(answer, last.sites, last.residual, status, state.iterations, sources, misfit)


class Step(ABC):
    """One thing to do to a block. This torch code defines it, and C++ may have a faster twin."""

    name: ClassVar[str]  # in `Posterior.route`, unless it is empty

    @property
    def phase(self) -> str:
        """What a trace calls its sweeps."""
        return self.name

    def takes(self, block: Block) -> Tensor | bool:
        """(B, 1) the signals that it is for. False says at once that there are none."""
        return block.open

    def in_single(self, block: Block) -> Tensor | bool:
        """(B, 1) the signals for which float32 will do."""
        return False

    def work(self, block: Block) -> int:
        """The size of its work arrays for each signal, by which the runner bounds their memory."""
        return 2 * max(block.task.size)

    @abstractmethod
    def run(self, block: Block, dtype: torch.dtype) -> None:
        """Do it to all signals of this block, and update their state."""


def _widened(forms: Forms, cavity: Normals) -> Normals:
    """Earlier cavities, wider by as much as they fail to explain this y."""
    task, m = forms.task, forms.task.count
    model = Model.of(forms.final, task.prior, forms.noise_var)
    cavity = unshare(cast(cavity, torch.float64), len(task.y))
    guess = task.prior.tilt(cavity.mean, cavity.var.clamp(model.floor, model.flat))
    excess = (forms.direct.misfit(guess.mean) - 2 * m * forms.noise_var).clamp_min(0)
    doubt = (excess / (m * task.column_power())).nan_to_num(0.0, 0.0)
    return Normals(cavity.mean, cavity.var + doubt)


def _lifted_start(task: Task, lifted: Lifted, start: Normals | None) -> Normals:
    """Under a likelihood: these cavities of w, or flat ones, and those of z that they predict."""
    if start is None:
        flat = FLAT_CAVITY * lifted.split(lifted.unit())[0] ** 2
        start = Normals(torch.zeros_like(flat), flat)
        mean, variance, _ = moments_of(innermost(lifted))
    else:
        start = unshare(start, len(task.y))
        mean, variance, _ = lifted.prior.tilt(start.mean, start.var)
    # The start may come from other measurements, so it is not fully trusted.
    doubt = (lifted.power * (variance + HANDOVER_TOL * mean * mean)).sum(-1, keepdim=True)
    predicted = task.as_map().times(mean.expand(len(task.y), task.size[1]))
    return Normals(lifted.join(start.mean, predicted), lifted.join(start.var, doubt))

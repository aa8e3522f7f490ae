"""One block of signals on its way through a plan: its state, and the runner of stages."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, Protocol

import torch
from torch import Tensor

from ..factors import Prior
from ..gaussian import Form
from ..gaussian.choice import Forms
from ..gaussian.tied import TiedForm
from ..gaussian.whitening import WhiteningCache
from ..linalg.batch import assemble, cast, indices, over_runs, put, take, unshare
from ..linalg.numerics import has_exact_products
from ..state import FLAT_CAVITY, Answer, Normals, Settings, Solution, Status
from ..support.certificate import certify
from .fallback import allowed_misfit, sweep_on_support
from .iteration import Stop, iterate
from .message_passing import is_worth_trying
from .plans import SCOUT, Plan, Stage, Traits
from .starting import lifted_start, widened
from .stopping import StoppingRule, is_cheapest, tolerance
from .sweep import (
    LinearisedSweep,
    Model,
    Step,
    Sweep,
    answer_from,
    free_energy,
    starting_sites,
    sweep,
)
from .trace import Tracer

# Sweeps that factorise nothing are judged in threes, since that costs as much as they do.
STRIDE = 3


@dataclass(frozen=True)
class Context:
    """What all blocks of one call share."""

    settings: Settings
    cache: WhiteningCache
    tracer: Tracer | None
    route: list[str] = field(default_factory=list)
    # Those of the kernels, if they alone solved the last block.
    calls: list[tuple[str, dict[str, Any]]] = field(default_factory=list)

    def ran(self, stage: str) -> None:
        """Note a kind of stage for `Posterior.route`."""
        if stage not in self.route:
            self.route.append(stage)


def plans_of(
    forms: Forms,
    settings: Settings,
    choose: Callable[[Traits, Settings], Plan],
    warm: bool,
    agree: Callable[[Tensor], Tensor] = lambda x: x,
) -> list[tuple[Tensor | bool, Plan]]:
    """Each plan that some signals of a block take, with their (B, 1) mask or True for all."""
    task, cheapest = forms.task, is_cheapest(forms.task, settings)
    kinds: dict[bool, Tensor | bool] = {False: True}
    tied = settings.method == "tied" and task.is_plain and not task.is_small
    if forms.dense and not forms.noiseless and (cheapest or tied):
        coherent = agree(over_runs(torch.amax, forms.coherent, task.channels))
        uniform = len(coherent) == 1 or bool((coherent == coherent[:1]).all())
        kinds = {bool(coherent[0]): True} if uniform else {False: ~coherent, True: coherent}
    wide = task.size[1] > 8 * task.size[0]
    rest = cheapest, not task.is_plain, warm, forms.shortcuts and is_worth_trying(forms)
    correlated: dict[bool, Tensor | bool] = {False: True}
    narrows = cheapest and forms.dense and not forms.noiseless and task.is_plain
    if narrows and (x := agree(forms.correlated)).any():
        correlated = {True: True} if x.all() else {False: ~x, True: x}
    return [
        (who & also, choose(Traits(forms.noiseless, kind, *rest, other, wide), settings))
        for kind, who in kinds.items()
        for other, also in correlated.items()
    ]


class Learning(Protocol):
    """Changes the prior and the noise after each sweep."""

    def step(self, model: Model, step: Step) -> tuple[Model, Step]:
        """The next model, and the step with the figures by which to judge progress."""

    def figures(self, model: Model) -> dict[str, Tensor]:
        """What a trace shows of the values that change."""

    def majority(self, holds: Tensor) -> Tensor:
        """One verdict for the signals that learn together."""

    def is_faint(self, block: "Block") -> Tensor:
        """(B, 1) whether a learned noise may be none at all."""

    def certify(self, block: "Block", who: Tensor) -> None:
        """Put to the proof those of these signals that may have no noise."""


class Phase(IntEnum):
    """The kind of a signal's last sweep."""

    NONE = 0
    TIED = 1
    FULL = 2
    HELD = 3


@dataclass(frozen=True)
class State:
    """Where each signal stands. Each tensor is (B, 1) unless it says otherwise."""

    last: Sweep  # before any sweep, only its cavities count. A tied one has no log evidence yet
    phase: Tensor
    sound: Tensor  # false if a later stage broke down, so that `last` met no tolerance
    prior: Prior
    noise_var: Tensor


class Block:
    """Runs stages on some of its signals. `who` is always a (B, 1) mask."""

    def __init__(self, forms: Forms, context: Context, learning: Learning | None = None) -> None:
        self.forms, self.context, self.learning = forms, context, learning
        self.task, self.settings, self.tracer = forms.task, context.settings, context.tracer
        task, self.tol = self.task, tolerance(self.task, self.settings)
        zero, count = task.y.real.new_zeros(1, 1), len(task.y)
        flat = Normals(task.y.new_zeros(1, task.width), FLAT_CAVITY * task.prior.unit() ** 2 + zero)
        last = Sweep(flat, flat, zero - torch.inf, zero + torch.inf)
        cold = State(last, zero.long(), zero.bool(), task.prior, forms.noise_var)
        self._cold, self.state = cold, unshare(cold, count)
        if task.channels > 1:  # a shared gate needs a row for each channel
            self._cold = self.state
        if learning is None:
            self.state = replace(self.state, prior=task.prior)
        self.status = zero.new_full((count, 1), Status.UNCONVERGED, dtype=torch.long)
        self.iterations, self.limit = torch.zeros_like(self.status), self.settings.max_iter
        self._broken = torch.zeros_like(self.status, dtype=torch.bool)
        self._exact: list[tuple[Tensor, Answer]] = []

    @property
    def open(self) -> Tensor:
        """The signals that have no status yet, and sweeps left."""
        return (self.status == Status.UNCONVERGED) & (self.iterations < self.limit)

    def met(self, tol: Tensor | float) -> Tensor:
        """The signals whose last sweep met `tol`."""
        return self._agreed(self.state.sound & (self.state.last.residual <= tol))

    def _agreed(self, holds: Tensor) -> Tensor:
        return holds if self.learning is None else self.learning.majority(holds)

    def mark(self, status: Status, who: Tensor) -> None:
        """Give `status` to those of these signals that have none."""
        self.status = self.status.masked_fill((self.status == Status.UNCONVERGED) & who, status)

    def begin(self, cavity: Normals | None, *, trusted: bool = False) -> None:
        """Begin from these cavities of w, if any. A restart comes back to `trusted` ones."""
        if self.task.is_lifted:
            cavity, trusted = lifted_start(self.task, cavity), True
        if cavity is None:
            return
        if trusted:
            self._cold = replace(self._cold, last=replace(self._cold.last, cavity=cavity))
        cavity = unshare(cavity if trusted else widened(self.forms, cavity), len(self.status))
        self.state = replace(self.state, last=replace(self.state.last, cavity=cavity))

    def resume(self, solution: Solution) -> None:
        """Go on from where compiled stages have left these signals."""
        solution, self.iterations = cast(solution, torch.float64), solution.iterations
        self._broken, swept = solution.residual.isnan(), solution.sites.var[:, :1] > 0
        last = Sweep(
            solution.sites, solution.answer.cavity, self._cold.last.log_evidence, solution.residual
        )
        phase, swept = Phase.FULL - solution.tied.long(), swept & ~self._broken
        state, signals = replace(self.state, last=last, phase=phase, sound=swept), indices(swept)
        self._update(signals, take(state, signals))

    def run(self, plan: Plan, who: Tensor | bool = True) -> None:
        """Take these signals through the stages."""
        for stage in plan:
            if not (going := self.open & who).any():
                return
            if stage.form == "working set" or stage == SCOUT:  # later full sweeps do their job
                continue
            if stage.near < torch.inf:
                going = going & self.met(stage.near)
            if stage.far:
                going = going & ~self.met(stage.far)
            if stage.faint and self.learning is not None:
                going = going & self.learning.is_faint(self)
            self._sweep(stage, going)
            self.finish(stage, going)

    def finish(self, stage: Stage, who: Tensor) -> None:
        """What follows the sweeps of a stage."""
        if stage.certify:
            sound = who & (self.state.sound | (stage.form == "none"))
            self.certify(sound) if self.learning is None else self.learning.certify(self, sound)
        if stage.status is not None:
            own = self.state.phase == Phase[stage.form.upper()]
            self.mark(stage.status, who & own & self.met(stage.slack * self.tol))

    def _sweep(self, stage: Stage, who: Tensor) -> None:
        """Sort the signals by the form and the precision that they need, and sweep each kind."""
        phase, state = Phase[stage.form.upper()], self.state
        tol = (stage.slack * self.tol).clamp_min(stage.least_tol).expand_as(who)
        who = who & (self.iterations < int(stage.share * self.limit))
        if phase == Phase.TIED or self.learning is not None:
            who = who & ~((state.phase == phase) & self.met(tol))
        if phase == Phase.HELD:
            who = who & (state.phase > 0)
        if phase == Phase.NONE or not who.any():
            return
        if stage.restart < torch.inf:
            lost = indices(who & (state.phase > 0) & ~self.met(tol.clamp_min(stage.restart)))
            self._update(lost, take(self._cold, lost))
        self.context.ran(stage.form)
        single = self._agreed(((stage.slack or 1) * self.tol >= stage.single) & ~self._broken)
        # Without noise, a tall operator's cavities are narrower than float32 resolves.
        m, n = self.task.size
        tall = not (self.forms.dense or self.task.is_lifted) and m >= n
        single = single & (has_exact_products() and not (tall and self.forms.noiseless))
        for dtype, kind in ((torch.float32, who & single), (torch.float64, who & ~single)):
            signals = indices(kind)
            if phase == Phase.HELD:
                for part in self.forms.chunks(signals):
                    state = take(self.state, part)
                    form = take(self.forms.final, part).hold(state.last.sites, state.noise_var)
                    self._iterate(stage, part, form, tol[part], dtype)
            elif len(signals) and phase == Phase.FULL:
                self._iterate(stage, signals, self.forms.full(signals), tol[signals], dtype)
            elif len(signals):
                form = take(self.forms.tied(dtype), signals)
                if isinstance(form, TiedForm) and self.tracer is None:
                    form = replace(form, evidence=False)
                self._iterate(stage, signals, form, tol[signals], dtype)

    def _iterate(
        self, stage: Stage, signals: Tensor, form: Form, tol: Tensor, dtype: torch.dtype
    ) -> None:
        """Sweep these signals until each stops."""
        state, learning, channels = take(self.state, signals), self.learning, self.task.channels
        phase, model = Phase[stage.form.upper()], Model.of(form, state.prior, state.noise_var)
        # In a null space of under ten dimensions, redistribution overshoots.
        if stage.redistribution and self.task.size[1] - self.forms.system.target.shape[-1] >= 10:
            model = replace(model, redistribution=stage.redistribution)
        model, sites = cast(model, dtype), state.last.sites
        if phase != Phase.HELD:
            sites = starting_sites(model, cast(state.last.cavity, dtype))
        damping = max(self.settings.damping, stage.damping, form.least_damping)
        simple = learning is None and channels == 1 and LinearisedSweep.pays_for(form)
        cheap = stage.linearised if simple else None
        patience = (stage if cheap is None else cheap).patience / (1 - damping)
        prepares = stage.share < 1 and self.task.is_small  # and so ends where its twin in C++ does
        stride = STRIDE if phase != Phase.FULL and self.forms.dense and not prepares else 1
        rule = StoppingRule(tol, patience, stage.progress, stage.keep_best, stride)
        budget = (int(stage.share * self.limit) - self.iterations[signals]).clamp_max(stage.most)

        def stepper(model: Model, sites: Normals, tol: Tensor | None) -> tuple[Model, Step]:
            if cheap is not None and tol is not None:
                return model, cheap(model, sites, damping, tol)
            step = sweep(model, sites, damping, hold=phase == Phase.HELD, judge=tol is not None)
            model, step = (model, step) if learning is None else learning.step(model, step)
            return model, step if channels == 1 else step.together(channels)

        def observe(running: Tensor, model: Model, last: Sweep, going: int) -> None:
            assert self.tracer is not None
            figures = {} if learning is None else learning.figures(model)
            figures["free_energy"] = free_energy(model.prior, last)
            self.tracer.report(stage.form, signals[running], figures, last.residual, going)

        sites, observer = unshare(sites, len(signals)), observe if self.tracer else None
        stop = iterate(stepper, rule, model, sites, budget, observer)
        self._record(phase, signals, stop, torch.finfo(dtype).eps)

    def _record(self, phase: Phase, signals: Tensor, stop: Stop, eps: float) -> None:
        self.iterations = self.iterations.index_add(0, signals, stop.sweeps)
        sound = stop.last.residual.isfinite()
        self._broken = put(self._broken, signals, ~sound)
        # Rounding can make a residual zero, which proves no more than the precision.
        last = replace(stop.last, residual=stop.last.residual.clamp_min(10 * eps))
        if phase == Phase.TIED:
            last = replace(last, log_evidence=self._cold.last.log_evidence)
        reached = State(
            last, torch.full_like(stop.sweeps, phase), sound, stop.prior, stop.noise_var
        )
        kept = indices(sound)
        if len(kept) < len(signals):
            self.state = replace(self.state, sound=put(self.state.sound, signals, sound))
        self._update(signals[kept], take(reached, kept))

    def _update(self, signals: Tensor, part: State) -> None:
        if self.learning is not None:
            self.state = put(self.state, signals, part)
            return
        old = self.state
        changed = put(
            (old.last, old.phase, old.sound), signals, (part.last, part.phase, part.sound)
        )
        self.state = State(*changed, old.prior, old.noise_var)

    def try_support(self, who: Tensor, *, greedy: bool) -> Tensor:
        """Move these signals to their likeliest or a greedy support, if that fits y.

        Returns the signals that have moved.
        """
        signals = indices(who & (self.status != Status.EXACT) & (self.iterations < self.limit))
        moved = torch.zeros_like(self.open)
        if not self.forms.dense or not len(signals):
            return moved
        self.context.ran("forward selection" if greedy else "least squares")
        task = self.task.part(signals)
        last, fits = sweep_on_support(task, None if greedy else self._inclusion(signals) > 0.5)
        full = torch.full_like(self.iterations[signals], Phase.FULL)
        state, kept = State(last, full, fits, task.prior, task.noise_std**2), indices(fits)
        self._update(signals[kept], take(state, kept))
        moved[signals[kept]] = True
        self.status = self.status.masked_fill(moved, Status.UNCONVERGED)
        return moved

    def _inclusion(self, signals: Tensor) -> Tensor:
        prior, cavity = take((self.state.prior, self.state.last.cavity), signals)
        return prior.tilt(cavity.mean, cavity.var).inclusion

    def certify(self, who: Tensor, *, together: bool = False, redundant: bool = False) -> None:
        """Mark as EXACT those of these signals whose likeliest support proves itself.

        With `together`, all pass or none. With `redundant`, a support needs a spare measurement,
        which shows that there is no noise.
        """
        signals = indices((self.status != Status.EXACT) & who)
        if not self.forms.dense or not len(signals):
            return
        self.context.ran("certificate")
        task, inclusion = replace(self.task, prior=self.state.prior), self._inclusion(signals)
        ranks = take(self.forms.single_system.rank, signals).double()
        passed, answer = certify(task.part(signals), ranks, inclusion)
        if redundant:
            size = ((answer.variance == 0) & (answer.inclusion > 0)).sum(-1)
            passed &= size < take(task.count, signals)[:, 0]
        passed = indices(passed)
        if len(passed) >= (len(self.status) if together else 1):
            signals, answer = signals[passed], take(answer, passed)
            self._exact.append((signals, answer))
            self.status = self.status.index_fill(0, signals, Status.EXACT)

    def conclude(self) -> Solution:
        """The answers. A signal without one sound sweep keeps its prior."""
        parts = []
        for signals, answer in self._exact:
            sites = Normals(answer.mean, answer.variance)
            parts.append((signals, (answer, sites, torch.zeros_like(answer.free_energy))))
        if len(signals := indices(self.status != Status.EXACT)):
            state = take(self.state, signals)
            last = self._completed(signals, state)
            answer = answer_from(
                state.prior, last, self.status[signals], evidence=self.settings.evidence
            )
            parts.append((signals, (answer, last.sites, last.residual)))
        answer, sites, residual = assemble(parts)
        silent = self.forms.noiseless or self.task.is_lifted
        misfit = torch.zeros_like(residual) if silent else self._misfit(answer.mean)
        tied = (self.state.phase == Phase.TIED) | (self.settings.method == "tied")
        return Solution(answer, sites, residual, self.status, self.iterations, tied, misfit)

    def _misfit(self, mean: Tensor) -> Tensor:
        """(B, 1) what `mean` leaves of y within the range of F, over what noise accounts for."""
        form, task = self.forms.direct, self.task
        misfit = form.misfit(mean) - (self.forms.system.leftover if self.forms.dense else 0)
        return misfit / allowed_misfit(task, self.state.noise_var, task.count.clamp_max(form.size))

    def _completed(self, signals: Tensor, state: State) -> Sweep:
        """The last sweep, with the parts that its stage left out."""
        last = state.last
        if self.settings.evidence and len(tied := indices(state.phase == Phase.TIED)):
            form = take(self.forms.tied(), signals[tied])
            evidence = form.respond(*take((last.sites, state.noise_var), tied)).log_evidence
            last = replace(last, log_evidence=put(last.log_evidence, tied, evidence))
        if len(cold := indices(state.phase == Phase.NONE)):
            form, blank = take((self.forms.final, self._cold.last), signals[cold])
            model = Model.of(form, *take((state.prior, state.noise_var), cold))
            last = put(last, cold, replace(blank, sites=starting_sites(model, blank.cavity)))
        return last

"""One block of signals on its way through a schedule: its state, and the phases that change it."""

import sys
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, Protocol

import torch
from torch import Tensor

from ..factors import Prior
from ..gaussian import Form
from ..gaussian.choice import Forms
from ..gaussian.tied import TiedForm
from ..gaussian.whitening import WhiteningCache
from ..linalg.batch import assemble, cast, everyone, indices, put, take, unshare
from ..state import FLAT_CAVITY, Answer, Normals, Settings, Solution, Status, Task
from ..support.certificate import certify
from .fallback import allowed_misfit, sweep_on_support
from .iteration import Stop, iterate, iterate_tied
from .message_passing import pass_messages
from .stopping import StoppingRule, is_thrifty, tolerance
from .sweep import (
    LinearisedSweep,
    Model,
    Step,
    Sweep,
    answer_from,
    explains_y,
    free_energy,
    starting_sites,
    sweep,
)
from .trace import Tracer

# A signal has stalled after this many sweeps without progress, counted as if undamped. Twice as
# many recover about 5% more signals at the very threshold, and double the cost of each failure.
PATIENCE = 14
# Sweeps that factorise nothing are judged in threes.
STRIDE = 3


@dataclass(frozen=True)
class Context:
    """What all blocks of one call share."""

    settings: Settings
    cache: WhiteningCache
    tracer: Tracer | None


class Adaptation(Protocol):
    """Changes the prior and the noise after each sweep."""

    def step(self, model: Model, step: Step) -> tuple[Model, Step]:
        """The next model, and the step with the figures by which to judge progress."""

    def figures(self, model: Model) -> dict[str, Tensor]:
        """What a trace shows of the values that change."""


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
    sound: Tensor  # false if a later phase broke down, so that `last` met no tolerance
    prior: Prior
    noise_var: Tensor


class Block:
    """Runs phases on some of its signals. `who` is always a (B, 1) mask."""

    def __init__(self, task: Task, context: Context, adaptation: Adaptation | None = None) -> None:
        self.settings, self.tracer = context.settings, context.tracer
        self.adaptation, self.forms = adaptation, Forms(task, self.settings.method, context.cache)
        self.task = task = self.forms.task
        self.tol, self.thrifty = tolerance(task, self.settings), is_thrifty(task, self.settings)
        zero, count = task.y.real.new_zeros(1, 1), len(task.y)
        flat = Normals(task.y.new_zeros(1, task.width), FLAT_CAVITY * task.prior.unit() ** 2 + zero)
        last = Sweep(flat, flat, zero - torch.inf, zero + torch.inf)
        cold = State(last, zero.long(), zero.bool(), task.prior, self.forms.noise_var)
        self._cold, self.state = cold, unshare(cold, count)
        if adaptation is None:
            self.state = replace(self.state, prior=task.prior)
        self.status = zero.new_full((count, 1), Status.UNCONVERGED, dtype=torch.long)
        self.iterations, self.limit = torch.zeros_like(self.status), self.settings.max_iter
        if task.channels > 1:  # a shared gate needs a row for each channel
            self._cold = unshare(cold, count)
        self._exact: list[tuple[Tensor, Answer]] = []
        if self.tracer is not None:
            self.tracer.begin_block(count)

    @property
    def open(self) -> Tensor:
        """The signals that have no status yet, and sweeps left."""
        return (self.status == Status.UNCONVERGED) & (self.iterations < self.limit)

    def met(self, tol: Tensor | float) -> Tensor:
        """The signals whose last sweep met `tol`."""
        return self.state.sound & (self.state.last.residual <= tol)

    def mark(self, status: Status, who: Tensor | None = None) -> None:
        """Give `status` to these unconverged signals, by default those that met the tolerance."""
        done = (self.status == Status.UNCONVERGED) & (self.met(self.tol) if who is None else who)
        self.status = self.status.masked_fill(done, status)

    def restart(self, who: Tensor) -> None:
        """Forget where the sweeps of these signals led, and what they learned."""
        if len(signals := indices(who & (self.status != Status.EXACT))):
            self._update(signals, take(self._cold, signals))

    def begin_at(self, cavity: Normals) -> None:
        """Begin from these cavities, and come back to them on a restart."""
        self._cold = replace(self._cold, last=replace(self._cold.last, cavity=cavity))
        self.restart(self.open)

    def try_support(self, who: Tensor, *, greedy: bool) -> Tensor:
        """Move these signals to their likeliest or a greedy support, if that fits y.

        Returns the signals that have moved.
        """
        signals = indices(who & (self.status != Status.EXACT) & (self.iterations < self.limit))
        moved = torch.zeros_like(self.open)
        if not self.forms.dense or not len(signals):
            return moved
        task = self.task.part(signals)
        last, fits = sweep_on_support(task, None if greedy else self._inclusion(signals) > 0.5)
        full = torch.full_like(self.iterations[signals], Phase.FULL)
        state, kept = State(last, full, fits, task.prior, task.noise_std**2), indices(fits)
        self._update(signals[kept], take(state, kept))
        moved[signals[kept]] = True
        self.status = self.status.masked_fill(moved, Status.UNCONVERGED)
        return moved

    def certify_start(self) -> None:
        """Put the support of the first cavities to the proof."""
        state, self.state = self.state, replace(self.state, sound=self.open)
        self.certify()
        self.state = state

    def certify_greedy(self) -> None:
        """Put a greedy support to the proof for the noiseless signals that are not EXACT."""
        state, status = self.state, self.status
        self.certify(self.try_support(self.status != Status.EXACT, greedy=True))
        self.state, self.status = state, self.status.where(self.status == Status.EXACT, status)

    def explains_y(self) -> Tensor:
        """The signals whose tilted means fit y about as well as zeros do, or better."""
        state, cavity = self.state, self.state.last.cavity
        model = Model.of(self.forms.direct, state.prior, state.noise_var)
        return explains_y(model, state.prior.tilt(cavity.mean, cavity.var).mean)

    def _inclusion(self, signals: Tensor) -> Tensor:
        prior, cavity = take((self.state.prior, self.state.last.cavity), signals)
        return prior.tilt(cavity.mean, cavity.var).inclusion

    def _misfit(self, mean: Tensor) -> Tensor:
        """(B, 1) what `mean` leaves of y within the range of F, over what noise accounts for."""
        form, task = self.forms.direct, self.task
        misfit = form.misfit(mean) - (self.forms.system.leftover if self.forms.dense else 0)
        return misfit / allowed_misfit(task, self.state.noise_var, task.count.clamp_max(form.size))

    def warm_start(self, cavity: Normals) -> None:
        """Begin from earlier cavities, widened by as much as they fail to explain this y."""
        state, m = self.state, self.task.count
        model = Model.of(self.forms.final, state.prior, state.noise_var)
        guess = state.prior.tilt(cavity.mean, cavity.var.clamp(model.floor, model.flat))
        excess = (self.forms.direct.misfit(guess.mean) - 2 * m * state.noise_var).clamp_min(0)
        doubt = (excess / (m * self.task.column_power())).nan_to_num(0.0, 0.0)
        cavity = unshare(Normals(cavity.mean, cavity.var + doubt), len(self.task.y))
        self.state = replace(state, last=replace(state.last, cavity=cavity))

    def pass_messages(self, share: float) -> None:
        """Before any other sweep, spend up to this share of them on message passing."""
        signals, tracer = everyone(self.task.y), self.tracer

        def observe(energy: Tensor, residual: Tensor, going: int) -> None:
            assert tracer is not None
            tracer.report("tied", signals, {"free_energy": energy}, residual, going)

        found = pass_messages(self.task, int(share * self.limit), observe if tracer else None)
        cavity, residual, sweeps = found
        last = replace(self.state.last, cavity=cavity, residual=residual)
        self._update(signals, replace(self.state, last=last, sound=residual.isfinite()))
        self.iterations = self.iterations + sweeps

    def sweep_tied(
        self,
        who: Tensor,
        tol: Tensor | float,
        precision: torch.dtype = torch.float64,
        **tuning: Any,
    ) -> None:
        """Sweep with one site variance for each signal. `tuning` is as for `_run`."""
        if len(signals := indices(who & self.open)):
            form = take(self.forms.tied(precision), signals)
            if isinstance(form, TiedForm) and self.tracer is None:
                form = replace(form, evidence=False)
            self._run(Phase.TIED, signals, form, tol, precision=precision, **tuning)

    def sweep_full(self, who: Tensor, tol: Tensor | float, **tuning: Any) -> None:
        """Sweep with one site variance for each coordinate."""
        if len(signals := indices(who & self.open)):
            self._run(Phase.FULL, signals, self.forms.full(signals), tol, **tuning)

    def sweep_held(self, who: Tensor, tol: Tensor | float, **tuning: Any) -> None:
        """Sweep the means alone, with the site variances of the last sweep."""
        for signals in self.forms.chunks(indices(who & self.open & (self.state.phase > 0))):
            state = take(self.state, signals)
            form = take(self.forms.final, signals).hold(state.last.sites, state.noise_var)
            self._run(Phase.HELD, signals, form, tol, **tuning)

    def _run(
        self,
        phase: Phase,
        signals: Tensor,
        form: Form,
        tol: Tensor | float,
        *,
        precision: torch.dtype = torch.float64,
        least_damping: float = 0.0,
        share: float = 1.0,
        most: int = sys.maxsize,
        keep_best: bool = True,
        patience: float | None = None,
        progress: tuple[float, float] = StoppingRule.progress,
        redistribution: float = 0.0,
        linearised: LinearisedSweep | None = None,
    ) -> None:
        """Sweep these signals until each stops, makes `most` sweeps, or spends this `share`."""
        state, adaptation = take(self.state, signals), self.adaptation
        model = replace(Model.of(form, state.prior, state.noise_var), redistribution=redistribution)
        model, sites = cast(model, precision), state.last.sites
        if phase != Phase.HELD:
            sites = starting_sites(model, cast(state.last.cavity, precision))
        sites = unshare(sites, len(signals))
        damping = max(self.settings.damping, least_damping, form.least_damping)
        channels = self.task.channels
        simple = adaptation is None and channels == 1
        cheap = linearised if simple and LinearisedSweep.pays_for(form) else None

        patience = (patience or (PATIENCE if cheap is None else cheap.patience)) / (1 - damping)
        tol = take(tol + torch.zeros_like(self.tol), signals)
        stride = STRIDE if phase != Phase.FULL and self.forms.dense else 1
        rule = StoppingRule(tol, patience, keep_best and adaptation is None, progress, stride)
        budget = (int(share * self.limit) - self.iterations[signals]).clamp_max(most)

        def stepper(model: Model, sites: Normals, tol: Tensor | None) -> tuple[Model, Step]:
            if cheap is not None and tol is not None:
                return model, cheap(model, sites, damping, tol)
            step = sweep(model, sites, damping, hold=phase == Phase.HELD)
            model, step = (model, step) if adaptation is None else adaptation.step(model, step)
            return model, step if channels == 1 else step.together(channels)

        def observe(running: Tensor, model: Model, last: Sweep, going: int) -> None:
            assert self.tracer is not None
            figures = {} if adaptation is None else adaptation.figures(model)
            figures["free_energy"] = free_energy(model.prior, last)
            self.tracer.report(phase.name.lower(), signals[running], figures, last.residual, going)

        observer = observe if self.tracer else None
        if isinstance(form, TiedForm) and phase == Phase.TIED and simple:
            stop = iterate_tied(damping, rule, model, sites, budget, observer)
        else:
            stop = iterate(stepper, rule, model, sites, budget, observer)
        self._record(phase, signals, stop, torch.finfo(precision).eps)

    def _record(self, phase: Phase, signals: Tensor, stop: Stop, eps: float) -> None:
        self.iterations = self.iterations.index_add(0, signals, stop.sweeps)
        sound = stop.last.residual.isfinite()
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
        if self.adaptation is not None:
            self.state = put(self.state, signals, part)
            return
        old = self.state
        changed = put(
            (old.last, old.phase, old.sound), signals, (part.last, part.phase, part.sound)
        )
        self.state = State(*changed, old.prior, old.noise_var)

    def certify(
        self,
        who: Tensor | bool = True,
        *,
        rank: int | None = None,
        together: bool = False,
        redundant: bool = False,
    ) -> None:
        """Mark as EXACT those of these signals whose likeliest support proves itself.

        By default F's rank comes from its factorisation. With `together`, all pass or none.
        With `redundant`, a support needs a spare measurement, which shows that there is no noise.
        """
        signals = indices((self.status != Status.EXACT) & self.state.sound & who)
        if not self.forms.dense or not len(signals):
            return
        task, inclusion = replace(self.task, prior=self.state.prior), self._inclusion(signals)
        if rank is None:
            ranks = take(self.forms.rough_system.rank, signals).double()
        else:
            ranks = inclusion.new_full((1, 1), rank)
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

    def _completed(self, signals: Tensor, state: State) -> Sweep:
        """The last sweep, with the parts that its phase left out."""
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

"""One block of signals on its way through the phases of a solve."""

from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .batch import cast, everyone, indices, map_tensors, put, take, unshare
from .certificate import certify
from .forms import Forms, Options
from .gaussian import Normals
from .iteration import Ending, iterate
from .learning import Learner
from .message_passing import pass_messages
from .outcome import Outcome, Status, answer_from
from .phases import ROOM_FOR_REFUND, Phase
from .priors import Gated
from .sweep import Model, Sweep, starting_sites
from .task import Task
from .tied import TiedForm
from .trace import Tracer

# A signal with a larger residual is still far from its support, and is not put to the proof.
PLAUSIBLE = 0.02
# The share of all sweeps that message passing may spend.
MESSAGE_BUDGET = 0.25


class Block:
    """Runs phases on the signals that are still open, and keeps the outcome of all."""

    def __init__(
        self, task: Task, options: Options, tracer: Tracer | None, learner: Learner | None = None
    ) -> None:
        self.task, self.options, self.tracer, self.learner = task, options, tracer, learner
        self.forms = Forms(task, options)
        self.outcome = Outcome.blank(task.y, task.size[1])
        self.prior, self.noise_var = task.prior, self.forms.noise_var
        if learner is not None:  # each signal gets learned values of its own to overwrite
            first = learner.values(task.prior), self.noise_var
            values, self.noise_var = map_tensors(Tensor.clone, unshare(first, len(task.y)))
            self.prior = learner.with_values(task.prior, values)
        if tracer is not None:
            tracer.begin_block(len(task.y))

    def restart(self, rows: Tensor) -> None:
        """Forget what these signals have learned, and where their sweeps led."""
        if not len(rows):
            return
        self.outcome.last.cavity.mean[rows] = 0
        self.outcome.last.cavity.var[rows] = torch.inf
        self.outcome.last.residual[rows] = torch.inf
        if self.learner is not None:
            first = self.learner.values(self.task.prior), self.forms.noise_var
            put((self.learner.values(self.prior), self.noise_var), rows, take(first, rows))

    def warm_start(self, cavity: Normals) -> None:
        """Begin from earlier cavities, widened by as much as they fail to explain this y."""
        m, model = self.task.size[0], Model.of(self.forms.final, self.prior, self.noise_var)
        guess = self.prior.tilt(cavity.mean, cavity.var.clamp(model.floor, model.flat))
        misfit = model.form.misfit(guess.mean)
        excess = (misfit - 2 * m * self.noise_var).clamp_min(0)
        doubt = (excess / (m * self.task.power.mean(-1, keepdim=True))).nan_to_num(0.0)
        put(self.outcome.last.cavity, everyone(misfit), Normals(cavity.mean, cavity.var + doubt))

    def met(self, tol: float) -> Tensor:
        """(B,) the signals whose last sweep met `tol`."""
        return self.outcome.last.residual[:, 0] <= tol

    def try_message_passing(self) -> None:
        """Before any other sweep, certify what message passing finds. The rest begin afresh."""
        outcome, rows = self.outcome, everyone(self.task.y)
        limit = int(MESSAGE_BUDGET * self.options.max_iter)
        watch = None if self.tracer is None else partial(self.tracer.report, "tied", rows, {})
        with self._without_autograd():
            cavity, residual, sweeps = pass_messages(self.task, limit, watch)
        outcome.iterations.add_(sweeps[:, 0])
        put((outcome.last.cavity, outcome.last.residual), rows, (cavity, residual))
        # Were the rank lower, a support that reaches it would leave other columns in its span.
        self.certify(rows, rank=residual.new_full((1, 1), self.task.size[0]))
        self.restart(indices(outcome.status != Status.EXACT))

    def _without_autograd(self) -> AbstractContextManager[object]:
        """Inference mode, where small operations are faster, unless a user's code is to run."""
        ours = self.forms.dense and isinstance(self.prior, Gated) and self.tracer is None
        return torch.inference_mode() if ours else torch.no_grad()

    def run(self, phase: Phase, limit: int) -> Tensor:
        """Run a phase on the signals with sweeps left of `limit`, and return them."""
        outcome, limit = self.outcome, int(phase.budget * limit)
        residual = outcome.last.residual[:, 0]
        wanted = (outcome.status == Status.UNCONVERGED) & (outcome.iterations < limit)
        wanted &= (phase.everyone | (residual > phase.tol)) & (residual <= phase.only_below)
        rows = indices(wanted & residual.isfinite() if phase.name == "held" else wanted)
        if not len(rows):
            return rows
        self.restart(indices(wanted & residual.isfinite() & (residual > phase.restart_above)))
        for part in self.forms.chunks(rows) if phase.name == "held" else [rows]:
            self._record(phase, part, self._iterate(phase, part, limit))
        return rows

    def _begin(self, phase: Phase, rows: Tensor) -> tuple[Model, Normals]:
        """The model and first sites of a phase. They follow from the last sweep before it."""
        last, prior, noise_var = take((self.outcome.last, self.prior, self.noise_var), rows)
        if phase.name == "held":
            held = take(self.forms.final, rows).hold(last.sites, noise_var)
            return Model.of(held, prior, noise_var), last.sites
        tied = phase.name == "tied"
        form = take(self.forms.tied(phase.precision), rows) if tied else self.forms.full(rows)
        if isinstance(form, TiedForm) and self.tracer is None:
            form = replace(form, evidence=False)
        model = Model.of(form, prior, noise_var)
        if phase.refund and self.task.size[1] - self.forms.final.rows >= ROOM_FOR_REFUND:
            model = replace(model, refund=phase.refund)
        cavity = last.cavity
        if cavity.var.amin().isinf():  # nothing is known yet, so one row stands for all
            cavity = Normals(cavity.mean[:1], cavity.var[:1])
        return model, unshare(starting_sites(model, cavity), len(rows))

    def _iterate(self, phase: Phase, rows: Tensor, limit: int) -> Ending:
        model, sites = cast(self._begin(phase, rows), phase.precision)
        budget = limit - self.outcome.iterations[rows]
        damping = max(self.options.damping, phase.least_damping, model.form.least_damping)

        def observe(tracer: Tracer, running: Tensor, model: Model, last: Sweep, left: int) -> None:
            tracer.observe(phase.name, self.learner, rows[running], model, last, left)

        watch = None if self.tracer is None else partial(observe, self.tracer)
        with self._without_autograd():
            return iterate(model, sites, budget, phase, damping, self.learner, watch)

    def _record(self, phase: Phase, rows: Tensor, ending: Ending) -> None:
        outcome = self.outcome
        outcome.iterations[rows] += ending.sweeps[:, 0]
        # A sweep that broke down leaves the state from before this phase in place, whose residual
        # no longer counts as having met any tolerance.
        outcome.last.residual[rows] += 1
        sound = indices(ending.last.residual.isfinite())
        rows, ending = rows[sound], take(ending, sound)
        if not len(rows):
            return
        # Rounding can make a residual zero, which proves no more than the precision.
        residual = ending.last.residual.clamp_min(10 * torch.finfo(phase.precision).eps)
        put(outcome.last, rows, replace(ending.last, residual=residual))
        if phase.name == "tied":  # `conclude` computes it, once and in double precision
            outcome.last.log_evidence[rows] = torch.nan
        if self.learner is not None:
            put((self.learner.values(self.prior), self.noise_var), rows, ending.learned)

    def certify(self, rows: Tensor, rank: Tensor | None = None) -> None:
        """Mark as EXACT those of these signals whose likeliest support proves itself.

        Unless it is given, F's rank comes from its factorisation.
        """
        rows = rows[self.met(PLAUSIBLE)[rows]]
        if not self.forms.dense or not len(rows):
            return
        task, cavity = (
            replace(self.task, prior=self.prior).part(rows),
            take(self.outcome.last.cavity, rows),
        )
        inclusion = task.prior.tilt(cavity.mean, cavity.var).inclusion
        rank = take(self.forms.rough_system.rank if rank is None else rank, rows)
        passed, answer, cavity = certify(task, rank.double(), inclusion)
        if passed.any():
            rows, answer, cavity = take((rows, answer, cavity), indices(passed))
            zero = torch.zeros_like(answer.free_energy)
            put(self.outcome.answer, rows, answer)
            put(
                self.outcome.last,
                rows,
                Sweep(Normals(answer.mean, answer.variance), cavity, zero, zero),
            )
            self.outcome.status[rows] = Status.EXACT

    def mark(self, status: Status) -> None:
        """Give `status` to the unconverged signals that have met the tolerance."""
        waiting = self.outcome.status == Status.UNCONVERGED
        self.outcome.status[waiting & self.met(self.options.tol)] = status

    def conclude(self) -> Outcome:
        """Fill in the answers. A signal without one sound sweep keeps its prior."""
        last = self.outcome.last
        blank = indices(last.residual.isinf())
        if len(blank):
            model = take(Model.of(self.forms.final, self.prior, self.noise_var), blank)
            flat = Normals(torch.zeros_like(last.cavity.mean[blank]), model.flat)
            infinite = torch.full_like(last.residual[blank], torch.inf)
            put(last, blank, Sweep(starting_sites(model, flat), flat, -infinite, infinite))
        rows = indices(last.log_evidence.isnan())
        if len(rows):
            form, sites, noise_var = take((self.forms.tied(), last.sites, self.noise_var), rows)
            last.log_evidence[rows] = form.respond(sites, noise_var).log_evidence
        rows = indices(self.outcome.status != Status.EXACT)
        if len(rows):
            put(
                self.outcome.answer,
                rows,
                answer_from(*take((self.prior, last, self.outcome.status), rows)),
            )
        return self.outcome

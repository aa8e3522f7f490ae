"""One block of signals on its way through the phases of a solve."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .batch import cast, everyone, indices, map_tensors, put, take
from .certificate import certify
from .forms import Forms, Options
from .gaussian import Normals
from .iteration import iterate
from .learning import Learner
from .outcome import Outcome, Status, answer_from
from .phases import ROOM_FOR_REFUND, Phase
from .priors import Gated
from .sweep import Model, Sweep, starting_sites
from .task import Task
from .tied import TiedForm
from .trace import Tracer

# A signal with a larger residual is still far from its support, and is not put to the proof.
PLAUSIBLE = 0.02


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
            values, self.noise_var = map_tensors(lambda x: x.expand(len(task.y), -1).clone(), first)
            self.prior = learner.with_values(task.prior, values)
        if tracer is not None:
            tracer.begin_block(len(task.y))

    def restart(self, rows: Tensor) -> None:
        """Forget what these signals have learned, and where their sweeps led."""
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
        doubt = (excess / (m * self.task.power().mean(-1, keepdim=True))).nan_to_num(0.0)
        put(self.outcome.last.cavity, everyone(misfit), Normals(cavity.mean, cavity.var + doubt))

    def met(self, tol: float) -> Tensor:
        """(B,) the signals whose last sweep met `tol`."""
        return self.outcome.last.residual[:, 0] <= tol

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
            self._iterate(phase, part, *cast(self._begin(phase, part), phase.precision), limit)
        return rows

    def _begin(self, phase: Phase, rows: Tensor) -> tuple[Model, Normals]:
        """The model and first sites of a phase. They follow from the last sweep before it."""
        last, prior, noise_var = take((self.outcome.last, self.prior, self.noise_var), rows)
        if phase.name == "held":
            held = take(self.forms.final, rows).hold(last.sites, noise_var)
            return Model.of(held, prior, noise_var), last.sites
        form = (
            self.forms.full(rows)
            if phase.name == "full"
            else take(self.forms.tied(phase.precision), rows)
        )
        if isinstance(form, TiedForm) and self.tracer is None:
            form = replace(form, evidence=False)
        model = Model.of(form, prior, noise_var)
        if phase.refund and self.task.size[1] - self.forms.final.rows >= ROOM_FOR_REFUND:
            model = replace(model, refund=phase.refund)
        return model, starting_sites(model, last.cavity)

    def _iterate(
        self, phase: Phase, rows: Tensor, model: Model, sites: Normals, limit: int
    ) -> None:
        outcome, learner = self.outcome, self.learner

        def finish(ended: Tensor, model: Model, last: Sweep, sweeps: Tensor) -> None:
            outcome.iterations[rows[ended]] += sweeps[:, 0]
            # A sweep that broke down leaves the state from before this phase in place.
            sound = indices(last.residual.isfinite())
            if len(sound) < len(ended):
                # That state's residual no longer counts as having met any tolerance.
                outcome.last.residual[rows[ended]] += 1
                ended, model, last = take((ended, model, last), sound)
            if len(sound):
                # Rounding can make a residual zero, which proves no more than the precision.
                residual = last.residual.clamp_min(10 * torch.finfo(phase.precision).eps)
                put(outcome.last, rows[ended], replace(last, residual=residual))
                if phase.name == "tied":  # `conclude` computes it, once and in double precision
                    outcome.last.log_evidence[rows[ended]] = torch.nan
                if learner is not None:
                    learned = learner.values(self.prior), self.noise_var
                    put(learned, rows[ended], (learner.values(model.prior), model.noise_var))

        def observe(tracer: Tracer, running: Tensor, model: Model, last: Sweep, left: int) -> None:
            tracer.observe(phase.name, learner, rows[running], model, last, left)

        watch = None if self.tracer is None else partial(observe, self.tracer)
        # Small operations dispatch faster in inference mode, but a user's code may need autograd.
        ours = isinstance(model.form, TiedForm) and isinstance(model.prior, Gated) and not watch
        with torch.inference_mode(ours), torch.no_grad():
            budget = limit - outcome.iterations[rows]
            damping = max(self.options.damping, phase.least_damping, model.form.least_damping)
            iterate(model, sites, budget, phase, damping, learner, finish, watch)

    def certify(self, rows: Tensor) -> None:
        """Mark as EXACT those of these signals whose likeliest support proves itself."""
        rows = rows[self.met(PLAUSIBLE)[rows]]
        if not self.forms.dense or not len(rows):
            return
        task, cavity = (
            replace(self.task, prior=self.prior).part(rows),
            take(self.outcome.last.cavity, rows),
        )
        inclusion = task.prior.tilt(cavity.mean, cavity.var).inclusion
        passed, answer, cavity = certify(
            task, take(self.forms.rough_system.rank, rows).double(), inclusion
        )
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

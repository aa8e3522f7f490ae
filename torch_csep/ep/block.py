"""One block of signals on its way through the phases of a solve."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from .batch import cast, chunks, everyone, indices, map_tensors, put, take
from .certificate import certify
from .full import CovarianceForm, cheapest_form
from .gaussian import Form, Invertible, Normals
from .iteration import Rules, iterate
from .learning import Learner
from .matrix_free import LinearMap, OperatorForm
from .outcome import Outcome, Status, answer_from
from .priors import Gated
from .sweep import Model, Sweep, starting_sites
from .system import System, build_system, noise_level
from .task import Task
from .tied import TiedForm
from .trace import Tracer
from .whitening import WhiteningCache


# A signal with a larger residual is still far from its support, and is not put to the proof.
PLAUSIBLE = 0.1


@dataclass(frozen=True)
class Options:
    """The settings of one call."""

    method: str
    tol: float
    max_iter: int
    damping: float
    cache: WhiteningCache


class Forms:
    """The Gaussian forms of one block, each prepared when it is first needed."""

    def __init__(self, task: Task, options: Options) -> None:
        self.task, self.options, self.tied_only = task, options, options.method == "tied"
        self.noiseless, self.dense = bool(task.noiseless.all()), isinstance(task.F, Tensor)
        self.noise_var = noise_level(task) ** 2

    @cached_property
    def system(self) -> System:
        """The whitened measurements of a dense F."""
        return build_system(self.task, self.options.cache, self.options.method)

    @cached_property
    def rough_system(self) -> System:
        """The same for single-precision sweeps. Without noise it is often the only one needed."""
        if not self.noiseless or self.options.method == "full":
            return self.system
        return build_system(self.task, self.options.cache, self.options.method, rough=True)

    def tied(self, precision: torch.dtype = torch.float64) -> Invertible:
        """The form with one variance for each signal, good to this precision."""
        if isinstance(self.task.F, LinearMap):
            return OperatorForm(self.task.F, self.task.y, self.noiseless)
        return TiedForm.of(self.system if precision == torch.float64 else self.rough_system)

    def full(self, rows: Tensor) -> Form:
        """The cheapest form with one variance for each coordinate, for these signals."""
        return cheapest_form(take(self.system, rows))

    @cached_property
    def final(self) -> Invertible:
        """The form whose fixed point is the answer."""
        return self.tied() if self.tied_only else CovarianceForm(self.system)

    def chunks(self, rows: Tensor, copies: int = 1) -> list[Tensor]:
        """Split `rows` so that the final form's work arrays, or `copies` vectors each, fit."""
        m, n = self.task.size
        return list(chunks(rows, max(copies * max(m, n), 0 if self.tied_only else min(m, n) * n)))


class Block:
    """Runs phases on the signals that are still open, and keeps the outcome of all."""

    def __init__(
        self, task: Task, options: Options, tracer: Tracer | None, learner: Learner | None = None
    ) -> None:
        self.task, self.options, self.tracer, self.learner = task, options, tracer, learner
        self.forms = Forms(task, options)
        self.outcome = Outcome.blank(task.y, task.size[1])
        self.prior, self.noise_var = task.prior, self.forms.noise_var
        if learner is not None:
            self.restart(everyone(task.y))
        if tracer is not None:
            tracer.begin_block(len(task.y))

    def restart(self, rows: Tensor) -> None:
        """Forget what these signals have learned, and where their sweeps led."""
        self.outcome.last.cavity.mean[rows] = 0
        self.outcome.last.cavity.var[rows] = torch.inf
        self.outcome.last.residual[rows] = torch.inf
        if self.learner is not None:
            first = self.learner.values(self.task.prior), self.forms.noise_var
            if self.prior is self.task.prior:
                values, self.noise_var = map_tensors(
                    lambda x: x.expand(len(rows), -1).clone(), first
                )
                self.prior = self.learner.with_values(self.prior, values)
            put((self.learner.values(self.prior), self.noise_var), rows, take(first, rows))

    def warm_start(self, cavity: Normals) -> None:
        """Begin from earlier cavities, widened by as much as they fail to explain this y."""
        (m, n), model = self.task.size, Model.of(self.forms.final, self.prior, self.noise_var)
        misfit = model.form.misfit(
            self.prior.tilt(cavity.mean, cavity.var.clamp_min(model.floor)).mean
        )
        excess = (misfit - 2 * m * self.noise_var).clamp_min(0)
        doubt = (excess / (m * self.task.power().mean(-1, keepdim=True))).nan_to_num(0.0)
        put(self.outcome.last.cavity, everyone(misfit), Normals(cavity.mean, cavity.var + doubt))

    def open(self, limit: int) -> Tensor:
        """The signals that are unconverged and have made fewer than `limit` sweeps."""
        return indices(
            (self.outcome.status == Status.UNCONVERGED) & (self.outcome.iterations < limit)
        )

    def met(self, tol: float) -> Tensor:
        """(B,) the signals whose last sweep met `tol`."""
        return self.outcome.last.residual[:, 0] <= tol

    def run(
        self, phase: str, rows: Tensor, precision: torch.dtype, rules: Rules, limit: int
    ) -> None:
        """Sweep these signals from their last cavities, until they have made `limit` sweeps."""
        if len(rows):
            form = (
                take(self.forms.tied(precision), rows) if phase == "tied" else self.forms.full(rows)
            )
            if isinstance(form, TiedForm) and self.tracer is None:
                form = replace(form, evidence=False)
            model = Model.of(form, *take((self.prior, self.noise_var), rows))
            sites = starting_sites(model, take(self.outcome.last.cavity, rows))
            rules = replace(rules, learner=self.learner)
            self._iterate(phase, rows, *cast((model, sites), precision), rules, limit)

    def settle(self, rows: Tensor, damping: float) -> None:
        """Sweep the means of these signals, with their site variances held."""
        rows = rows[
            ~self.met(self.options.tol)[rows]
            & (self.outcome.iterations[rows] < self.options.max_iter)
        ]
        for part in self.forms.chunks(rows):
            form, sites = take((self.forms.final, self.outcome.last.sites), part)
            prior, noise_var = take((self.prior, self.noise_var), part)
            model = Model.of(form.hold(sites, noise_var), prior, noise_var)
            rules = Rules(self.options.tol, damping, hold=True)
            self._iterate("held", part, model, sites, rules, self.options.max_iter)

    def _iterate(
        self, phase: str, rows: Tensor, model: Model, sites: Normals, rules: Rules, limit: int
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
                put(outcome.last, rows[ended], last)
                if phase == "tied":  # `conclude` computes it, once and in double precision
                    outcome.last.log_evidence[rows[ended]] = torch.nan
                if learner is not None:
                    learned = learner.values(self.prior), self.noise_var
                    put(learned, rows[ended], (learner.values(model.prior), model.noise_var))

        def observe(tracer: Tracer, running: Tensor, model: Model, last: Sweep, left: int) -> None:
            tracer.observe(phase, learner, rows[running], model, last, left)

        watch = None if self.tracer is None else partial(observe, self.tracer)
        # Small operations dispatch faster in inference mode, but a user's code may need autograd.
        ours = isinstance(model.form, TiedForm) and isinstance(model.prior, Gated) and not watch
        with torch.inference_mode(ours), torch.no_grad():
            iterate(model, sites, limit - outcome.iterations[rows], rules, finish, watch)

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

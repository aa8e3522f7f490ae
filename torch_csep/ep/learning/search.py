"""The learning pass of `fit`: sweeps with EM steps from several starts, of which the best is kept.

One objective judges them all: the free energy, plus a weak prior on rho.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..factors import Factor
from ..factors.composite import Lifted, slab_of
from ..factors.learner import Learner
from ..gaussian.choice import Forms
from ..linalg.batch import (
    assemble,
    cast,
    choose,
    everyone,
    indices,
    map_tensors,
    over_runs,
    put,
    take,
    unshare,
)
from ..linalg.numerics import abs2, half_dof, inner
from ..loop.block import Context
from ..loop.stopping import is_cheapest, is_unresolved
from ..solver import solve
from ..state import Normals, Solution, Status, Task
from .attempt import attempt
from .em import signal_power
from .starts import OTHER_UNITS, Start, bound, dense_start, ridge_start, sparse_start

# The shares of y's power that the dense starts put down to noise. EM barely raises a noise level,
# so the first is high. From there it can stop at a few large coefficients in much noise, so a
# signal that ends well above the second also tries that.
FIRST_NOISE, SECOND_NOISE = 0.05, 0.002
LOUD_NOISE = 0.03
# A later start must win by this many nats.
MARGIN = 0.3
# Shared values are learned from as many signals as have matrices of this many elements in all.
MOST_SHARED_ELEMENTS = 2**23


@dataclass(frozen=True)
class Found:
    """Where one start has led. Each tensor is (B, 1) unless it says otherwise."""

    prior: Factor
    noise_var: Tensor
    cavity: Normals
    sweeps: Tensor
    score: Tensor  # the objective, summed if shared, or infinity if nothing converged
    failed: Tensor  # learning diverged, and the values are those that it began with
    easy: Tensor  # no other start was needed, and the score is the free energy itself


@dataclass(frozen=True)
class Learned:
    """The result of the learning pass."""

    found: Found
    complete: bool  # false if only some of the signals were looked at
    own_noise: bool  # each signal's noise was learned from its own misfit
    shared: bool

    @property
    def prior(self) -> Factor:
        """The learned slab, inside any likelihood or shared gate."""
        return self.found.prior

    @property
    def noise_var(self) -> Tensor:
        """(B, 1)."""
        return _noise_var(self.found)

    @property
    def cavity(self) -> Normals | None:
        """Those of w."""
        cavity, prior = self.found.cavity, self.prior
        if isinstance(prior, Lifted):
            cavity = Normals(prior.split(cavity.mean)[0], prior.split(cavity.var)[0])
        return cavity if self.complete else None

    def solve(self, task: Task, context: Context, dtype: torch.dtype) -> Solution:
        """The answer under the learned values. It is UNCONVERGED where they do not explain y."""
        if not (self.complete and self.found.easy.any()):
            return self._from_cavities(task, context)
        # A cold start gives the answer that the user can get again from the learned values.
        found = self.found
        cold = solve(task, context, None, found.sweeps, dtype)
        energy = cold.answer.free_energy
        gap = (energy.sum() - found.score) / len(energy) if self.shared else energy - found.score
        good = found.easy & (cold.status == Status.CONVERGED) & (cold.misfit <= 1) & (gap < 1)
        if not len(rest := indices(~good)):
            return cold
        warm = replace(self, found=take(found, rest))._from_cavities(task.part(rest), context)
        return replace(put(cold, rest, warm), owned=False)

    def _from_cavities(self, task: Task, context: Context) -> Solution:
        solution = solve(task, context, self.cavity, self.found.sweeps)
        # A loose tolerance leaves a trace of the start. Where a cold one does as well, its answer
        # is the one that the user can get again from the learned values.
        tied = indices(solution.tied & (solution.status == Status.CONVERGED))
        if context.settings.cheapest and task.is_plain and self.complete and len(tied):
            warm = take(solution, tied)
            cold = solve(task.part(tied), context, None, warm.iterations)
            alike = cold.answer.free_energy < warm.answer.free_energy + MARGIN
            better = choose(alike & (cold.status == Status.CONVERGED), cold, warm)
            solution = put(solution, tied, replace(better, iterations=cold.iterations))
        failed = self.found.failed | (self.own_noise & (solution.misfit > 1))
        failed = failed & (solution.status != Status.EXACT)
        return replace(solution, status=solution.status.masked_fill(failed, Status.UNCONVERGED))


def learn(task: Task, context: Context, learner: Learner, start: Normals | None) -> Learned:
    """Learn what `learner` leaves free. In `task`, a free scale is one in root mean square."""
    (m, n), count, stride = task.size, len(task.y), 1
    if learner.shared and task.is_plain and task.has_own_rows and isinstance(task.F, Tensor):
        stride = -(-count // max(8, MOST_SHARED_ELEMENTS // (m * n)))
    blocks = [everyone(task.y)[::stride]] if learner.shared else task.blocks()
    found = assemble(
        [(x, _Search(task.part(x), context, learner).run(take(start, x))) for x in blocks]
    )
    if stride > 1:
        found = unshare(take(found, everyone(task.y)[:1]), count)
    return Learned(
        found, stride == 1, learner.noise and not learner.shared and task.is_plain, learner.shared
    )


class _Search:
    """The starts of one block, in turn."""

    def __init__(self, task: Task, context: Context, learner: Learner) -> None:
        self.context, self.learner, settings = context, learner, context.settings
        if learner.shared and not learner.noise and not task.noiseless.all():
            # One block has one kind of noise.
            least = task.rounding * signal_power(task, learner).sqrt()
            exact = task.noiseless[:, None] if task.noise_std.shape[-1] > 1 else task.noise_std == 0
            task = replace(task, noise_std=task.noise_std.where(~exact, least))
        self.forms = forms = Forms(task, settings.method, context.cache)
        self.task = task = forms.task
        self.power = signal_power(task.plain(), learner)
        # On unlike columns a dense signal resembles noise, and the prior on rho would tip the
        # answer to zero. There it only steers the steps, and does not judge between starts.
        self.alike = torch.full_like(self.power, not task.is_plain, dtype=torch.bool)
        if task.is_plain and forms.dense and not forms.noiseless:
            self.alike = self.alike | learner.majority(forms.coherent | forms.correlated)
        self.parsimonious = self.alike | (not forms.dense or forms.noiseless)
        self.sparse: Start | None = None

    def run(self, start: Normals | None) -> Found:
        """One run of EM for the signals that turn out to be easy, and all starts for the others."""
        task, learner, settings = self.task, self.learner, self.context.settings
        tied = settings.method == "tied" or is_cheapest(task, settings)
        hopeful = tied and task.is_plain and self.forms.dense and not self.forms.noiseless
        if not (hopeful and start is None and self._has_one_unit() and not self.alike.all()):
            return self.run_all(start)
        signals, one = everyone(task.y), self.power.new_ones(1, 1)
        first = self._attempt(dense_start(task, learner, FIRST_NOISE, one), signals, None, None)
        easy = learner.majority(self._is_easy(first)).expand_as(first.easy)
        found = replace(first, easy=easy)
        if not len(hard := indices(~easy)):
            return found
        return put(found, hard, _Search(task.part(hard), self.context, learner).run_all(None))

    def _has_one_unit(self) -> bool:
        power = self.forms.whitening().power
        return bool((power.amax(-1) < OTHER_UNITS * power.amin(-1)).all())

    def _is_easy(self, found: Found) -> Tensor:
        """(B, 1) whether y leaves no room for a better optimum.

        A poor one has many non-zeros for its measurements, or takes small coefficients for noise.
        Then the noise is loud, or the cavities of the idle coordinates have heavy tails.
        """
        cavity, (_, n) = cast(found.cavity, torch.float32), self.task.size
        inclusion = cast(found.prior, torch.float32).tilt(cavity.mean, cavity.var).inclusion
        count, half = inclusion.sum(-1, keepdim=True), half_dof(cavity.mean)
        idle, square = 1 - inclusion, abs2(cavity.mean) / cavity.var
        second, fourth = inner(idle, square), inner(idle * square, square)
        excess = fourth * (n - count) / second**2 / (1 + 1 / half) - 1
        clear = (count > 2) & (count < 0.4 * self.task.count) & (excess < 3 / (n - count).sqrt())
        quiet = (found.noise_var < LOUD_NOISE * self.power) | (not self.learner.noise)
        return (found.score == -math.inf) | (
            found.score.isfinite() & clear & quiet & ~self.alike & ~self._is_faint(found)
        )

    def run_all(self, start: Normals | None) -> Found:
        """The best of all starts. The first dense one begins at the cavities `start`."""
        task, learner, best, profile = self.task, self.learner, None, self.power.new_ones(1, 1)
        signals = everyone(task.y)
        if self.forms.dense and task.is_plain:
            self.sparse = sparse_start(task, learner, None)
            best, profile = self._as_found(self.sparse), self.sparse.profile
            first = task.with_values(best.prior, best.noise_var.sqrt())
            new = self._attempt(first, signals, best.cavity, best.sweeps, sparse=True)
            best = self._or_ridge(_better(best, new, 0.0), profile)
        for noise_share in (FIRST_NOISE, SECOND_NOISE)[: 2 if learner.noise else 1]:
            dense = dense_start(task, learner, noise_share, profile)
            if best is None:
                best, start = self._attempt(dense, signals, start, None), None
                if not task.is_plain:
                    new = self._attempt(self._nearest_plain(), signals, None, best.sweeps)
                    best = _better(best, new, MARGIN)
                continue
            worth = self._can_improve(best)
            if noise_share == SECOND_NOISE:
                noise_var = _noise_var(best)
                worth &= (noise_var > 5 * noise_share * self.power) | best.score.isinf()
            if len(again := indices(over_runs(torch.amax, worth, task.channels))):
                (old, warm), start = take((best, start), again), None
                new = self._attempt(dense.part(again), again, warm, old.sweeps)
                best = put(
                    best, again, self._confirmed(old, new, again, self._is_unreliable(again))
                )
        assert best is not None
        if not task.is_plain:
            return self._or_untied(best, dense_start(task, learner, FIRST_NOISE, profile))
        faint = self._is_faint(best) & (best.score > -math.inf)
        if self.sparse is not None and faint.any():
            # Sweeps can find the support under such a noise, but not measure it.
            support = best.prior.tilt(best.cavity.mean, best.cavity.var).inclusion > 0.5
            new = replace(self._as_found(sparse_start(task, learner, support)), sweeps=best.sweeps)
            best = choose(faint & (new.score < best.score), new, best)
        return best

    def _or_untied(self, best: Found, start: Task) -> Found:
        """If a few measurements hold all the information, tied sweeps learn that w is zero."""
        settings, logits = self.context.settings, slab_of(best.prior).logits
        empty = logits.amin(-1, keepdim=True).sigmoid() * self.task.size[1] < 0.5
        again = indices(
            self.learner.majority(over_runs(torch.amax, empty, self.task.channels)).expand_as(empty)
        )
        if not (self.learner.rho and settings.method == "auto" and len(again)):
            return best
        context = replace(self.context, settings=replace(settings, method="full", cheapest=False))
        old, search = take(best, again), _Search(start.part(again), context, self.learner)
        # Cold sweeps would take every row for informative, and shrink the slab before they learn
        # otherwise.
        cavity = map_tensors(lambda x: x[:, : self.task.size[1]], old.cavity)
        new = search._attempt(search.task, everyone(again), cavity, old.sweeps)
        return put(best, again, _better(old, new, MARGIN))

    def _nearest_plain(self) -> Task:
        """Start from what separate channels learn, if a likelihood's damage counts as noise."""
        task, learner, plain = self.task, self.learner, self.task.plain()
        loose = replace(learner, noise=learner.noise or task.is_lifted)
        settings = replace(self.context.settings, max_iter=min(self.context.settings.max_iter, 240))
        given = plain.noise_std
        plain = replace(plain, noise_std=given.new_ones(1, 1)) if loose.noise else plain
        other = learn(plain, replace(self.context, settings=settings, tracer=None), loose, None)
        slab = slab_of(other.prior)
        if learner.rho:
            slab = replace(slab, logits=over_runs(torch.amax, slab.logits, task.channels))
        noise_std = other.noise_var.maximum(FIRST_NOISE**4 * self.power).sqrt()
        return task.with_values(slab, noise_std if learner.noise else None)

    def _or_ridge(self, best: Found, profile: Tensor) -> Found:
        """Try ridge regression's values on similar columns, where EM can run away from others."""
        task, learner, worth = self.task, self.learner, self.alike & self._can_improve(best)
        if not (learner.rho and learner.scale and worth.any()):
            return best
        ridge, energy = ridge_start(task, learner, self.forms.system, profile)
        new = replace(best, prior=slab_of(ridge.prior), noise_var=ridge.noise_std**2)
        # The sparser prior may do a few nats better than ridge's own, so its penalty is left out.
        score = learner.total(energy).where(worth, math.inf)
        new = unshare(replace(new, score=score), len(score))
        return self._confirmed(best, new, everyone(task.y), worth)

    def _penalty(self, prior: Factor, signals: Tensor) -> Tensor:
        size = len(signals), self.task.size[1]
        penalty = self.learner.penalty(slab_of(prior).logits, size) / self.task.channels
        return penalty * self.parsimonious[signals]

    def _score(self, energy: Tensor, prior: Factor, signals: Tensor) -> Tensor:
        each = (energy + self._penalty(prior, signals)).nan_to_num(math.inf, math.inf, -math.inf)
        return self.learner.total(over_runs(torch.sum, each, self.task.channels))

    def _can_improve(self, best: Found) -> Tensor:
        return (best.score > -math.inf) & ~self._is_faint(best)

    def _is_unreliable(self, signals: Tensor) -> Tensor:
        """On similar columns, the free energy of tied EP can be far too low."""
        tied = self.task.is_plain and is_cheapest(self.task, self.context.settings)
        return self.alike[signals] & tied

    def _confirmed(self, old: Found, new: Found, signals: Tensor, unreliable: Tensor) -> Found:
        """The better one. Where a `unreliable` score would win, real solves decide."""
        if len(
            doubted := indices(unreliable & (new.score < old.score - MARGIN) & new.score.isfinite())
        ):
            first, second = take((old, new), doubted)
            second = self._solved(signals[doubted], second, second.sweeps)
            first = _better(first, self._solved(signals[doubted], first, second.sweeps), 0.0)
            old, new = put((old, new), doubted, (first, replace(second, sweeps=first.sweeps)))
        return _better(old, new, MARGIN)

    def _solved(self, signals: Tensor, found: Found, spent: Tensor) -> Found:
        task = self.task.part(signals).with_values(found.prior, found.noise_var.sqrt())
        settings = replace(self.context.settings, max_iter=self.context.settings.max_iter // 2)
        solution = solve(task, replace(self.context, settings=settings), found.cavity, spent)
        answer, sound = solution.answer, solution.status != Status.UNCONVERGED
        energy = self.learner.pool(answer.free_energy, sound).expand_as(sound)
        energy = energy.where(self.learner.majority(sound), math.inf)
        score = self._score(energy, found.prior, signals)
        return replace(found, cavity=answer.cavity, sweeps=solution.iterations, score=score)

    def _as_found(self, start: Start) -> Found:
        score = self._score(start.energy, start.prior, everyone(self.power))
        noise_var = start.noise_var if self.learner.noise else self.task.noise_std**2
        none = torch.zeros_like(score)
        found = Found(
            start.prior, noise_var, start.cavity, none.long(), score, none.bool(), none.bool()
        )
        return unshare(found, len(score))

    def _is_faint(self, found: Found) -> Tensor:
        """(B, 1) whether there is a noise, but too little of it for sweeps to resolve."""
        if not self.task.is_plain:
            return torch.zeros_like(found.failed)
        task = self.task.with_values(found.prior, found.noise_var.sqrt())
        return self.learner.total(~(is_unresolved(task) & (found.noise_var > 0))) == 0

    def _attempt(
        self,
        task: Task,
        signals: Tensor,
        start: Normals | None,
        spent: Tensor | None,
        *,
        sparse: bool = False,
    ) -> Found:
        """EM from the values in `task`, which holds these signals."""
        learner = self.learner
        found = attempt(task, self.context, learner, start, spent, sparse=sparse)
        prior, noise_var, energy, cavity = found.prior, found.noise_var, found.energy, found.cavity
        if self.sparse is not None and len(rest := indices(energy == math.inf)):
            # Away from a fixed point the free energy means little, but the bound still holds.
            known = *take((slab_of(prior), noise_var), rest), self.sparse.support[signals[rest]]
            energy, cavity = put((energy, cavity), rest, bound(task.part(rest), *known))
        score = self._score(energy, prior, signals)
        failed = learner.pool(found.sane.double()) < 0.5 if task.is_plain else score.isinf()
        if failed.any():
            assert isinstance(task.prior, Factor)
            prior, noise_var = choose(failed, (task.prior, task.noise_std**2), (prior, noise_var))
        score, easy = score.masked_fill(failed, math.inf), torch.zeros_like(failed)
        return unshare(
            Found(prior, noise_var, cavity, found.sweeps, score, failed, easy), len(score)
        )


def _noise_var(found: Found) -> Tensor:
    return (found.prior if isinstance(found.prior, Lifted) else found).noise_var


def _better(old: Found, new: Found, margin: float) -> Found:
    wins = (new.score < old.score - margin) | (old.failed & ~new.failed)
    return replace(choose(wins, new, old), sweeps=new.sweeps)

"""The learning pass of `fit`: sweeps with EM steps from several starts, of which the best is kept.

One objective judges them all: the free energy, plus a weak prior on rho.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..factors import Factor
from ..factors.composite import Lifted, slab_of, with_slab
from ..factors.learner import RAREST, Learner
from ..gaussian.choice import Forms
from ..linalg.batch import assemble, choose, everyone, indices, over_runs, put, take, unshare
from ..linalg.numerics import half_dof, log_gaussian, squared_norm
from ..loop.block import Block, Context, plans_of
from ..loop.plans import learning_plan_for
from ..loop.stopping import is_cheapest, is_unresolved
from ..loop.sweep import explains_y
from ..solver import solve
from ..state import Normals, Solution, Status, Task
from .em import EM, signal_power
from .starts import Start, bound, dense_start, ridge_start, sparse_start

# The shares of y's power that the dense starts put down to noise. EM barely raises a noise level,
# so the first is high. From there it can stop at a few large coefficients in much noise, so a
# signal that ends well above the second also tries that.
FIRST_NOISE, SECOND_NOISE = 0.05, 0.002
# Up to this residual the free energy is good to a few nats. Values that still drift keep it up.
TRUSTED_TOL = 0.05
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


@dataclass(frozen=True)
class Learned:
    """The result of the learning pass."""

    found: Found
    complete: bool  # false if only some of the signals were looked at
    own_noise: bool  # each signal's noise was learned from its own misfit

    @property
    def prior(self) -> Factor:
        """The learned slab, inside any likelihood or shared gate."""
        return self.found.prior

    @property
    def noise_var(self) -> Tensor:
        """(B, 1)."""
        return (self.prior if isinstance(self.prior, Lifted) else self.found).noise_var

    @property
    def cavity(self) -> Normals | None:
        """Those of w."""
        cavity, prior = self.found.cavity, self.prior
        if isinstance(prior, Lifted):
            cavity = Normals(prior.split(cavity.mean)[0], prior.split(cavity.var)[0])
        return cavity if self.complete else None

    def solve(self, task: Task, context: Context) -> Solution:
        """The answer under the learned values. It is UNCONVERGED where they do not explain y."""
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
    return Learned(found, stride == 1, learner.noise and not learner.shared and task.is_plain)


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
        self.sparse = sparse_start(task, learner, None) if forms.dense and task.is_plain else None

    def run(self, start: Normals | None) -> Found:
        """The best of all starts. The first dense one begins at the cavities `start`."""
        task, learner, best, profile = self.task, self.learner, None, self.power.new_ones(1, 1)
        signals = everyone(task.y)
        if self.sparse is not None:
            best, profile = self._as_found(self.sparse), self.sparse.profile
            first = task.with_values(best.prior, best.noise_var.sqrt())
            attempt = self._attempt(first, signals, best.cavity, best.sweeps, sparse=True)
            best = self._or_ridge(_better(best, attempt, 0.0), profile)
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
                noise_var = Learned(best, True, False).noise_var
                worth &= (noise_var > 5 * noise_share * self.power) | best.score.isinf()
            if len(again := indices(over_runs(torch.amax, worth, task.channels))):
                (old, warm), start = take((best, start), again), None
                new = self._attempt(dense.part(again), again, warm, old.sweeps)
                best = put(
                    best, again, self._confirmed(old, new, again, self._is_unreliable(again))
                )
        assert best is not None
        if not task.is_plain:
            return best
        faint = self._is_faint(best) & (best.score > -math.inf)
        if self.sparse is not None and faint.any():
            # Sweeps can find the support under such a noise, but not measure it.
            support = best.prior.tilt(best.cavity.mean, best.cavity.var).inclusion > 0.5
            new = replace(self._as_found(sparse_start(task, learner, support)), sweeps=best.sweeps)
            best = choose(faint & (new.score < best.score), new, best)
        return self._or_only_noise(best)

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
        found = Found(start.prior, noise_var, start.cavity, none.long(), score, none.bool())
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
        learner, context, settings = self.learner, self.context, self.context.settings
        em, forms = EM(learner), Forms(task, settings.method, context.cache)
        block = Block(forms, context, em)
        block.limit = settings.max_iter // 2 if task.is_plain else settings.max_iter * 3 // 4
        block.iterations = block.iterations if spent is None else spent
        block.begin(start, trusted=sparse)
        if context.tracer is not None:
            context.tracer.begin_block(len(signals))
        if sparse:
            em.certify(block, block.open)
            block.mark(Status.SETTLED, learner.total(~is_unresolved(task)) == 0)
            block.state = replace(block.state, sound=block.status != Status.EXACT)
        for who, plan in plans_of(forms, settings, learning_plan_for, sparse, learner.majority):
            block.run(plan, who)
        answer, exact, state = block.conclude().answer, block.status == Status.EXACT, block.state
        prior, noise_var, cavity = state.prior, state.noise_var, answer.cavity
        assert isinstance(prior, Factor) and isinstance(task.prior, Factor)
        sane = exact | explains_y(forms.tied(), prior.tilt(cavity.mean, cavity.var).mean)
        trusted = sane & block.met(TRUSTED_TOL) & answer.free_energy.isfinite()
        energy = answer.free_energy.where(trusted, torch.inf)
        if self.sparse is not None and len(rest := indices(~(trusted | exact))):
            # Away from a fixed point the free energy means little, but the bound still holds.
            known = *take((slab_of(prior), noise_var), rest), self.sparse.support[signals[rest]]
            energy, cavity = put((energy, cavity), rest, bound(task.part(rest), *known))
        energy = energy.nan_to_num(math.inf, math.inf).masked_fill(exact, -math.inf)
        score = self._score(energy, prior, signals)
        # One more step ties shared values together again, and reads exact ones off the solution.
        prior = prior.refit(answer.cavity.mean, answer.cavity.var, learner, sane, exact)[0]
        noise_var = learner.pool(noise_var * ~exact) if learner.noise else noise_var
        failed = learner.pool(sane.double()) < 0.5
        failed = over_runs(torch.amax, failed if task.is_plain else score.isinf(), task.channels)
        prior, noise_var = choose(failed, (task.prior, task.noise_std**2), (prior, noise_var))
        score = score.masked_fill(failed, math.inf)
        return unshare(Found(prior, noise_var, cavity, block.iterations, score, failed), len(score))

    def _or_only_noise(self, best: Found) -> Found:
        """Noise alone, if it explains y as well by the Bayesian information criterion.

        With fewer measurements than unknowns, EM would otherwise explain noise as a dense signal.
        """
        task, learner, power, prior = self.task, self.learner, self.power, slab_of(best.prior)
        if not (learner.noise and (learner.rho or learner.scale)):
            return best
        y, m = task.y, task.count.expand(len(power), 1)
        alone = -log_gaussian(squared_norm(y) / power, m * power.log(), m, half_dof(y))
        charge = (learner.rho + learner.scale) / 2 * learner.total(m).log()
        # The criterion's charge replaces the prior on rho, which would count the same thing again.
        alone = learner.total(alone - task.log_jacobian() + self._penalty(prior, everyone(y)))
        silent = best.score.isfinite() & (alone < best.score + charge)
        rare = replace(prior, logits=torch.full_like(power, RAREST).logit())
        quiet = rare if learner.rho else prior.rescaled(math.sqrt(RAREST))
        prior, noise_var = choose(silent, (quiet, power), (prior, best.noise_var))
        return replace(best, prior=with_slab(best.prior, prior), noise_var=noise_var)


def _better(old: Found, new: Found, margin: float) -> Found:
    wins = (new.score < old.score - margin) | (old.failed & ~new.failed)
    return replace(choose(wins, new, old), sweeps=new.sweeps)

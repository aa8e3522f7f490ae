"""The learning pass of `fit`: sweeps with EM steps from several starts, of which the best is kept.

One objective judges them all: the free energy, plus a weak prior on rho.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..factors import Likelihood
from ..gaussian.choice import Forms
from ..gaussian.weighting import weighted
from ..linalg.batch import assemble, choose, everyone, indices, put, take, unshare
from ..linalg.numerics import half_dof, log_gaussian, squared_norm
from ..loop.block import Block, Context
from ..loop.schedules import redistribution, solve
from ..loop.stopping import is_unresolved
from ..loop.tuning import COARSE_TOL, HANDOVER_TOL, RETRY_DAMPING, precisions
from ..state import Normals, Solution, Status, Task
from .em import RAREST, Learner, Slab, rescaled, slab_of
from .starts import Start, bound, dense_start, ridge_start, signal_power, sparse_start

# The shares of y's power that the dense starts put down to noise. EM barely raises a noise level,
# so the first is high. From there it can stop at a few large coefficients in much noise, so a
# signal that ends well above the second also tries that.
FIRST_NOISE, SECOND_NOISE = 0.05, 0.002
# EM that still moves after so many sweeps drifts along a direction that y does not determine.
MOST_SWEEPS = 120
# Where sweeps are dear, the values are learned until they move by 3% in a sweep.
THRIFTY_TOL = 3e-3
# Up to this residual the free energy is good to a few nats. Values that still drift keep it up.
TRUSTED_TOL = 0.05
# A later start must win by this many nats.
MARGIN = 0.3
# A learned noise below this share of y's power may be none at all, and is put to the proof.
FAINT_NOISE = 1e-3
# Shared values are learned from as many signals as have matrices of this many elements in all.
MOST_SHARED_ELEMENTS = 2**23


@dataclass(frozen=True)
class Learned:
    """The result of the learning pass. Each tensor is (B, 1) unless it says otherwise."""

    prior: Slab
    noise_var: Tensor
    cavity: Normals | None  # None if only some of the signals were looked at
    sweeps: Tensor
    failed: Tensor  # learning diverged, and the values are those that learning began with
    own_noise: bool  # each signal's noise was learned from its own misfit
    likelihood: Likelihood | None = None

    def solve(self, task: Task, context: Context) -> Solution:
        """The answer under the learned values. It is UNCONVERGED where they do not explain y."""
        solution = solve(task, context, self.cavity, self.sweeps)
        # A loose tolerance leaves a trace of the start. Where a cold one does as well, its answer
        # is the one that the user can get again from the learned values.
        tied = indices(solution.tied & (solution.status == Status.CONVERGED))
        if context.settings.thrifty and task.is_plain and self.cavity is not None and len(tied):
            warm = take(solution, tied)
            cold = solve(task.part(tied), context, None, warm.iterations)
            alike = cold.answer.free_energy < warm.answer.free_energy + MARGIN
            better = choose(alike & (cold.status == Status.CONVERGED), cold, warm)
            solution = put(solution, tied, replace(better, iterations=cold.iterations))
        failed = self.failed | (self.own_noise & (solution.misfit > 1))
        failed = failed & (solution.status != Status.EXACT)
        return replace(solution, status=solution.status.masked_fill(failed, Status.UNCONVERGED))


@dataclass(frozen=True)
class Found:
    """Where one start has led."""

    prior: Slab
    noise_var: Tensor
    cavity: Normals
    sweeps: Tensor
    score: Tensor  # the objective, summed if shared, or infinity if nothing converged
    failed: Tensor


def learn(task: Task, context: Context, learner: Learner, start: Normals | None) -> Learned:
    """Learn what `learner` leaves free. In `task`, a free scale is one in root mean square."""
    (m, n), count, stride = task.size, len(task.y), 1
    if learner.shared and task.has_own_rows and isinstance(task.F, Tensor):
        stride = -(-count // max(8, MOST_SHARED_ELEMENTS // (m * n)))
    blocks = [everyone(task.y)[::stride]] if learner.shared else task.blocks()
    found = assemble(
        [(x, _Search(weighted(task.part(x)), context, learner).run(take(start, x))) for x in blocks]
    )
    if stride > 1:
        found = unshare(take(found, everyone(task.y)[:1]), count)
    cavity, own_noise = found.cavity if stride == 1 else None, learner.noise and not learner.shared
    return Learned(found.prior, found.noise_var, cavity, found.sweeps, found.failed, own_noise)


class _Search:
    """The starts of one block, in turn."""

    def __init__(self, task: Task, context: Context, learner: Learner) -> None:
        self.context, self.learner, self.power = context, learner, signal_power(task, learner)
        if learner.shared and not learner.noise and not task.noiseless.all():
            # One block has one kind of noise.
            least = task.rounding * self.power.sqrt()
            task = replace(task, noise_std=task.noise_std.where(task.noise_std > 0, least))
        self.task, self.forms = task, Forms(task, context.settings.method, context.cache)
        self.alike = torch.zeros_like(self.power, dtype=torch.bool)
        if self.forms.dense and not self.forms.noiseless:
            alike = self.forms.coherent | self.forms.correlated
            self.alike = self.alike | learner.majority(alike)
            self.learner = replace(learner, parsimonious=bool(self.alike.any()))
        self.sparse = sparse_start(task, self.learner, None) if self.forms.dense else None

    def run(self, start: Normals | None) -> Found:
        """The best of all starts. The first dense one begins at the cavities `start`."""
        task, learner, best, profile = self.task, self.learner, None, self.power.new_ones(1, 1)
        if self.sparse is not None:
            best, profile = self._as_found(self.sparse), self.sparse.profile
            first = replace(task, prior=best.prior, noise_std=best.noise_var.sqrt())
            attempt = self._attempt(first, everyone(task.y), best.cavity, best.sweeps, sparse=True)
            best = self._or_ridge(_better(best, attempt, 0.0), profile)
        for noise_share in (FIRST_NOISE, SECOND_NOISE)[: 2 if learner.noise else 1]:
            dense = dense_start(task, learner, noise_share, profile)
            if best is None:
                best, start = self._attempt(dense, everyone(task.y), start, None), None
                continue
            worth = self._can_improve(best)
            if noise_share == SECOND_NOISE:
                worth &= (best.noise_var > 5 * noise_share * self.power) | best.score.isinf()
            if len(again := indices(worth)):
                (old, warm), start = take((best, start), again), None
                new = self._attempt(dense.part(again), again, warm, old.sweeps)
                rough = self.alike[again] & self.context.settings.thrifty & (not task.is_small)
                best = put(best, again, self._confirmed(old, new, again, rough))
        assert best is not None
        faint = self._is_faint(best) & (best.score > -math.inf)
        if self.sparse is not None and faint.any():
            # Sweeps can find the support under such a noise, but not measure it.
            support = best.prior.tilt(best.cavity.mean, best.cavity.var).inclusion > 0.5
            new = replace(self._as_found(sparse_start(task, learner, support)), sweeps=best.sweeps)
            best = choose(faint & (new.score < best.score), new, best)
        return _or_only_noise(task, learner, best, self.power)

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

    def _score(self, energy: Tensor, prior: Slab) -> Tensor:
        penalty = self.learner.penalty(prior, (len(energy), self.task.size[1]))
        return self.learner.total((energy + penalty).nan_to_num(math.inf, math.inf, -math.inf))

    def _can_improve(self, best: Found) -> Tensor:
        return (best.score > -math.inf) & ~self._is_faint(best)

    def _confirmed(self, old: Found, new: Found, signals: Tensor, rough: Tensor) -> Found:
        """The better one. Where a `rough` score would win, real solves decide.

        On similar columns the free energy of tied EP can be far too low, and a bound far too high.
        """
        if len(doubted := indices(rough & (new.score < old.score - MARGIN) & new.score.isfinite())):
            task, (first, second) = self.task.part(signals[doubted]), take((old, new), doubted)
            second = self._solved(task, second, second.sweeps)
            first = _better(first, self._solved(task, first, second.sweeps), 0.0)
            old, new = put((old, new), doubted, (first, replace(second, sweeps=first.sweeps)))
        return _better(old, new, MARGIN)

    def _solved(self, task: Task, found: Found, spent: Tensor) -> Found:
        task = replace(task, prior=found.prior, noise_std=found.noise_var.sqrt())
        settings = replace(self.context.settings, max_iter=self.context.settings.max_iter // 2)
        solution = solve(task, replace(self.context, settings=settings), found.cavity, spent)
        answer, sound = solution.answer, solution.status != Status.UNCONVERGED
        energy = self.learner.pool(answer.free_energy, sound).expand_as(sound)
        energy = energy.where(self.learner.majority(sound), math.inf)
        score = self._score(energy, found.prior)
        return replace(found, cavity=answer.cavity, sweeps=solution.iterations, score=score)

    def _as_found(self, start: Start) -> Found:
        score = self._score(start.energy, start.prior)
        noise_var = start.noise_var if self.learner.noise else self.task.noise_std**2
        none = torch.zeros_like(score)
        found = Found(start.prior, noise_var, start.cavity, none.long(), score, none.bool())
        return unshare(found, len(score))

    def _is_faint(self, found: Found) -> Tensor:
        """(B, 1) whether there is a noise, but too little of it for sweeps to resolve."""
        task = replace(self.task, prior=found.prior, noise_std=found.noise_var.sqrt())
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
        learner, block = self.learner, Block(task, self.context, self.learner)
        if spent is not None:
            block.iterations = spent
        if start is not None:
            (block.begin_at if sparse else block.warm_start)(start)
        _sweep_and_learn(block, learner, self.power[signals], sparse)
        answer, exact = block.conclude().answer, block.status == Status.EXACT
        prior, noise_var = slab_of(block.state.prior), block.state.noise_var
        sane = exact | block.explains_y()
        trusted = sane & block.met(TRUSTED_TOL) & answer.free_energy.isfinite()
        energy, cavity = answer.free_energy.where(trusted, torch.inf), answer.cavity
        if self.sparse is not None and len(rest := indices(~(trusted | exact))):
            # Away from a fixed point the free energy means little, but the bound still holds.
            known = *take((prior, noise_var), rest), self.sparse.support[signals[rest]]
            energy, cavity = put((energy, cavity), rest, bound(task.part(rest), *known))
        score = self._score(
            energy.nan_to_num(math.inf, math.inf).masked_fill(exact, -math.inf), prior
        )
        # One more step ties shared values together again, and reads exact ones off the solution.
        values = learner.refit(prior, answer.cavity, sane, exact), learner.pool(noise_var * ~exact)
        failed = learner.pool(sane.double()) < 0.5
        prior, noise_var = choose(failed, (slab_of(task.prior), task.noise_std**2), values)
        score = score.masked_fill(failed, math.inf)
        return unshare(Found(prior, noise_var, cavity, block.iterations, score, failed), len(score))


def _better(old: Found, new: Found, margin: float) -> Found:
    wins = (new.score < old.score - margin) | (old.failed & ~new.failed)
    return replace(choose(wins, new, old), sweeps=new.sweeps)


def _sweep_and_learn(block: Block, learner: Learner, power: Tensor, sparse: bool) -> None:
    """Run the phases with EM steps."""
    method, limit = block.settings.method, block.settings.max_iter // 2
    block.limit = limit

    def faint() -> Tensor:
        return (block.state.noise_var <= FAINT_NOISE * power) | (power == 0)

    def prove(swept: Tensor) -> None:
        if learner.noise or block.forms.noiseless:
            block.certify(swept & faint(), together=learner.shared, redundant=learner.noise)

    def met(tol: float) -> Tensor:
        return learner.majority(block.met(tol))

    if sparse:
        block.state = replace(block.state, sound=block.open)
        prove(block.open)
        block.mark(Status.SETTLED, learner.total(~is_unresolved(block.task)) == 0)
    swept = block.open
    if method == "tied":
        block.sweep_tied(swept, COARSE_TOL, torch.float32, most=MOST_SWEEPS)
        prove(swept)
        block.restart((swept := block.open & ~met(COARSE_TOL)) & ~met(1.0))
        block.sweep_tied(swept, COARSE_TOL, least_damping=RETRY_DAMPING, most=MOST_SWEEPS // 2)
    elif block.thrifty:
        # Tied EP suits a dense prior on any columns, and a sparse one if they are incoherent.
        coherent = learner.majority(block.forms.coherent) & sparse
        block.sweep_tied(~coherent, THRIFTY_TOL, torch.float32, most=MOST_SWEEPS // 2)
        tuning = {"least_damping": RETRY_DAMPING, "most": MOST_SWEEPS // 6}
        for precision, who in precisions(learner.pool(block.tol)):
            block.sweep_full(coherent & who, THRIFTY_TOL, precision=precision, **tuning)
        if learner.noise:  # a faint one may still be on its way to zero
            prove(swept)
            swept = block.open & faint() & ~coherent
            block.sweep_tied(swept, COARSE_TOL, torch.float32, most=MOST_SWEEPS // 2)
    else:
        if method == "auto" and not sparse:
            block.sweep_tied(swept, COARSE_TOL, torch.float32, most=MOST_SWEEPS)
            prove(swept)
            block.restart(block.open & ~met(HANDOVER_TOL))
        swept = block.open
        block.sweep_full(swept, COARSE_TOL, redistribution=redistribution(block), most=MOST_SWEEPS)
    prove(swept)


def _or_only_noise(task: Task, learner: Learner, best: Found, power: Tensor) -> Found:
    """Noise alone, if it explains y as well by the Bayesian information criterion.

    With fewer measurements than unknowns, EM would otherwise explain noise as a dense signal.
    """
    if not (learner.noise and (learner.rho or learner.scale)):
        return best
    y, m, prior = task.y, task.count.expand(len(power), 1), best.prior
    alone = -log_gaussian(squared_norm(y) / power, m * power.log(), m, half_dof(y))
    charge = (learner.rho + learner.scale) / 2 * learner.total(m).log()
    # The criterion's charge replaces the prior on rho, which would count the same thing again.
    alone = learner.total(
        alone - task.log_jacobian() + learner.penalty(prior, (len(y), task.size[1]))
    )
    silent = best.score.isfinite() & (alone < best.score + charge)
    rare = replace(prior, logits=torch.full_like(power, RAREST).logit())
    quiet = rare if learner.rho else rescaled(prior, math.sqrt(RAREST))
    prior, noise_var = choose(silent, (quiet, power), (prior, best.noise_var))
    return replace(best, prior=prior, noise_var=noise_var)

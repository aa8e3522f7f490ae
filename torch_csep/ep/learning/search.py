"""The learning pass of `fit`: sweeps with EM steps from several starts, of which the best is kept.

One objective judges them all: the free energy, plus a weak prior on rho.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..factors import Factor
from ..factors.composite import Lifted, slab_of
from ..factors.learner import Learner
from ..follow import Start
from ..gaussian.weighting import weighted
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
from ..loop.em import signal_power
from ..problem import Normals, Status, Task
from ..result import Result, best_of
from ..routes import is_cheapest
from ..solve import solve
from ..stage import Context, is_unresolved
from .attempt import Found, attempt
from .starts import DENSE, OTHER_UNITS, Guess, bound, dense_start, ridge_start, sparse_start

# The shares of y's power that the dense starts put down to noise. EM barely raises a noise level,
# so the first is high. From there it can stop at a few large coefficients in much noise, so a
# signal that ends well above the second also tries that.
FIRST_NOISE, SECOND_NOISE = 0.05, 0.002
LOUD_NOISE = 0.03
# Tails are heavy if their kurtosis is this much too large, over the root of their count.
HEAVY_TAILS = 3.0
# A later start must win by this many nats. On similar columns it needs more: the score of a sparse
# start leaves out the supports that have a twin in the place of one of its columns.
MARGIN, MARGIN_IF_ALIKE = 0.3, 3.0
# Among many correlated columns, one can look as if it were in other units by chance. So only a
# spread of their squared norms that is so much larger rules out the quick first start.
BEYOND_CHANCE = 4.0
# Shared values are learned from as many signals as have matrices of this many elements in all.
MOST_SHARED_ELEMENTS, FEWEST_SHARED = 2**23, 8


@dataclass(frozen=True)
class Learned:
    """The result of the learning pass."""

    found: Found
    complete: bool  # false if only some of the signals were looked at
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
        """The cavities of w, without those of z."""
        cavity, prior = self.found.cavity, self.prior
        if isinstance(prior, Lifted):
            cavity = Normals(prior.split(cavity.mean)[0], prior.split(cavity.var)[0])
        return cavity if self.complete else None

    def solve(self, task: Task, context: Context) -> Result:
        """The answer under the learned values. It is UNCONVERGED where learning failed.

        An easy signal starts cold, which gives the answer that the user can get again from the
        learned values. The others go on from where learning has left them.
        """
        found = self.found

        def resumed(signals: Tensor, old: Result) -> Result:
            start = Start(take(self.cavity, signals), old.iterations)
            return solve(task.part(signals), context, start)

        if self.complete and found.easy.any():
            result = solve(task, context, Start(spent=found.iterations))
            energy = result.answer.free_energy
            gap = (
                (energy.sum() - found.score) / len(energy) if self.shared else energy - found.score
            )
            good = (
                found.easy & (result.status == Status.CONVERGED) & (result.misfit <= 1) & (gap < 1)
            )
            result = best_of(result, ~good, resumed)
        else:
            result = solve(task, context, Start(self.cavity, found.iterations))
        failed = found.failed & (result.status != Status.EXACT)
        return replace(result, status=result.status.masked_fill(failed, Status.UNCONVERGED))


def learn(task: Task, context: Context, learner: Learner, start: Normals | None) -> Learned:
    """Learn what `learner` leaves free. In `task`, a free scale is one in root mean square."""
    (m, n), count, stride = task.size, len(task.y), 1
    if learner.shared and task.is_plain and task.has_own_rows and isinstance(task.F, Tensor):
        stride = -(-count // max(FEWEST_SHARED, MOST_SHARED_ELEMENTS // (m * n)))
    blocks = [everyone(task.y)[::stride]] if learner.shared else task.blocks()
    found = assemble(
        [(x, _Search(task.part(x), context, learner).run(take(start, x))) for x in blocks]
    )
    if stride > 1:
        found = unshare(take(found, everyone(task.y)[:1]), count)
    return Learned(found, stride == 1, learner.shared)


class _Search:
    """The starts of one block, in turn."""

    def __init__(self, task: Task, context: Context, learner: Learner) -> None:
        self.context, self.learner, settings = context, learner, context.settings
        if learner.shared and not learner.noise and not task.noiseless.all():
            # One block has one kind of noise.
            least = task.rounding * signal_power(task, learner).sqrt()
            exact = task.noiseless[:, None] if task.noise_std.shape[-1] > 1 else task.noise_std == 0
            task = replace(task, noise_std=task.noise_std.where(~exact, least))
        self.task = task = weighted(task)
        self.prepared = context.cache.prepared(task, settings.method)
        self.dense = isinstance(task.F, Tensor)
        self.power = signal_power(task.plain(), learner)
        # On unlike columns a dense signal resembles noise, and the prior on rho would tip the
        # answer to zero. There it only steers the steps, and does not judge between starts.
        self.alike = torch.full_like(self.power, not task.is_plain, dtype=torch.bool)
        if task.is_plain and self.dense and task.is_noisy:
            verdict = self.prepared.verdict
            self.alike |= learner.majority(task.per_signal(verdict.untied | verdict.correlated))
        self.parsimonious = self.alike | (not (self.dense and task.is_noisy))
        self.margin = torch.where(self.alike & task.is_plain, MARGIN_IF_ALIKE, MARGIN)
        self.sparse: Guess | None = None

    def run(self, start: Normals | None) -> Found:
        """One run of EM for the signals that turn out to be easy, and all starts for the others."""
        task, learner, settings = self.task, self.learner, self.context.settings
        tied = settings.method == "tied" or is_cheapest(task, settings)
        hopeful = tied and task.is_plain and self.dense and task.is_noisy
        if not (hopeful and start is None and self._has_one_unit() and self._may_be_easy().any()):
            return self.run_all(start)
        first = self._attempt(self._dense(FIRST_NOISE), everyone(task.y), Start())
        easy = learner.majority(self._is_easy(first)).expand_as(first.easy)
        found = replace(first, easy=easy)
        if not len(hard := indices(~easy)):
            return found
        return put(found, hard, _Search(task.part(hard), self.context, learner).run_all(None))

    def _may_be_easy(self) -> Tensor:
        """(B or 1, 1) on a tall matrix, only ridge regression finds the weak directions."""
        m, n = self.task.size
        untied = self.task.per_signal(self.prepared.verdict.untied)
        return ~(self.learner.majority(untied) if m < n else self.alike)

    def _has_one_unit(self) -> bool:
        power = self.prepared.power
        return bool((power.amax(-1) < BEYOND_CHANCE * OTHER_UNITS * power.amin(-1)).all())

    def _is_easy(self, found: Found) -> Tensor:
        """(B, 1) whether y leaves no room for a better optimum.

        A poor one has many non-zeros for its measurements, or takes small coefficients for noise.
        Then the noise is loud, or the cavities of the idle coordinates have heavy tails.
        """
        cavity = cast(found.cavity, torch.float32)
        _, n = self.task.size
        inclusion = cast(found.prior, torch.float32).tilt(cavity.mean, cavity.var).inclusion
        count = inclusion.sum(-1, keepdim=True)
        half = half_dof(cavity.mean)
        idle = 1 - inclusion
        square = abs2(cavity.mean) / cavity.var
        second = inner(idle, square)
        fourth = inner(idle * square, square)
        excess = fourth * (n - count) / second**2 / (1 + 1 / half) - 1
        light_tails = excess < HEAVY_TAILS / (n - count).sqrt()
        clear = (count > 2) & (count < DENSE * self.task.count) & light_tails
        quiet = (found.noise_var < LOUD_NOISE * self.power) | (not self.learner.noise)
        return (found.score == -math.inf) | (
            found.score.isfinite() & clear & quiet & self._may_be_easy() & ~self._is_faint(found)
        )

    def run_all(self, start: Normals | None) -> Found:
        """The best of all starts. The first dense one begins at the cavities `start`."""
        task, signals = self.task, everyone(self.task.y)
        if self.dense and task.is_plain:
            best = self._or_ridge(self._from_greedy_support())
            best = self._or_em(best, self._can_improve(best), self._dense(FIRST_NOISE), start)
        else:
            best = self._attempt(self._dense(FIRST_NOISE), signals, Start(start))
        if self.learner.noise:
            loud = _noise_var(best) > math.sqrt(FIRST_NOISE * SECOND_NOISE) * self.power
            worth = self._can_improve(best) & (loud | best.score.isinf())
            best = self._or_em(best, worth, self._dense(SECOND_NOISE))
        return self._or_own_support(best) if task.is_plain else self._or_untied(best)

    def _dense(self, noise_share: float) -> Task:
        profile = self.power.new_ones(1, 1) if self.sparse is None else self.sparse.profile
        return dense_start(self.task, self.learner, noise_share, profile)

    def _or_em(self, best: Found, who: Tensor, values: Task, start: Normals | None = None) -> Found:
        """Try EM from these values, and from these cavities if there are any."""

        def from_values(signals: Tensor, old: Found) -> Found:
            first = Start(take(start, signals), old.iterations)
            return self._attempt(values.part(signals), signals, first)

        who = over_runs(torch.amax, who, self.task.channels)
        return best_of(best, who, from_values, partial(_wins, margin=self.margin[indices(who)]))

    def _from_greedy_support(self) -> Found:
        """The values that forward selection suggests, or those to which EM leads from them."""
        self.sparse = sparse_start(self.task, self.learner, None)
        guessed = self._as_found(self.sparse)
        values = self.task.with_values(guessed.prior, guessed.noise_var.sqrt())
        new = self._attempt(values, everyone(values.y), Start(guessed.cavity, trusted=True))
        return replace(choose(_wins(new, guessed, 0.0), new, guessed), iterations=new.iterations)

    def _or_ridge(self, best: Found) -> Found:
        """Try ridge regression's values on similar columns, where EM can run away from others."""
        task = self.task
        learner = self.learner
        worth = self.alike & self._can_improve(best)
        if not (learner.rho and learner.scale and worth.any() and self.sparse is not None):
            return best
        ridge, energy = ridge_start(task, learner, self.prepared.system(task), self.sparse.profile)
        prior = slab_of(ridge.prior)
        score = self._score(energy, prior, everyone(task.y)).where(worth, math.inf)
        new = replace(best, prior=prior, noise_var=ridge.noise_std**2, score=score)
        return choose(_wins(new, best, self.margin), new, best)

    def _or_own_support(self, best: Found) -> Found:
        """Under a faint noise, sweeps can find the support but cannot measure the noise."""
        faint = self._is_faint(best) & (best.score > -math.inf)
        if self.sparse is None or not faint.any():
            return best
        support = best.prior.tilt(best.cavity.mean, best.cavity.var).inclusion > 0.5
        new = self._as_found(sparse_start(self.task, self.learner, support))
        new = replace(new, iterations=best.iterations)
        return choose(faint & (new.score < best.score), new, best)

    def _or_untied(self, best: Found) -> Found:
        """If a few measurements hold all the information, tied sweeps learn that w is zero.

        Full ones do better. They go on from the same cavities: cold, they would take every row for
        informative, and shrink the slab before they learn otherwise.
        """
        n = self.task.size[1]
        logits = slab_of(best.prior).logits
        if not (self.learner.rho and self.context.settings.method == "auto"):
            return best
        empty = logits.amin(-1, keepdim=True).sigmoid() * n < 0.5
        empty = self.learner.majority(empty).expand_as(empty)
        context = self.context.with_settings(method="full", cheapest=False)
        cavity = map_tensors(lambda x: x[:, :n], best.cavity)
        untied = _Search(self.task, context, self.learner)
        return untied._or_em(best, empty, self._dense(FIRST_NOISE), cavity)

    def _score(self, energy: Tensor, prior: Factor, signals: Tensor) -> Tensor:
        size = (len(signals), self.task.size[1])
        channels = self.task.channels
        penalty = self.learner.penalty(slab_of(prior).logits, size) / channels
        each = energy + penalty * self.parsimonious[signals]
        each = each.nan_to_num(math.inf, math.inf, -math.inf)
        return self.learner.total(over_runs(torch.sum, each, channels))

    def _can_improve(self, best: Found) -> Tensor:
        return (best.score > -math.inf) & ~self._is_faint(best)

    def _as_found(self, guess: Guess) -> Found:
        score = self._score(guess.energy, guess.prior, everyone(self.power))
        noise_var = guess.noise_var if self.learner.noise else self.task.noise_std**2
        no = torch.zeros_like(score, dtype=torch.bool)
        return unshare(
            Found(guess.prior, noise_var, guess.cavity, no.long(), score, no, no), len(no)
        )

    def _is_faint(self, found: Found) -> Tensor:
        """(B, 1) whether there is a noise, but too little of it for sweeps to resolve."""
        if not self.task.is_plain:
            return torch.zeros_like(found.failed)
        task = self.task.with_values(found.prior, found.noise_var.sqrt())
        return self.learner.total(~(is_unresolved(task) & (found.noise_var > 0))) == 0

    def _attempt(self, task: Task, signals: Tensor, start: Start) -> Found:
        """EM from the values in `task`, which holds these signals."""
        found = attempt(task, self.context, self.learner, start)
        prior, noise_var, energy, cavity = found.prior, found.noise_var, found.score, found.cavity
        if self.sparse is not None and len(rest := indices(energy == math.inf)):
            # Away from a fixed point the free energy means little, but the bound still holds.
            known = *take((slab_of(prior), noise_var), rest), self.sparse.support[signals[rest]]
            energy, cavity = put((energy, cavity), rest, bound(task.part(rest), *known))
        score = self._score(energy, prior, signals)
        failed = self.learner.pool(found.failed.double()) > 0.5 if task.is_plain else score.isinf()
        if failed.any():
            assert isinstance(task.prior, Factor)
            prior, noise_var = choose(failed, (task.prior, task.noise_std**2), (prior, noise_var))
        score = score.masked_fill(failed, math.inf)
        easy = torch.zeros_like(failed)
        result = Found(prior, noise_var, cavity, found.iterations, score, failed, easy)
        return unshare(result, len(score))


def _noise_var(found: Found) -> Tensor:
    return (found.prior if isinstance(found.prior, Lifted) else found).noise_var


def _wins(new: Found, old: Found, margin: Tensor | float) -> Tensor:
    return (new.score < old.score - margin) | (old.failed & ~new.failed)

"""The step for columns that resemble each other: full EP on the few that are in doubt."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from ..core import Block, Step
from ..factors import Tilted
from ..factors.composite import slab_of
from ..factors.slabs import Gated, NonNegativeSlab
from ..gaussian.subset import Group, SubsetForm, of_group
from ..linalg.batch import (
    assemble,
    best_columns,
    cast,
    everyone,
    indices,
    map_tensors,
    slots_of,
    take,
)
from ..linalg.numerics import has_exact_products, inner, log_gaussian, squared_norm
from ..linalg.triangles import diagonal
from ..loop.averaging import STEP, Average, averaged_sweeps, mixture
from ..loop.sweep import Model, Sweep, free_energy
from ..state import FLAT_CAVITY, Answer, Normals, Source, State, Status, Task
from ..support.gram import Gram
from ..support.regression import Values
from ..support.selection import TEMPERING, columns_in_doubt
from ..support.start import allowed_chi_squared

# A column is in doubt if it may add so many noise variances to y. A set has no more columns than
# there are measurements, within these bounds.
DOUBT, NARROWEST, WIDEST = 0.2, 32, 384
# Sites begin with this share of the slab's variance. From the support itself they would stay too
# sure of it. Near copies divide that share, each counted by its correlation, squared so often.
FIRST_SITE, SQUARINGS = 0.1, 3
# Tied sweeps commit to no support. Their answer has this share in the mixture, for the supports
# that the search has missed. It has less if its evidence is lower, or if it would move F w by more
# than one noise variance.
SCOUT_SHARE = 0.2
# The members leave each other column at least this share of its squared norm.
LEAST_LEFT = 1e-4
# A member that moves y by less than this share of the noise's variance takes nothing from them.
IDLE = 1e-3
# The Gram matrix resolves a non-zero of so many noise variances in float32, and in float64.
SINGLE_RANGE, DOUBLE_RANGE = 1e4, 1e6


def suits_working_set(task: Task) -> bool:
    """Whether F is a real matrix, the prior is a built-in slab, and there is noise."""
    real = isinstance(task.F, Tensor) and not task.y.is_complex()
    return real and isinstance(task.prior, Gated) and task.is_noisy


@dataclass(frozen=True)
class WorkingSet(Step):
    """Search for a likely support, and run full EP on it and on the columns that could join it.

    Where y leaves two explanations open, EP swings between them, and at a fixed point it would be
    too sure of one. So a signal that does not converge within a few sweeps gets the mixture of
    those sweeps, once the swings cancel in it, and is SETTLED. Every other column gets its moments
    from the cavity that the set leaves it. A signal stays open if those columns add more to y than
    twice the noise, or if its mean does not fit y.
    """

    slack: ClassVar[float] = 2.0  # it stops at so many times a signal's tolerance
    name: ClassVar[str] = "working set"
    phase = "full"

    def takes(self, block: Block) -> Tensor | bool:
        if not suits_working_set(block.task):
            return False
        return block.open & self._within(block, DOUBLE_RANGE)

    def in_single(self, block: Block) -> Tensor | bool:
        return block.task.is_single and has_exact_products() and self._within(block, SINGLE_RANGE)

    def _within(self, block: Block, ratio: float) -> Tensor:
        return block.task.reach().amax(-1, keepdim=True) < ratio * block.noise_var

    def work(self, block: Block) -> int:
        m, n = block.task.size
        return block.task.beside_matrix(n * math.isqrt(m))

    def step_size(self, block: Block) -> float:
        """The user's damping may make it smaller."""
        return min(STEP, 1 - block.settings.damping)

    def run(self, block: Block, dtype: torch.dtype) -> None:
        problem = _Problem.of(block, dtype)
        chance, trusted = _chances(block, problem)
        chosen = best_columns(chance, DOUBT, problem.count.clamp(NARROWEST, WIDEST))
        if len(signals := indices(trusted)):
            part = block.part(signals)
            self._solve(part, *take((problem, chosen), signals))
            block.merge(signals, part)

    def _solve(self, block: Block, problem: "_Problem", chosen: Tensor) -> None:
        """Sweep the (B, N) `chosen` columns of all signals."""
        subset = _Subset.of(problem, chosen)
        tracer = block.context.tracer

        def report(average: Average, swept: Tensor) -> None:
            energy = subset.answer(block, average)[0].free_energy
            going = int(average.going.sum())
            numbers, energy, residual = take((block.numbers, energy, average.last.residual), swept)
            if tracer is not None:
                tracer.report(self.phase, numbers, {"free_energy": energy}, residual, going)

        tol = self.slack * block.tol
        budget = block.settings.max_iter - block.state.iterations
        start = subset.form, subset.model, subset.first_sites(), self.step_size(block)
        average = averaged_sweeps(*start, tol, budget, report if tracer else None)
        block.state.iterations.add_(average.sweeps)

        answer, sites = subset.answer(block, average)
        outside = (answer.variance * block.task.column_power()).masked_fill(chosen, 0)
        complete = outside.sum(-1, keepdim=True) < 2 * problem.count * block.noise_var
        last = Sweep(sites, answer.cavity, None, average.last.residual)
        state = block.state_at(
            last, Source.WORKING_SET, _with_scout(answer, block.state, problem.count)
        )
        state.status.fill_(Status.SETTLED).masked_fill_(average.converged, Status.CONVERGED)
        kept = indices(average.finished & complete & (state.misfit <= 1))
        block.write(kept, take(state, kept))


def _with_scout(answer: Answer, before: State, count: Tensor) -> Answer:
    """The answer, mixed with that of tied sweeps for the signals that have one."""
    own, scout = (Tilted(x.mean, x.variance, x.inclusion) for x in (answer, before.answer))
    own = Tilted(*(x.double() for x in own))
    scout = Tilted(*(x.where(before.tied, y) for x, y in zip(scout, own, strict=True)))
    excess = before.misfit * allowed_chi_squared(count) - count
    behind = (before.answer.free_energy - answer.free_energy).nan_to_num(math.inf).clamp_min(0)
    share = 2 * SCOUT_SHARE * (-TEMPERING * behind).sigmoid()
    mixed = mixture(own, scout, share.minimum(excess.clamp_min(1).rsqrt()))
    return replace(answer, mean=mixed.mean, variance=mixed.variance, inclusion=mixed.inclusion)


@dataclass(frozen=True)
class _Problem:
    """The problem for x = w / size, in which the columns and the noise have unit size."""

    size: Tensor  # (B or 1, N)
    prior: Gated
    gram: Gram
    count: Tensor  # (B or 1, 1) of measurements

    @staticmethod
    def of(block: Block, dtype: torch.dtype) -> "_Problem":
        task, power = block.task, block.task.column_power()
        size = task.noise_std * power.where(power > 0, 1.0).rsqrt()
        prior, y = cast((slab_of(task.prior).in_units_of(size), task.y / task.noise_std), dtype)
        norms = block.forms.norms

        def unit_columns() -> Tensor:
            lengths = norms.power.sqrt().clamp_min(torch.finfo(size.dtype).tiny)
            return (task.matrix / lengths[:, None]).to(dtype).mT.contiguous()

        F = norms.once(("unit columns", dtype), unit_columns).mT
        return _Problem(size, prior, Gram.of(F, task.owner, y), task.count)


def _chances(block: Block, problem: _Problem) -> tuple[Tensor, Tensor]:
    """What each column may add to y, and (B, 1) the signals whose search can be trusted.

    The cavities that a signal comes with, if any, give the search its hint. Without one, forward
    selection needs about log N measurements for each column that it chooses.
    """
    prior = problem.prior
    gram = problem.gram
    hinted = block.state.residual.isfinite()
    cavity, dtype = block.cavities(True), gram.y.dtype
    hint = prior.fast_tilt(
        (cavity.mean / problem.size).to(dtype), (cavity.var / problem.size**2).to(dtype)
    )
    one = gram.y.new_ones(1, 1)
    values = Values(prior.logits, *prior.as_normal(), one, isinstance(prior, NonNegativeSlab))
    most = (problem.count / 2).clamp_max(WIDEST)
    chance, size = columns_in_doubt(gram, values, hint.inclusion, hinted, most)
    chance = chance.maximum((FIRST_SITE * (hint.mean**2 + hint.variance)).where(hinted, 0.0))
    few = size * math.log(block.task.size[1]) <= problem.count
    return chance * (gram.power > 0), hinted | few


@dataclass(frozen=True)
class _Subset:
    """The chosen columns of each signal in K slots. The prior of an empty slot is zero."""

    problem: _Problem
    index: Tensor  # (B, K)
    form: SubsetForm
    model: Model

    @staticmethod
    def of(problem: _Problem, chosen: Tensor) -> "_Subset":
        gram, (index, used) = problem.gram, slots_of(chosen)
        block = gram.block(index, used)
        diagonal(block).add_(~used)
        energy = squared_norm(gram.y) + problem.count.to(gram.y)
        form = SubsetForm(block, gram.overlap.gather(1, index) * used, energy, used)
        prior = map_tensors(lambda x: x.expand(chosen.shape).gather(1, index), problem.prior)
        prior = replace(prior, logits=prior.logits.masked_fill(~used, -torch.inf))
        return _Subset(problem, index, form, Model.of(form, prior, energy**0))

    def first_sites(self) -> Normals:
        prior = slab_of(self.model.prior)
        likeness = self.form.gram.clone()
        for _ in range(SQUARINGS):
            likeness.square_()
        share = FIRST_SITE / likeness.sum(-1)
        var = prior.as_normal()[1] * share.masked_fill(prior.logits == torch.inf, 1.0)
        return Normals(torch.zeros_like(var), var.where(self.form.used, self.model.floor))

    def _among_all(self, inside: Tensor, outside: Tensor) -> Tensor:
        in_slots = inside.where(self.form.used, outside.gather(1, self.index))
        return outside.scatter(1, self.index, in_slots)

    def answer(self, block: Block, average: Average) -> tuple[Answer, Normals]:
        """All columns' moments and sites, in the units of w. The set has the `average`."""
        problem, gram, sites = self.problem, self.problem.gram, average.last.sites
        groups = self.form.groups(block.task.beside_matrix(block.task.size[1]))
        left, log_ratio = assemble([(x[0], self._left_by(x, average)) for x in groups])
        gaussian = average.gaussian.where(average.converged, average.moments.mean)
        gaussian = self._among_all(gaussian, torch.zeros_like(left))
        score = gram.vectors.times(gram.y - gram.vectors.adjoint_times(gaussian))
        var = left.maximum(LEAST_LEFT * gram.power).reciprocal()
        var = var.minimum(FLAT_CAVITY * problem.prior.unit() ** 2)
        cavity = map_tensors(self._among_all, average.last.cavity, Normals(score * var, var))
        mean, variance, inclusion = map(
            self._among_all, average.moments, self._outside(cavity, score)
        )
        if isinstance(problem.prior, NonNegativeSlab):
            mean = mean.clamp_min(0)

        energy = self._free_energy(block, average, log_ratio, cavity)
        ratio = (variance / (cavity.var - variance).clamp_min(variance)).clamp_min(self.form.floor)
        matched = Normals(mean + ratio * (mean - cavity.mean), ratio * cavity.var)
        sites = map_tensors(self._among_all, sites, matched)
        size = problem.size
        sites, cavity = (Normals(x.mean * size, x.var * size**2) for x in (sites, cavity))
        return Answer(mean * size, variance * size**2, inclusion, energy, cavity), sites

    def _left_by(self, group: Group, average: Average) -> tuple[Tensor, Tensor]:
        """What the set leaves of each column's squared norm, and its (B, 1) `log_ratio`."""
        signals, form = group
        index, average = of_group((self.index, average), group)
        gram = take(self.problem.gram, signals)
        sites = average.last.sites
        shrinkage = form.shrinkage(sites.var)
        slots, busy = slots_of(sites.var > IDLE)
        root = sites.var.gather(1, slots).sqrt() * busy
        kept = shrinkage[everyone(slots)[:, None, None], slots[..., None], slots[:, None]]
        rows = gram.rows(index.gather(1, slots))
        explained = ((kept * root[:, None] * root[..., None]) @ rows).mul_(rows).sum(1)
        exact = cast((form, sites, average.gaussian, shrinkage), torch.float64)
        return gram.power - explained, SubsetForm.log_ratio(*exact)

    def _outside(self, cavity: Normals, score: Tensor) -> Tilted:
        """The moments of the other columns.

        Several of them may each take on the same part of what the set leaves of y. So they are
        mixed with zeros, in the share that fits y best.
        """
        tilted = self.problem.prior.fast_tilt(cavity.mean, cavity.var)
        mean = self._among_all(torch.zeros_like(self.form.overlap), tilted.mean)
        along = inner(mean, score)
        square = squared_norm(self.problem.gram.vectors.adjoint_times(mean))
        share = (along / square).where((square > along) & (along > 0), 1.0)
        return mixture(Tilted(*map(torch.zeros_like, tilted)), tilted, share)

    def _free_energy(
        self, block: Block, average: Average, log_ratio: Tensor, cavity: Normals
    ) -> Tensor:
        """That of the last sweep, in which the columns outside have sites of zero."""
        task, zero = block.task, torch.zeros_like(cavity.mean)
        distance = squared_norm(task.y) / block.noise_var
        log_det = task.count * block.noise_var.log()
        log_evidence = log_gaussian(distance, log_det, task.count, 0.5) + task.log_jacobian()
        sites = map_tensors(self._among_all, average.last.sites, Normals(zero, zero))
        last = Sweep(sites, cavity, log_evidence + log_ratio, average.last.residual)
        return free_energy(*cast((self.problem.prior, last), torch.float64))

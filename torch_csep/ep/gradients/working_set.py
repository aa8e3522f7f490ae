"""The backward pass of the working set: one K x K factorisation for each signal.

Under the posterior, a small change of the log density moves the mean by its covariance with that
change. So for a loss with the slope g in the mean, all that is needed is u = Cov g. With m the
mean, v its variances and r = y - F m, the loss has the same gradient as

    u' F' r / noise_var  +  (u / v)' (the tilted means, at cavities that stay where they are).

The covariance is that of the columns in doubt, and the others enter to first order. At a fixed
point of all columns, a marginal that is wider than its cavity has a site of negative precision.
For a mixture of sweeps that would be unstable, so there the sites keep their cap. A cavity's
variance is taken to move as the noise's does, over the column's squared norm.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core import Context
from ..factors.composite import slab_of
from ..gaussian import Form
from ..gaussian.weighting import level_and_weights
from ..linalg.batch import Stack, assemble, cast, chunks_by_size, slots_of, take
from ..linalg.numerics import is_moderate, squared_column_norms, squared_norm
from ..linalg.triangles import apply
from ..loop.averaging import INVERSE_ARRAYS
from ..state import SITE_CAP, Answer, Normals, Source, State, Status, Task
from ..steps.working_set import DOUBT, SINGLE_RANGE
from ..support.gram import inverse_root

# Negative precisions count by the first share, if the set would be stable even under the second.
# That bounds the gradient of a nearly singular signal.
UNCAPPED, STABLE_UP_TO = 0.9, 1.1


@dataclass(frozen=True)
class _Design:
    """F with its rows in units of their noise. Signals share it, whatever their masks."""

    F: Stack
    weights: Tensor  # (B or 1, M or 1) one over the noise, or zero for a missing row

    def times(self, w: Tensor) -> Tensor:
        return self.F.times(w) * self.weights

    def adjoint_times(self, z: Tensor) -> Tensor:
        return self.F.adjoint_times(z * self.weights)

    def power(self) -> Tensor:
        """(B or 1, N) the squared norms of the columns."""
        F, precision = self.F, self.weights**2
        if precision.shape[-1] == 1:
            return F.per_signal(squared_column_norms(F.data)) * precision
        return F.holding(F.data**2).adjoint_times(precision.expand(len(F.owner), -1))

    def columns(self) -> Stack:
        """Those of F itself, as rows."""
        return self.F.holding(self.F.data.mT.contiguous())


class _Sites(NamedTuple):
    """What an answer says of its sites. Each tensor is (B, N)."""

    doubted: Tensor
    variance: Tensor  # of the marginal
    own: Tensor  # the share of the marginal's precision that the site gives
    capped: Tensor  # the same under the cap on a site's variance
    negative: Tensor  # the site's precision is negative, and may count so

    @staticmethod
    @torch.no_grad()
    def of(
        task: Task, power: Tensor, variance: Tensor, width: Tensor, uncapped: Tensor
    ) -> "_Sites":
        """From the marginals' and the cavities' variances. (B, 1) signals may be `uncapped`."""
        own = 1 - variance / width
        capped = own.maximum(variance / (SITE_CAP * task.prior.unit() ** 2))
        doubted = variance * power > DOUBT * capped
        return _Sites(doubted, variance, own, capped, uncapped & (own < 0))


@dataclass(frozen=True)
class _Sets:
    """The columns in doubt, for some signals that have about as many."""

    signals: Tensor
    index: Tensor  # (B, K)
    std: Tensor  # (B, K) their standard deviations, or zero in an empty slot
    root: Tensor  # (B, K, K) R, with R' R their covariance in units of those

    @staticmethod
    def of(signals: Tensor, columns: Stack, weights: Tensor, sites: _Sites) -> "_Sets":
        index, used = slots_of(sites.doubted)
        _, variance, own, capped, negative = (x.gather(1, index) for x in sites)
        std = variance.sqrt() * used

        def factorise(share: float) -> tuple[Tensor, Tensor]:
            ridge = torch.where(negative, share * own, capped).where(used, 1.0)
            return inverse_root(columns, weights, index, std, ridge)

        if negative.any():
            negative &= ~factorise(STABLE_UP_TO)[1]
        return _Sets(signals, index, std, factorise(UNCAPPED)[0])


@dataclass(frozen=True)
class _Covariance:
    """That of an answer. It has no graph."""

    design: _Design
    sets: list[_Sets]
    outside: Tensor  # (B, N) the variances of the columns that are not in doubt

    @staticmethod
    @torch.no_grad()
    def of(task: Task, design: _Design, sites: _Sites) -> "_Covariance":
        inputs = design.columns(), design.weights, sites
        each = task.beside_matrix(INVERSE_ARRAYS * task.size[0])
        groups = chunks_by_size(sites.doubted.sum(-1), each)
        sets = [_Sets.of(signals, *take(inputs, signals)) for signals in groups]
        return _Covariance(design, sets, sites.variance * ~sites.doubted)

    def _on_set(self, x: Tensor) -> Tensor:
        result = torch.zeros_like(x)
        for sets in self.sets:
            places = sets.signals[:, None], sets.index
            white = apply(sets.root, sets.std * x[places])
            result[places] = sets.std * apply(sets.root.mT, white)
        return result

    @torch.no_grad()
    def times(self, slope: Tensor) -> Tensor:
        """Cov slope, for a (B, N) slope: the set, then the others, then the set again."""

        def left_by(u: Tensor) -> Tensor:
            return slope - self.design.adjoint_times(self.design.times(u))

        u = self.outside * left_by(self._on_set(slope))
        return u + self._on_set(left_by(u))


def loss_through_set(
    task: Task, context: Context, state: State, weights: dict[str, Tensor]
) -> Tensor:
    """A scalar with the gradient of the weighted answer, for a task that has a graph."""
    level, rows = level_and_weights(task)
    task = replace(task, noise_std=level)
    with torch.no_grad():
        in_range = is_moderate(task.prior.unit() ** 2) & is_moderate(level**2)
        in_range = in_range & (task.reach() < SINGLE_RANGE * level**2)
    dtype = torch.float32 if task.is_single and in_range.all() else torch.float64
    task, known, rows = cast((task, state.answer, rows / level), dtype)
    design = _Design(Stack.of(task.matrix, task.owner), rows)
    mean, width, power = known.mean, known.cavity.var, design.power()
    variance = known.variance.maximum(Form.floor * width)
    at_fixed_point = (state.status == Status.CONVERGED) & (state.source != Source.WORKING_SET)
    covariance = _Covariance.of(
        task, design, _Sites.of(task, power, variance, width, at_fixed_point)
    )
    power = power.where(power > 0, 1.0)
    growth = power.detach() / power  # it is one, and carries only a gradient

    # The outputs are functions of the cavity, whose mean moves with the posterior's.
    shift = torch.zeros_like(mean, requires_grad=weights.keys() != {"mean"})
    cavity = Normals(torch.addcmul(mean + shift, known.cavity.mean - mean, growth), width * growth)
    tilted = slab_of(task.prior).fast_tilt(cavity.mean, cavity.var)
    outputs = {"variance": tilted.variance, "inclusion": tilted.inclusion}
    outputs |= {"cavity.mean": cavity.mean, "cavity.var": cavity.var}
    terms = [(weights[name] * x).sum() for name, x in outputs.items() if name in weights]
    through_cavity = mean.new_zeros(())
    if terms:
        slopes = torch.autograd.grad(
            sum(terms, shift.sum() * 0), shift, retain_graph=True, materialize_grads=True
        )
        through_cavity = slopes[0] * width / variance
    u = covariance.times((weights.get("mean", 0) + through_cavity).to(dtype).expand_as(mean))
    terms.append((design.times(u) * (task.y * rows - design.times(mean))).sum())
    terms.append(((u / variance - through_cavity) * tilted.mean).sum())
    if "free_energy" in weights:
        terms.append((weights["free_energy"] * _energy(task, known, covariance, power)).sum())
    return sum(terms[1:], terms[0])


def _energy(task: Task, known: Answer, covariance: _Covariance, power: Tensor) -> Tensor:
    """(B, 1) with the gradient of the free energy: the posterior's mean of that of -log p(y, w).

    A longer column does the same as a wider slab, and its length is passed on that way.
    """
    design, noise_var = covariance.design, task.noise_std**2
    length = (power * noise_var / (power * noise_var).detach()).sqrt()
    inputs, spreads = (design.columns(), design.weights), []
    for sets in covariance.sets:
        columns, weights = take(inputs, sets.signals)
        std = sets.std / length.expand_as(known.mean)[sets.signals[:, None], sets.index]
        chosen = columns.rows(sets.index) * std[..., None] * weights[:, None]
        spreads.append((sets.signals, (sets.root @ chosen).square().sum((1, 2))[:, None]))
    freedom = (covariance.outside / known.cavity.var).sum(-1, keepdim=True)
    misfit = squared_norm(task.y * design.weights - design.times(known.mean / length))
    misfit = misfit + assemble(spreads) + freedom * noise_var.detach() / noise_var
    log_weights = design.weights.where(design.weights > 0, 1.0).log().expand_as(task.y)
    prior = slab_of(task.prior).in_units_of(1 / length)
    log_prior = prior.log_normalizer(known.cavity.mean, known.cavity.var)
    return misfit / 2 - log_weights.sum(-1, keepdim=True) - log_prior.sum(-1, keepdim=True)

"""The built-in priors: a spike at zero beside a Gaussian, non-negative or mixed slab."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..linalg.batch import map_tensors
from ..linalg.numerics import abs2, add_inner, half_dof, log_normal
from . import Factor, Tilted
from .learner import RAREST, Learner

# Further into the tail than this, the closed forms cancel and a continued fraction takes over.
# Both are then good to about 1e-11.
FAR_TAIL = 10.0
FRACTION_TERMS = 14
BISECTIONS = 32
# Without that fraction, they are good up to here.
FAST_TAIL = {torch.float32: 6.0, torch.float64: 30.0}


@dataclass(frozen=True)
class Gated(Factor):
    """Zero, or with log-odds `logits` a draw from a slab that the subclass defines."""

    logits: Tensor

    @abstractmethod
    def tilt_slab(self, cavity_mean: Tensor, cavity_var: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log normaliser, mean and variance of the slab times the cavity."""

    @abstractmethod
    def condition(self, cavity_mean: Tensor, cavity_var: Tensor) -> "Gated":
        """The tilted distribution, which is in the same family."""

    @abstractmethod
    def occupancy(self, cavity_mean: Tensor, cavity_var: Tensor) -> tuple[Tensor, Tensor]:
        """For each of the slab's K components, its tilted probability and its part of E|w|^2.

        Both are (K, B, N). They are all that learning needs, whose slabs have a loc of zero.
        """

    def rescaled(self, factor: Tensor | float) -> "Gated":
        """The prior with a slab that is wider by this factor."""
        wider: dict[str, Any] = {"scale": map_tensors(lambda x: x * factor, vars(self)["scale"])}
        return replace(self, **wider)

    def in_units_of(self, size: Tensor) -> "Gated":
        """The prior of w / size."""
        lengths: dict[str, Any] = {name: vars(self)[name] for name in ("loc", "scale")}
        return replace(self, **{k: map_tensors(lambda x: x / size, v) for k, v in lengths.items()})

    @abstractmethod
    def as_normal(self) -> tuple[Tensor, Tensor]:
        """The mean and variance of a Normal that may stand in for the slab."""

    @abstractmethod
    def with_moments(self, moments: Tilted) -> "Gated":
        """The member of this family with this mean and variance, and about this inclusion."""

    def refit(
        self,
        mean: Tensor,
        var: Tensor,
        learner: Learner,
        sane: Tensor | None,
        exact: Tensor | None = None,
        gate: "Gated | None" = None,
    ) -> tuple["Gated", Tensor]:
        """`gate` is this prior with what other channels say of the support."""
        share, power = (gate or self).occupancy(mean, var)
        mass = learner.average(share, sane)
        members = learner.members(mean.shape, share)
        before = members * self.logits.sigmoid()
        fields = dict(vars(self))
        if learner.rho:
            rho = mass.sum(0)
            pull = learner.parsimony * (1 - rho) / (1 + before)
            fields["logits"] = (rho / (1 + (pull if exact is None else pull * ~exact))).logit(
                RAREST
            )
        if learner.weights:
            fields["weights"] = (mass + RAREST).unbind()
        if learner.scale:
            several = isinstance(old := fields["scale"], tuple)
            old = torch.stack(torch.broadcast_tensors(*old)) if several else old
            # The widths keep their ratios, and a component that nothing belongs to keeps its own.
            growth = (learner.average(power / (old * old), sane) + RAREST) / (mass + RAREST)
            fields["scale"] = (old * growth.sqrt()).unbind() if several else old * growth[0].sqrt()
        new = type(self)(**fields)
        count = members * new.logits.sigmoid()
        moved = (count - before).abs() + count * (new.unit() / self.unit()).log().abs()
        return new, (moved / (1 + count)).mean(-1, keepdim=True)

    def log_odds(self, log_slab: Tensor, cavity_mean: Tensor, cavity_var: Tensor) -> Tensor:
        """The tilted log-odds of the slab."""
        return self.logits + (log_slab - log_normal(cavity_mean, cavity_var))

    def tilt(self, cavity_mean: Tensor, cavity_var: Tensor) -> Tilted:
        log_slab, mean, var = self.tilt_slab(cavity_mean, cavity_var)
        inclusion = self.log_odds(log_slab, cavity_mean, cavity_var).sigmoid()
        variance = inclusion * torch.addcmul(var, 1 - inclusion, abs2(mean))
        return Tilted(inclusion * mean, variance, inclusion)

    def fast_tilt(self, cavity_mean: Tensor, cavity_var: Tensor) -> Tilted:
        """`tilt` with no branch on data. It may be approximate in far tails."""
        return self.tilt(cavity_mean, cavity_var)

    def log_normalizer(self, cavity_mean: Tensor, cavity_var: Tensor) -> Tensor:
        slab = logsigmoid(self.logits) + self.tilt_slab(cavity_mean, cavity_var)[0]
        return torch.logaddexp(slab, logsigmoid(-self.logits) + log_normal(cavity_mean, cavity_var))


def _normal_slab(moments: Tilted, most_ratio: float = math.inf) -> tuple[Tensor, Tensor, Tensor]:
    """The logits, and the slab's mean and variance, that give these moments.

    The inclusion yields where the slab's variance would be negative, or over `most_ratio` times
    its squared mean.
    """
    square = abs2(moments.mean)
    tiny = torch.finfo(moments.variance.dtype).tiny
    least = square / (square + moments.variance).clamp_min(tiny)
    rho = moments.inclusion.clamp(least, (least * (1 + most_ratio)).nan_to_num(1.0)).clamp(tiny, 1)
    loc = moments.mean / rho
    return rho.logit(), loc, (moments.variance / rho - (1 - rho) * abs2(loc)).clamp_min(tiny)


def multiply_normals(
    loc: Tensor, scale: Tensor, cavity_mean: Tensor, cavity_var: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The log normaliser, mean and variance of Normal(loc, scale^2) times the cavity."""
    total = cavity_var + scale * scale
    shrink = scale * scale / total
    offset = cavity_mean - loc
    return log_normal(offset, total), offset * shrink + loc, shrink * cavity_var


@dataclass(frozen=True)
class GaussianSlab(Gated):
    """The paper's prior. For complex w the slab is circular, with scale^2 = E|w - loc|^2."""

    loc: Tensor
    scale: Tensor

    def unit(self) -> Tensor:
        return (self.scale * self.scale + abs2(self.loc)).sqrt()

    def as_normal(self) -> tuple[Tensor, Tensor]:
        return self.loc, self.scale * self.scale

    def with_moments(self, moments: Tilted) -> "GaussianSlab":
        logits, loc, var = _normal_slab(moments)
        return GaussianSlab(logits, loc, var.sqrt())

    def tilt_slab(self, cavity_mean: Tensor, cavity_var: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return multiply_normals(self.loc, self.scale, cavity_mean, cavity_var)

    def tilt(self, cavity_mean: Tensor, cavity_var: Tensor) -> Tilted:
        # The general formula with its two log densities merged, as this is the innermost loop.
        slab_var = self.scale * self.scale
        keep = cavity_var / (cavity_var + slab_var)
        shift = self.loc / slab_var
        var, half = keep * slab_var, half_dof(cavity_mean)
        field = torch.addcmul(shift, cavity_mean, cavity_var.reciprocal())
        mean = var * field
        odds = torch.add(add_inner(self.logits, self.loc, shift, -half), keep.log(), alpha=half)
        inclusion = add_inner(odds, field, mean, half).sigmoid_()
        gated = inclusion * mean
        recorded = torch.is_grad_enabled() or torch.jit.is_tracing()
        if recorded or gated.is_complex() or gated.shape != mean.shape:
            return Tilted(gated, add_inner(inclusion * var, gated, mean - gated, 1), inclusion)
        # Fresh memory costs more than the arithmetic does.
        return Tilted(gated, mean.sub_(gated).mul_(gated).addcmul_(inclusion, var), inclusion)

    def condition(self, cavity_mean: Tensor, cavity_var: Tensor) -> "GaussianSlab":
        logits = self.log_odds(self.tilt_slab(cavity_mean, cavity_var)[0], cavity_mean, cavity_var)
        _, loc, var = multiply_normals(self.loc, self.scale, cavity_mean, cavity_var)
        return replace(self, logits=logits, loc=loc, scale=var.sqrt())

    def occupancy(self, cavity_mean: Tensor, cavity_var: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance, inclusion = self.fast_tilt(cavity_mean, cavity_var)
        return inclusion[None], add_inner(variance, mean, mean, 1)[None]


def _truncated(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """P(x > 0), and the mean and variance of x given x > 0, for x ~ Normal(z, 1)."""
    mass = (z * -math.sqrt(0.5)).erfc() * 0.5
    hazard = torch.addcmul(z.new_full((), -math.log(2 * math.pi) / 2), z, z, value=-0.5)
    least = 0.9 * math.log(torch.finfo(z.dtype).tiny)  # smaller numbers are slow
    hazard = hazard.clamp_min(least).exp() / mass
    first = z + hazard
    return mass, first, torch.addcmul(z.new_ones(()), hazard, first, value=-1)


def positive_part(mean: Tensor, var: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """log P(w > 0), and the mean and variance of w given w > 0, for w ~ Normal(mean, var)."""
    std = var.sqrt()
    z = (mean / std).double()
    mass, first, second = _truncated(z.clamp_min(-FAR_TAIL))
    log_mass, far = mass.log(), z < -FAR_TAIL
    if far.any():
        depth = (-z).clamp_min(FAR_TAIL)
        rest = torch.zeros_like(depth)
        for k in range(FRACTION_TERMS, 1, -1):
            rest = k / (depth + rest)
        tail = 1 / (depth + rest)
        first = tail.where(far, first)
        second = (tail * (rest - tail)).where(far, second)
        log_tail = -(depth * depth + math.log(2 * math.pi)) / 2 - (depth + tail).log()
        log_mass = log_tail.where(far, log_mass)
    return log_mass.to(std.dtype), std * first.to(std.dtype), var * second.to(std.dtype)


@dataclass(frozen=True)
class NonNegativeSlab(GaussianSlab):
    """Normal(loc, scale^2), cut off below zero."""

    tilt = Gated.tilt

    def as_normal(self) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(self.loc), self.unit() ** 2

    def with_moments(self, moments: Tilted) -> "NonNegativeSlab":
        """By bisection on loc / scale, which fixes the slab's variance over its squared mean."""
        logits, mean, var = _normal_slab(moments, most_ratio=1.0)
        ratio = (var / mean**2).nan_to_num(1.0).clamp(torch.finfo(var.dtype).tiny, 1)
        low = torch.full_like(ratio, -(FAR_TAIL**2)).asinh()
        high = ratio.rsqrt().asinh()
        for _ in range(BISECTIONS):
            z = ((low + high) / 2).sinh()
            _, first, second = positive_part(z, torch.ones_like(z))
            too_wide = second > ratio * first**2
            low = z.asinh().where(too_wide, low)
            high = high.where(too_wide, z.asinh())
        return NonNegativeSlab(logits, z * mean / first, mean / first)

    def fast_tilt(self, cavity_mean: Tensor, cavity_var: Tensor) -> Tilted:
        edge = -FAST_TAIL[cavity_mean.dtype]
        slab_var = self.scale * self.scale
        start = self.loc / self.scale
        keep = cavity_var / (cavity_var + slab_var)
        std = (keep * slab_var).sqrt()
        z = torch.addcmul(std * self.loc / slab_var, cavity_mean, std / cavity_var)
        near = z.clamp_min(edge)
        mass, first, second = _truncated(near)
        # The far tail is nearly exponential, and so nearly a narrower copy of the near one.
        narrow = edge / z.clamp_max(edge)
        odds = self.logits + (keep.log() - start * start) / 2 - torch.special.log_ndtr(start)
        inclusion = (torch.addcmul(odds, near, near, value=0.5) + (mass * narrow).log()).sigmoid()
        std = std * narrow
        gated = inclusion * first
        variance = torch.addcmul(inclusion * second, gated, first - gated)
        return Tilted(gated * std, variance * std * std, inclusion)

    def tilt_slab(self, cavity_mean: Tensor, cavity_var: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log_whole, mean, var = super().tilt_slab(cavity_mean, cavity_var)
        log_mass, mean, var = positive_part(mean, var)
        return log_whole + log_mass - torch.special.log_ndtr(self.loc / self.scale), mean, var


@dataclass(frozen=True)
class MixtureSlab(Gated):
    """A mixture of Normals. Each field holds one tensor for each component."""

    weights: tuple[Tensor, ...]  # positive, in any normalisation
    loc: tuple[Tensor, ...]
    scale: tuple[Tensor, ...]

    def unit(self) -> Tensor:
        powers = (
            scale * scale + abs2(loc) for loc, scale in zip(self.loc, self.scale, strict=True)
        )
        return torch.stack(torch.broadcast_tensors(*powers)).amax(0).sqrt()

    def as_normal(self) -> tuple[Tensor, Tensor]:
        parts = zip(self.weights, self.loc, self.scale, strict=True)
        powers = [weight * (scale * scale + abs2(loc)) for weight, loc, scale in parts]
        return torch.zeros_like(self.loc[0]), sum(powers[1:], powers[0]) / sum(self.weights)

    def with_moments(self, moments: Tilted) -> "MixtureSlab":
        logits, loc, var = _normal_slab(moments)
        return MixtureSlab(
            logits, self.weights, (loc,) * len(self.loc), (var.sqrt(),) * len(self.loc)
        )

    def _components(
        self, cavity_mean: Tensor, cavity_var: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The slab's log normaliser, and each component's share, mean and variance, stacked."""
        total = sum(self.weights)
        parts = [
            (log_part + (weight / total).log(), mean, var)
            for weight, loc, scale in zip(self.weights, self.loc, self.scale, strict=True)
            for log_part, mean, var in [multiply_normals(loc, scale, cavity_mean, cavity_var)]
        ]
        log_parts, means, variances = (
            torch.stack(torch.broadcast_tensors(cavity_mean, *x)[1:])
            for x in zip(*parts, strict=True)
        )
        log_slab = log_parts.logsumexp(0)
        return log_slab, (log_parts - log_slab).exp(), means, variances

    def tilt_slab(self, cavity_mean: Tensor, cavity_var: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log_slab, shares, means, variances = self._components(cavity_mean, cavity_var)
        mean = (shares * means).sum(0)
        return log_slab, mean, (shares * (variances + abs2(means - mean))).sum(0)

    def condition(self, cavity_mean: Tensor, cavity_var: Tensor) -> "MixtureSlab":
        log_slab, shares, means, variances = self._components(cavity_mean, cavity_var)
        logits = self.log_odds(log_slab, cavity_mean, cavity_var)
        return MixtureSlab(logits, shares.unbind(), means.unbind(), variances.sqrt().unbind())

    def occupancy(self, cavity_mean: Tensor, cavity_var: Tensor) -> tuple[Tensor, Tensor]:
        log_slab, shares, means, variances = self._components(cavity_mean, cavity_var)
        inclusion = self.log_odds(log_slab, cavity_mean, cavity_var).sigmoid()
        return shares * inclusion, shares * inclusion * (abs2(means) + variances)

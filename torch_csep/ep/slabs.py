"""Slabs beyond the Gaussian: one that is non-negative, and a mixture."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .numerics import abs2
from .priors import RAREST, Average, Gated, GaussianSlab, multiply_normals, refit_scale

# Further into the tail than this, the closed forms cancel and a continued fraction takes over.
# Both are then good to about 1e-11.
FAR_TAIL = 15.0
FRACTION_TERMS = 10


def positive_part(mean: Tensor, var: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """log P(w > 0), and the mean and variance of w given w > 0, for w ~ Normal(mean, var)."""
    std = var.sqrt()
    z = (mean / std).double()
    # Past z = 20 the hazard is below 1e-87, and erfcx would soon overflow.
    near = z.clamp_min(-FAR_TAIL)
    hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(near.clamp_max(20.0) * -math.sqrt(0.5))
    first = near + hazard
    second = 1 - hazard * first.clamp_max(20.0)
    log_mass = torch.special.log_ndtr(near)
    far = z < -FAR_TAIL
    if far.any():
        depth = (-z).clamp_min(FAR_TAIL)
        rest = torch.zeros_like(depth)
        for k in range(FRACTION_TERMS, 1, -1):
            rest = k / (depth + rest)
        tail = 1 / (depth + rest)
        first, second = tail.where(far, first), (tail * (rest - tail)).where(far, second)
        log_tail = -(depth * depth + math.log(2 * math.pi)) / 2 - (depth + tail).log()
        log_mass = log_tail.where(far, log_mass)
    return log_mass.to(std.dtype), std * first.to(std.dtype), var * second.to(std.dtype)


@dataclass(frozen=True)
class NonNegativeSlab(GaussianSlab):
    """Normal(loc, scale^2), cut off below zero. Its EM step assumes loc = 0."""

    tilt = Gated.tilt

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
            torch.stack(torch.broadcast_tensors(*x)) for x in zip(*parts, strict=True)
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

    def refit(self, cavity_mean: Tensor, cavity_var: Tensor, average: Average) -> "MixtureSlab":
        log_slab, shares, means, variances = self._components(cavity_mean, cavity_var)
        inclusion = self.log_odds(log_slab, cavity_mean, cavity_var).sigmoid()
        shares = shares * inclusion
        scale = tuple(
            refit_scale(old, share, abs2(mean - loc) + var, average)
            for old, loc, share, mean, var in zip(
                self.scale, self.loc, shares, means, variances, strict=True
            )
        )
        weights = tuple(average(share) + RAREST for share in shares)
        return replace(self, logits=average(inclusion).logit(RAREST), weights=weights, scale=scale)

"""What the engine asks of a prior, and the spike with a Gaussian slab."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .numerics import abs2, add_inner, half_dof, log_normal

# Averages a (B, N) statistic over the coordinates and signals that share a learned value.
Average = Callable[[Tensor], Tensor]

# A learned probability stays this far from 0 and 1, where EM could never leave again.
RAREST = 1e-6


class Tilted(NamedTuple):
    """Moments of prior(w) * Normal(w; cavity_mean, cavity_var), normalised. Each is (B, N)."""

    mean: Tensor
    variance: Tensor
    inclusion: Tensor


class Prior(ABC):
    """A prior that is independent across the coordinates of w.

    Subclass it as a dataclass. Its tensor fields must broadcast to (..., N): the solver selects
    signals from them, changes their precision, and differentiates through them. In the methods
    they and the arguments broadcast to (B, N), and every operation must be pointwise.
    """

    @abstractmethod
    def tilt(self, cavity_mean: Tensor, cavity_var: Tensor) -> Tilted:
        """Mean, variance and P(w != 0) of prior(w) * Normal(w; cavity_mean, cavity_var)."""

    @abstractmethod
    def log_normalizer(self, cavity_mean: Tensor, cavity_var: Tensor) -> Tensor:
        """The log of the integral over w of prior(w) * Normal(w; cavity_mean, cavity_var)."""

    @abstractmethod
    def unit(self) -> Tensor:
        """The typical size of a non-zero w. Tolerances, floors and caps are relative to it."""


@dataclass(frozen=True)
class Gated(Prior):
    """Zero, or with log-odds `logits` a draw from a slab that the subclass defines."""

    logits: Tensor

    @abstractmethod
    def tilt_slab(self, cavity_mean: Tensor, cavity_var: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log normaliser, mean and variance of the slab times the cavity."""

    @abstractmethod
    def condition(self, cavity_mean: Tensor, cavity_var: Tensor) -> "Gated":
        """The tilted distribution, which is in the same family."""

    @abstractmethod
    def refit(self, cavity_mean: Tensor, cavity_var: Tensor, average: Average) -> "Gated":
        """One step of expectation maximisation on all parameters but the location."""

    def log_odds(self, log_slab: Tensor, cavity_mean: Tensor, cavity_var: Tensor) -> Tensor:
        """The tilted log-odds of the slab."""
        return self.logits + (log_slab - log_normal(cavity_mean, cavity_var))

    def tilt(self, cavity_mean: Tensor, cavity_var: Tensor) -> Tilted:
        log_slab, mean, var = self.tilt_slab(cavity_mean, cavity_var)
        inclusion = self.log_odds(log_slab, cavity_mean, cavity_var).sigmoid()
        variance = inclusion * torch.addcmul(var, 1 - inclusion, abs2(mean))
        return Tilted(inclusion * mean, variance, inclusion)

    def log_normalizer(self, cavity_mean: Tensor, cavity_var: Tensor) -> Tensor:
        slab = logsigmoid(self.logits) + self.tilt_slab(cavity_mean, cavity_var)[0]
        return torch.logaddexp(slab, logsigmoid(-self.logits) + log_normal(cavity_mean, cavity_var))


def multiply_normals(
    loc: Tensor, scale: Tensor, cavity_mean: Tensor, cavity_var: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The log normaliser, mean and variance of Normal(loc, scale^2) times the cavity."""
    total = cavity_var + scale * scale
    shrink = scale * scale / total
    offset = cavity_mean - loc
    return log_normal(offset, total), offset * shrink + loc, shrink * cavity_var


def refit_scale(old: Tensor, weight: Tensor, power: Tensor, average: Average) -> Tensor:
    """The weighted root mean of `power`. It falls back on `old` as the weights vanish."""
    return ((average(weight * power) + RAREST * old * old) / (average(weight) + RAREST)).sqrt()


@dataclass(frozen=True)
class GaussianSlab(Gated):
    """The paper's prior. For complex w the slab is circular, with scale^2 = E|w - loc|^2."""

    loc: Tensor
    scale: Tensor

    def unit(self) -> Tensor:
        return (self.scale * self.scale + abs2(self.loc)).sqrt()

    def tilt_slab(self, cavity_mean: Tensor, cavity_var: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return multiply_normals(self.loc, self.scale, cavity_mean, cavity_var)

    def tilt(self, cavity_mean: Tensor, cavity_var: Tensor) -> Tilted:
        # The general formula with its two log densities merged, as this is the innermost loop.
        slab_var = self.scale * self.scale
        keep, shift = cavity_var / (cavity_var + slab_var), self.loc / slab_var
        var, field, half = keep * slab_var, cavity_mean / cavity_var + shift, half_dof(cavity_mean)
        mean = var * field
        odds = torch.add(add_inner(self.logits, self.loc, shift, -half), keep.log(), alpha=half)
        inclusion = add_inner(odds, field, mean, half).sigmoid_()
        gated = inclusion * mean
        return Tilted(gated, add_inner(inclusion * var, gated, mean - gated, 1), inclusion)

    def condition(self, cavity_mean: Tensor, cavity_var: Tensor) -> "GaussianSlab":
        logits = self.log_odds(self.tilt_slab(cavity_mean, cavity_var)[0], cavity_mean, cavity_var)
        _, loc, var = multiply_normals(self.loc, self.scale, cavity_mean, cavity_var)
        return replace(self, logits=logits, loc=loc, scale=var.sqrt())

    def refit(self, cavity_mean: Tensor, cavity_var: Tensor, average: Average) -> "GaussianSlab":
        log_slab, mean, var = self.tilt_slab(cavity_mean, cavity_var)
        inclusion = self.log_odds(log_slab, cavity_mean, cavity_var).sigmoid()
        scale = refit_scale(self.scale, inclusion, abs2(mean - self.loc) + var, average)
        return replace(self, logits=average(inclusion).logit(RAREST), scale=scale)

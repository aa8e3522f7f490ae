"""Factors made from others: a gate that channels share, and a prior with a likelihood beside it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..linalg.batch import over_runs
from ..linalg.numerics import log_normal
from . import Factor, Likelihood, Prior, Tilted
from .learner import Learner
from .measurements import Contaminated
from .slabs import Gated

# A measurement may say nothing at all, so its site may be this much wider than a prior's.
ROOM = 1e3


@dataclass(frozen=True)
class SharedGate(Factor):
    """Each run of so many signals has one support. Their log-odds add up."""

    slab: Gated
    channels: int

    def _evidence(self, mean: Tensor, var: Tensor) -> tuple[Tensor, Tensor]:
        """(B, N) the log ratio of slab to spike in each channel, and in all together."""
        own = self.slab.tilt_slab(mean, var)[0] - log_normal(mean, var)
        runs = own.unflatten(0, (-1, self.channels))
        return own, runs.sum(1, keepdim=True).expand_as(runs).flatten(0, 1)

    def given_others(self, mean: Tensor, var: Tensor) -> Gated:
        """The prior of each channel, once the others have had their say."""
        own, total = self._evidence(mean, var)
        return replace(self.slab, logits=self.slab.logits + (total - own))

    def tilt(self, cavity_mean: Tensor, cavity_var: Tensor) -> Tilted:
        return self.given_others(cavity_mean, cavity_var).tilt(cavity_mean, cavity_var)

    def log_normalizer(self, cavity_mean: Tensor, cavity_var: Tensor) -> Tensor:
        """Each channel gets an equal part, so that their sum is right."""
        logits = self.slab.logits
        spike = log_normal(cavity_mean, cavity_var)
        slab = self.slab.tilt_slab(cavity_mean, cavity_var)[0]
        on, off = (x.unflatten(0, (-1, self.channels)).sum(1) for x in (slab, spike))
        on, off = (x.repeat_interleave(self.channels, 0) for x in (on, off))
        return torch.logaddexp(logsigmoid(logits) + on, logsigmoid(-logits) + off) / self.channels

    def unit(self) -> Tensor:
        return self.slab.unit()

    def refit(
        self,
        mean: Tensor,
        var: Tensor,
        learner: Learner,
        sane: Tensor | None,
        exact: Tensor | None = None,
    ) -> tuple[Factor, Tensor]:
        slab, moved = self.slab.refit(mean, var, learner, sane, exact, self.given_others(mean, var))
        if learner.rho:  # the channels differ by their starts and by rounding
            slab = replace(slab, logits=over_runs(torch.amax, slab.logits, self.channels))
        return replace(self, slab=slab), moved


@dataclass(frozen=True)
class Lifted(Factor):
    """The factors of the N + M coordinates (w, z), where z = F w.

    The noise and the mask belong to the factor on z (Schniter, Rangan and Fletcher, 2016).
    """

    prior: Prior
    likelihood: Likelihood
    y: Tensor  # (B, M)
    guess: Tensor  # (B, M) a stand-in for y under Gaussian noise
    noise_var: Tensor  # (B or 1, M or 1)
    mask: Tensor  # (B or 1, M)
    power: Tensor  # (B or 1, N) the mean square of each column's entries

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The parts for w and for z."""
        return x[:, : self.power.shape[-1]], x[:, self.power.shape[-1] :]

    def join(self, w: Tensor, z: Tensor) -> Tensor:
        """One vector (w, z) from its two parts, which may broadcast."""
        count = max(len(x) if x.dim() > 1 else 1 for x in (w, z))
        sizes = self.power.shape[-1], self.y.shape[-1]
        return torch.cat([x.expand(count, size) for x, size in zip((w, z), sizes, strict=True)], -1)

    def unit(self) -> Tensor:
        unit = self.prior.unit()
        reach = (self.power * unit * unit).sum(-1, keepdim=True)
        return self.join(unit, reach.where(reach > 0, 1.0).sqrt())

    @property
    def room(self) -> Tensor:
        """(1, N + M) by how much the widest site exceeds that of an ordinary prior."""
        one = self.power.new_ones(1, 1)
        return self.join(one, ROOM * one)

    def tilt(self, cavity_mean: Tensor, cavity_var: Tensor) -> Tilted:
        """On z, the inclusion is the probability of an outlier."""
        w_mean, mean = self.split(cavity_mean)
        w_var, var = self.split(cavity_var)
        total = var + self.noise_var
        x_mean, x_var = self.likelihood.tilt(self.y, mean, total)
        share, hit = var / total, torch.zeros_like(var)
        if isinstance(self.likelihood, Contaminated):
            hit = self.likelihood.distrust(self.y, mean, total) * self.mask
        z_mean = (mean + share * (x_mean - mean)).where(self.mask, mean)
        z_var = (share * (self.noise_var + share * x_var)).where(self.mask, var)
        return Tilted(*map(self.join, self.prior.tilt(w_mean, w_var), (z_mean, z_var, hit)))

    def log_normalizer(self, cavity_mean: Tensor, cavity_var: Tensor) -> Tensor:
        w_mean, mean = self.split(cavity_mean)
        w_var, var = self.split(cavity_var)
        measured = self.likelihood.log_normalizer(self.y, mean, var + self.noise_var)
        return self.join(self.prior.log_normalizer(w_mean, w_var), measured.where(self.mask, 0.0))

    def refit(
        self,
        mean: Tensor,
        var: Tensor,
        learner: Learner,
        sane: Tensor | None,
        exact: Tensor | None = None,
    ) -> tuple[Factor, Tensor]:
        w_mean, mean = self.split(mean)
        w_var, var = self.split(var)
        assert isinstance(self.prior, Factor)
        prior, moved = self.prior.refit(w_mean, w_var, learner, sane)

        def total(x: Tensor) -> Tensor:
            return learner.pool(x.where(self.mask, 0.0).sum(-1, keepdim=True), sane)

        noise_var = self.noise_var
        likelihood = self.likelihood
        var = var + self.noise_var
        if learner.noise:
            # MacKay's (1992) fixed point. Plain EM would crawl where measurements say little.
            x_mean, x_var = likelihood.tilt(self.y, mean, var)
            ratio = total(((x_mean - mean) / var) ** 2) / total((var - x_var) / var**2).clamp_min(0)
            ratio = ratio.nan_to_num(1.0).clamp(2 / 3, 3 / 2)
            # A noise far below the uncertainty of z may shrink for ever, and changes nothing.
            weight = learner.pool((noise_var / var).mean(-1, keepdim=True), sane)
            moved = moved.maximum(torch.maximum(ratio.log(), -ratio.log() * weight))
            noise_var = noise_var * ratio
        if isinstance(likelihood, Contaminated) and any(learner.outliers):
            likelihood, step = likelihood.refit(self.y, mean, var, learner, total)
            moved = moved.maximum(step)
        return replace(self, prior=prior, likelihood=likelihood, noise_var=noise_var), moved


def innermost(prior: Prior) -> Prior:
    """The prior that the user gave."""
    prior = prior.prior if isinstance(prior, Lifted) else prior
    return prior.slab if isinstance(prior, SharedGate) else prior


def slab_of(prior: Prior) -> Gated:
    """The built-in slab inside a prior, which may be lifted or share its gate."""
    prior = innermost(prior)
    assert isinstance(prior, Gated)
    return prior


def with_slab(prior: Prior, slab: Gated) -> Factor:
    """This lifted or shared prior, with another slab inside it."""
    if isinstance(prior, Lifted):
        return replace(prior, prior=with_slab(prior.prior, slab))
    return replace(prior, slab=slab) if isinstance(prior, SharedGate) else slab

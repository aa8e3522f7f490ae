"""Expectation maximisation of the prior and the noise, one step inside each sweep."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..factors import Prior
from ..factors.slabs import GaussianSlab, MixtureSlab
from ..linalg.batch import map_tensors
from ..loop.sweep import Model, Step, marginals
from ..state import Normals

# No learned probability falls below this, so that it can rise again.
RAREST = 1e-6
# A change of the noise variance by this many nats in one sweep counts as a residual of one.
NOISE_DRIFT = 10.0

Slab = GaussianSlab | MixtureSlab


def slab_of(prior: Prior) -> Slab:
    """Only the built-in slabs can be learned."""
    assert isinstance(prior, Slab)
    return prior


def rescaled(prior: Slab, factor: Tensor | float) -> Slab:
    """The prior with a slab that is wider by this factor."""
    return replace(prior, scale=map_tensors(lambda x: x * factor, prior.scale))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Learner:
    """What is learned, and which coordinates and signals share each learned value."""

    rho: bool
    scale: bool
    weights: bool  # of a mixture's components
    noise: bool
    shared: bool
    groups: Tensor | None  # (N,) labels 0, 1, ..., each in use
    measurements: int

    def pool(self, x: Tensor) -> Tensor:
        """Average (..., B, K) over the signals that share their values."""
        return x.mean(-2, keepdim=True) if self.shared else x

    def average(self, x: Tensor) -> Tensor:
        """Average (..., B, N) over the coordinates and signals that share their values."""
        x = self.pool(x)
        if self.groups is None:
            return x.mean(-1, keepdim=True)
        sizes = self.groups.bincount()
        totals = x.new_zeros(*x.shape[:-1], len(sizes)).index_add_(-1, self.groups, x)
        return (totals / sizes).index_select(-1, self.groups)

    def refit(self, prior: Prior, cavity: Normals) -> Slab:
        """One step on the prior. Its rho becomes the mean inclusion, which zeroes dF/drho."""
        prior = slab_of(prior)
        share, power = prior.occupancy(cavity.mean, cavity.var)
        mass = self.average(share)
        if self.rho:
            prior = replace(prior, logits=mass.sum(0).logit(RAREST))
        if self.weights and isinstance(prior, MixtureSlab):
            prior = replace(prior, weights=(mass + RAREST).unbind())
        if self.scale:
            old = torch.stack(prior.scale) if isinstance(prior, MixtureSlab) else prior.scale
            # A component that nothing belongs to keeps its width.
            new = ((self.average(share * power) + RAREST * old * old) / (mass + RAREST)).sqrt()
            if isinstance(prior, MixtureSlab):
                return replace(prior, scale=new.unbind())
            return replace(prior, scale=new[0])
        return prior

    def step(self, model: Model, step: Step) -> tuple[Model, Step]:
        """The next model, and the step with the figures by which to judge progress.

        A moving prior shows in the mismatch of moments. A tiny noise does not, so its own
        movement is added. Signals that share their values are judged, and end, together.
        """
        last, variance = step.last, step.mean_variance
        noise_var, residual = model.noise_var, last.residual
        if self.noise:
            # E|y - F w|^2 under the Gaussian: the mean's misfit, plus a share of the noise for
            # each degree of freedom that the measurements determine.
            gaussian = marginals(last.sites, last.cavity)
            freedom = (gaussian.var / last.cavity.var).expand(gaussian.mean.shape)
            expected = model.form.misfit(gaussian.mean) + freedom.sum(-1, keepdim=True) * noise_var
            noise_var = self.pool(expected / self.measurements)
            noise_var = noise_var.clamp_min(torch.finfo(noise_var.dtype).tiny)
            drift = (noise_var / model.noise_var).log().abs() / NOISE_DRIFT
            residual = torch.maximum(residual, drift)
        if self.shared:
            residual = residual.median().expand_as(residual)
            variance = variance.mean().expand_as(variance)
        following = Model.of(model.form, self.refit(model.prior, last.cavity), noise_var)
        following = replace(following, redistribution=model.redistribution)
        return following, Step(replace(last, residual=residual), step.following, variance)

    def figures(self, model: Model) -> dict[str, Tensor]:
        """The learned values, for a trace."""
        shown = {
            "rho": slab_of(model.prior).logits.sigmoid() if self.rho else None,
            "scale": model.prior.unit() if self.scale else None,
            "noise_std": model.noise_var.sqrt() if self.noise else None,
        }
        return {name: x for name, x in shown.items() if x is not None}

"""Expectation maximisation of the prior and the noise, one step inside each sweep."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .gaussian import Normals
from .priors import Gated, Prior
from .sweep import Model, Step, marginals

# A change of the noise variance by this factor in one sweep counts as a residual of one.
NOISE_DRIFT = 10.0


@dataclass(frozen=True)
class Learner:
    """What is learned, and which coordinates and signals share each learned value."""

    fields: tuple[str, ...]  # of the prior
    noise: bool
    shared: bool
    groups: Tensor | None  # (N,) labels 0, 1, ..., each in use
    measurements: int

    def average(self, x: Tensor) -> Tensor:
        """Average (B, N) within each group, and over the batch if shared."""
        if self.shared:
            x = x.mean(0, keepdim=True)
        if self.groups is None:
            return x.mean(-1, keepdim=True)
        sizes = self.groups.bincount()
        totals = x.new_zeros(len(x), len(sizes)).index_add_(1, self.groups, x)
        return (totals / sizes).index_select(1, self.groups)

    def values(self, prior: Prior) -> tuple[Any, ...]:
        """The learned fields of a prior."""
        return tuple(getattr(prior, name) for name in self.fields)

    def with_values(self, prior: Prior, values: tuple[Any, ...]) -> Gated:
        """The prior with its learned fields replaced."""
        assert isinstance(prior, Gated)
        return replace(prior, **dict(zip(self.fields, values, strict=True)))

    def refit(self, prior: Prior, cavity: Normals) -> Gated:
        """One step on the prior. Its rho becomes the mean inclusion, which zeroes dF/drho."""
        assert isinstance(prior, Gated)
        return self.with_values(
            prior, self.values(prior.refit(cavity.mean, cavity.var, self.average))
        )

    def step(self, model: Model, step: Step) -> tuple[Model, Step]:
        """The next model, and the step with the residual and spread by which to judge progress.

        A moving prior shows in the mismatch of moments. A tiny noise does not, so its own
        movement is added. Signals that share their values are judged, and end, together.
        """
        last, spread = step.last, step.spread
        noise_var, residual = model.noise_var, last.residual
        if self.noise:
            # E|y - F w|^2 under the Gaussian: the mean's misfit, plus a share of the noise for
            # each degree of freedom that the measurements determine.
            gaussian = marginals(last.sites, last.cavity)
            freedom = (
                (gaussian.var / last.cavity.var).expand(gaussian.mean.shape).sum(-1, keepdim=True)
            )
            noise_var = (model.form.misfit(gaussian.mean) + freedom * noise_var) / self.measurements
            if self.shared:
                noise_var = noise_var.mean(0, keepdim=True)
            noise_var = noise_var.clamp_min(torch.finfo(noise_var.dtype).tiny)
            drift = (noise_var / model.noise_var).log().abs() / NOISE_DRIFT
            residual = torch.maximum(residual, drift)
        if self.shared:
            residual, spread = (
                residual.median().expand_as(residual),
                spread.mean().expand_as(spread),
            )
        model = replace(
            Model.of(model.form, self.refit(model.prior, last.cavity), noise_var),
            refund=model.refund,
        )
        return model, Step(replace(last, residual=residual), step.following, spread)

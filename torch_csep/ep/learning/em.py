"""Expectation maximisation of the prior and the noise, one step inside each sweep."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..factors import Prior
from ..factors.composite import SharedGate, innermost, with_innermost
from ..factors.slabs import GaussianSlab, MixtureSlab
from ..gaussian import Direct
from ..linalg.batch import map_tensors
from ..loop.sweep import Model, Step, explains_y, marginals
from ..state import Normals

# No learned probability falls below this, so that it can rise again.
RAREST = 1e-6
# A change of a learned value by this many nats in one sweep counts as a residual of one.
DRIFT = 10.0
# On correlated columns y barely tells a few wide non-zeros from many narrow ones. So where rho and
# the scale are both learned, K expected non-zeros have the prior 1 / (1 + K) to this power.
PARSIMONY = 2.0

Slab = GaussianSlab | MixtureSlab


def slab_of(prior: Prior) -> Slab:
    """Only the built-in slabs can be learned."""
    prior = innermost(prior)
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
    outliers: tuple[bool, bool] = (False, False)  # their share and their scale
    # Whether the prior on rho also judges between starts. On unlike columns a dense signal
    # resembles noise, and it would tip the answer to zero.
    parsimonious: bool = True

    def pool(self, x: Tensor, voice: Tensor | None = None) -> Tensor:
        """Average (..., B, K) over the signals that share their values, or those with a `voice`."""
        if self.shared and voice is not None:
            return x.where(voice, 0.0).sum(-2, keepdim=True) / voice.sum()
        return x.mean(-2, keepdim=True) if self.shared else x

    def majority(self, holds: Tensor) -> Tensor:
        """Whether (B, 1) `holds` for most of the signals that share their values."""
        return self.pool(holds.double()) > 0.5

    def average(self, x: Tensor, voice: Tensor | None = None) -> Tensor:
        """Average (..., B, N) over the coordinates and signals that share their values."""
        x = self.pool(x, voice)
        if self.groups is None:
            return x.mean(-1, keepdim=True)
        sizes = self.groups.bincount()
        totals = x.new_zeros(*x.shape[:-1], len(sizes)).index_add_(-1, self.groups, x)
        return (totals / sizes).index_select(-1, self.groups)

    def total(self, x: Tensor) -> Tensor:
        """Sum (B, 1) over the signals that share their values."""
        return x.sum().expand_as(x) if self.shared else x

    def members(self, size: Sequence[int], like: Tensor) -> Tensor:
        """(1, N or 1) how many of the B x N coordinates share each learned value."""
        each = like.new_full((1, 1), size[1])
        if self.groups is not None:
            each = self.groups.bincount()[self.groups][None].to(each.dtype)
        return each * size[0] if self.shared else each

    def penalty(self, prior: Slab, size: Sequence[int]) -> Tensor:
        """(B or 1, 1) each signal's part of -log p(rho), up to a constant."""
        members = self.members(size, prior.logits)
        each = (
            self.parsimonious
            * self._parsimony
            * (members * prior.logits.sigmoid()).log1p()
            / members
        )
        return size[1] * each.mean(-1, keepdim=True)

    @cached_property
    def _parsimony(self) -> float:
        """Groups share it, or each would pull as hard as the whole."""
        groups = 1 if self.groups is None else int(self.groups.max()) + 1
        return PARSIMONY / groups if self.rho and self.scale else 0.0

    def refit(
        self, prior: Prior, cavity: Normals, voice: Tensor | None, exact: Tensor | None = None
    ) -> Slab:
        """One step on the prior. An `exact` support is known, and rho then needs no prior."""
        gate = (
            prior.given_others(cavity.mean, cavity.var)
            if isinstance(prior, SharedGate)
            else slab_of(prior)
        )
        prior, (share, power) = slab_of(prior), gate.occupancy(cavity.mean, cavity.var)
        mass = self.average(share, voice)
        if self.rho:
            rho, members = mass.sum(0), self.members(cavity.mean.shape, mass)
            pull = self._parsimony * (1 - rho) / (1 + members * prior.logits.sigmoid())
            pull = pull if exact is None else pull * ~exact
            prior = replace(prior, logits=(rho / (1 + pull)).logit(RAREST))
        if self.weights and isinstance(prior, MixtureSlab):
            prior = replace(prior, weights=(mass + RAREST).unbind())
        if self.scale:
            old = torch.stack(prior.scale) if isinstance(prior, MixtureSlab) else prior.scale
            # The widths keep their ratios, and a component that nothing belongs to keeps its own.
            growth = (self.average(power / (old * old), voice) + RAREST) / (mass + RAREST)
            new = old * growth.sqrt()
            if isinstance(prior, MixtureSlab):
                return replace(prior, scale=new.unbind())
            return replace(prior, scale=new[0])
        return prior

    def drift(self, old: Slab, new: Slab, size: Sequence[int]) -> Tensor:
        """(B or 1, 1) how far a step has moved the prior, in nats."""
        count, before = (self.members(size, x.logits) * x.logits.sigmoid() for x in (new, old))
        moved = (count - before).abs() + count * (new.unit() / old.unit()).log().abs()
        return (moved / (1 + count)).mean(-1, keepdim=True)

    def step(self, model: Model, step: Step) -> tuple[Model, Step]:
        """The next model, and the step with the figures by which to judge progress.

        The movement of the values counts as a residual too. Signals that share their values are
        judged, and end, together, and one that has diverged has no say in them.
        """
        last, variance, old = step.last, step.mean_variance, slab_of(model.prior)
        noise_var, residual, voice = model.noise_var, last.residual, None
        if self.shared:
            voice = explains_y(model, model.prior.tilt(last.cavity.mean, last.cavity.var).mean)
            residual, variance = residual.nanmedian().view(1, 1), self.pool(variance, voice)
        prior = self.refit(model.prior, last.cavity, voice)
        drift = self.drift(old, prior, last.cavity.mean.shape)
        if self.noise:
            assert isinstance(model.form, Direct)
            # E|y - F w|^2 under the Gaussian: the mean's misfit, plus a share of the noise for
            # each degree of freedom that the measurements determine.
            gaussian = marginals(last.sites, last.cavity)
            freedom = (gaussian.var / last.cavity.var).expand(gaussian.mean.shape)
            expected = model.form.misfit(gaussian.mean) + freedom.sum(-1, keepdim=True) * noise_var
            noise_var = self.pool(expected, voice) / self.pool(model.form.count, voice).clamp_min(1)
            noise_var = noise_var.clamp_min(torch.finfo(noise_var.dtype).tiny)
            drift = torch.maximum(drift, (noise_var / model.noise_var).log().abs())
        judged = torch.maximum(residual, self.pool(drift) / DRIFT).expand_as(last.residual)
        following = Model.of(model.form, with_innermost(model.prior, prior), noise_var)
        following = replace(following, redistribution=model.redistribution)
        return following, Step(last, step.following, variance.expand_as(judged), judged)

    def figures(self, model: Model) -> dict[str, Tensor]:
        """The learned values, for a trace."""
        shown = {
            "rho": slab_of(model.prior).logits.sigmoid() if self.rho else None,
            "scale": slab_of(model.prior).unit() if self.scale else None,
            "noise_std": model.noise_var.sqrt() if self.noise else None,
        }
        return {name: x for name, x in shown.items() if x is not None}

"""A prior on a few given values."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.numerics import abs2, half_dof, log_normal
from . import Prior, Tilted


@dataclass(frozen=True)
class Points(Prior):
    """Each field holds one tensor for each value."""

    values: tuple[Tensor, ...]
    weights: tuple[Tensor, ...]  # in any normalisation

    def _stacked(self, *others: Tensor) -> tuple[Tensor, Tensor]:
        """(K, ...) the values and their log probabilities."""
        values, weights = (
            torch.stack(torch.broadcast_tensors(*x, *others)[: len(x)])
            for x in (self.values, self.weights)
        )
        possible = weights > 0
        log_weights = weights.where(possible, 1.0).log() - weights.sum(0).log()
        return values, log_weights.masked_fill(~possible, -torch.inf)

    def unit(self) -> Tensor:
        size = torch.stack(torch.broadcast_tensors(*self.values)).abs().amax(0)
        return size.where(size > 0, 1.0)

    def tilt(self, cavity_mean: Tensor, cavity_var: Tensor) -> Tilted:
        values, log_weights = self._stacked(cavity_mean, cavity_var)
        distance = abs2(values - cavity_mean) / cavity_var
        share = (log_weights - half_dof(cavity_mean) * distance).softmax(0)
        mean = (share * values).sum(0)
        return Tilted(
            mean.to(cavity_mean.dtype),
            (share * abs2(values - mean)).sum(0),
            (share * (values != 0)).sum(0),
        )

    def log_normalizer(self, cavity_mean: Tensor, cavity_var: Tensor) -> Tensor:
        values, log_weights = self._stacked(cavity_mean, cavity_var)
        return (log_weights + log_normal(values - cavity_mean, cavity_var)).logsumexp(0)

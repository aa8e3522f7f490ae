"""A prior on a few given values."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import ep
from .._input.checks import ArrayLike, as_tensor, broadcast_shapes, require, require_finite


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Discrete(ep.Points):
    """Each coordinate takes one of a few values, as in group testing and symbol detection.

    Args:
        values: (..., K) the values. The leading dimensions broadcast to (..., N).
        probs: (..., K) their probabilities, equal by default. They are normalised.

    Examples:
        >>> F, _, w = csep.problems.draw(40, 100, rho=0.1)
        >>> bits = (w != 0).double()
        >>> post = csep.solve(F, F @ bits, csep.Discrete([0, 1], [0.9, 0.1]), noise_std=0.05)
        >>> torch.equal(post.mean.round(), bits)
        True
    """

    def __init__(self, values: ArrayLike, probs: ArrayLike | None = None) -> None:
        values = as_tensor("values", values)
        values = values if values.is_floating_point() or values.is_complex() else values.double()
        if not values.dim() or not values.shape[-1]:
            raise ValueError("values must list the values in its last dimension, such as [0, 1].")
        probs = (
            values.real.new_ones(values.shape[-1]) if probs is None else as_tensor("probs", probs)
        )
        if probs.shape[-1:] != values.shape[-1:]:
            raise ValueError(
                f"There are {values.shape[-1]} values, but probs has shape {tuple(probs.shape)}."
            )
        broadcast_shapes(values.shape, probs.shape)
        require_finite("values", values)
        require_finite("probs", probs)
        require(
            "probs",
            probs,
            (probs >= 0) & (probs.sum(-1, keepdim=True) > 0),
            "non-negative and not all zero",
        )
        vars(self).update(values=values.unbind(-1), weights=(probs + 0.0).unbind(-1))

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw values of shape `sample_shape` and then that of the parameters."""
        values, log_weights = self._stacked(*self.values, *self.weights)
        index = torch.distributions.Categorical(logits=log_weights.movedim(0, -1)).sample(
            sample_shape
        )
        return values.movedim(0, -1).expand(*index.shape, -1).gather(-1, index[..., None])[..., 0]

    def __repr__(self) -> str:
        return f"Discrete({len(self.values)} values)"

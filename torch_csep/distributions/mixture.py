"""The spike with a slab that is a mixture of Normals."""

from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import Categorical, constraints

from .. import ep
from .._input.checks import ArrayLike, as_tensor
from .gated import GatedDistribution
from .spike_and_slab import SpikeAndSlab


class MixtureSpikeAndSlab(GatedDistribution):
    """Zero with probability `1 - rho`, or else one of K Normals.

    Components of very different widths suit signals that are only roughly sparse, such as
    wavelet and DCT coefficients.

    Args:
        rho: The probability of a non-zero.
        scale: (..., K) the standard deviation of each component, in the units of w.
        weights: (..., K) positive weights of the components, equal by default. They are normalised.
        loc: (..., K) the mean of each component. If complex, the components are circular.
        logits: The log-odds of a non-zero, in place of `rho`.
        validate_args: Whether to check the parameters now, and the values in `log_prob`.

    Examples:
        >>> csep.MixtureSpikeAndSlab(rho=0.5, scale=[1.0, 3.0], weights=[0.75, 0.25]).variance
        tensor(1.5000)
    """

    arg_constraints: ClassVar = SpikeAndSlab.arg_constraints | {"weights": constraints.positive}
    _per_component = ("scale", "weights", "loc")
    _engine_type = ep.MixtureSlab

    def __init__(
        self,
        rho: ArrayLike | None = None,
        scale: ArrayLike | None = None,
        weights: ArrayLike = 1.0,
        loc: ArrayLike = 0.0,
        *,
        logits: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if scale is None or not as_tensor("scale", scale).dim():
            raise ValueError(
                "A mixture needs one scale for each component, such as scale=[0.1, 1.0]."
            )
        count = as_tensor("scale", scale).shape[-1]
        slab = {"scale": scale}
        for name, value in (("weights", weights), ("loc", loc)):
            shape = as_tensor(name, value).shape
            if shape and shape[-1] != count:
                raise ValueError(f"scale has {count} components, but {name} has {shape[-1]}.")
            slab[name] = (
                value
                if shape
                else value.expand(count)
                if isinstance(value, Tensor)
                else [value] * count
            )
        super().__init__(rho, logits, slab, validate_args)

    @property
    def weights(self) -> Tensor:
        """The probability of each component given a non-zero, of shape `batch_shape + (K,)`."""
        weights = self._parameter("weights")
        return weights / weights.sum(-1, keepdim=True)

    def _sample_slab(self, shape: torch.Size) -> Tensor:
        draws = self.loc + self.scale * torch.randn_like(self.loc.expand(*shape, -1))
        component = Categorical(self.weights.expand(*shape, -1), validate_args=False).sample()
        return draws.gather(-1, component[..., None])[..., 0]

    def _log_slab(self, value: Tensor) -> Tensor:
        return (
            self.weights.log() + ep.log_normal(value[..., None] - self.loc, self.scale**2)
        ).logsumexp(-1)

    def _slab_moments(self) -> tuple[Tensor, Tensor]:
        mean = (self.weights * self.loc).sum(-1)
        return mean, (self.weights * (self.scale**2 + ep.abs2(self.loc - mean[..., None]))).sum(-1)

"""The spike with a non-negative slab."""

import math
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from .. import ep
from .._input.checks import ArrayLike
from .gated import GatedDistribution, SpikeSupport
from .spike_and_slab import SpikeAndSlab

# Below this loc / scale the slab's mass underflows, and it is exponential to within 0.1%.
EXPONENTIAL_TAIL = -30.0


class NonNegativeSpikeAndSlab(GatedDistribution):
    """Zero with probability `1 - rho`, or else Normal(`loc`, `scale`) cut off below zero.

    The arguments are those of `SpikeAndSlab`. With `loc=0` the slab is half-normal, and `scale`
    is the root mean square of a non-zero. The signal is real.

    Examples:
        >>> bool((csep.NonNegativeSpikeAndSlab(rho=0.5).sample((100,)) >= 0).all())
        True
    """

    arg_constraints: ClassVar = SpikeAndSlab.arg_constraints
    support = SpikeSupport(constraints.nonnegative)
    _engine_type = ep.NonNegativeSlab

    def __init__(
        self,
        rho: ArrayLike | None = None,
        scale: ArrayLike = 1.0,
        loc: ArrayLike = 0.0,
        *,
        logits: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(rho, logits, {"scale": scale, "loc": loc}, validate_args)
        if self._given["loc"].is_complex():
            raise TypeError("loc must be real for a non-negative slab, but it is complex.")

    def _sample_slab(self, shape: torch.Size) -> Tensor:
        z = (self.loc / self.scale).double().expand(shape)
        uniform = 1 - torch.rand_like(z)
        inverted = z - torch.special.ndtri(uniform * torch.special.log_ndtr(z).exp())
        standard = torch.where(z < EXPONENTIAL_TAIL, uniform.log() / z, inverted)
        return self.scale * standard.clamp_min(0).to(self._dtype)

    def _log_slab(self, value: Tensor) -> Tensor:
        log_mass = torch.special.log_ndtr(self.loc / self.scale)
        density: Tensor = ep.log_normal(value - self.loc, self.scale**2) - log_mass
        return density.masked_fill(value < 0, -math.inf)

    def _slab_moments(self) -> tuple[Tensor, Tensor]:
        return ep.positive_part(self.loc, self.scale**2)[1:]

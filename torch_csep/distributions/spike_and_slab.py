"""The spike with a Gaussian slab."""

import math
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints, register_kl
from torch.nn.functional import logsigmoid

from .. import ep
from .._input.checks import ArrayLike
from .gated import GatedDistribution


class SpikeAndSlab(GatedDistribution):
    """Zero with probability `1 - rho`, or else Normal(`loc`, `scale`).

    The point at zero is the spike, and the Normal is the slab.

    The parameters broadcast to `batch_shape`. As a prior they broadcast to (..., N).

    Args:
        rho: The probability of a non-zero, from 0 to 1.
        scale: The slab's standard deviation, in the units of w.
        loc: The slab's mean. If it is complex, the slab is circular with E|w - loc|^2 = scale^2.
        logits: The log-odds of a non-zero, in place of `rho`.
        validate_args: Whether to check the parameters now, and the values in `log_prob`.

    Examples:
        >>> prior = csep.SpikeAndSlab(rho=0.25, scale=2.0)
        >>> prior.variance, prior.sample((3,)).shape
        (tensor(1.), torch.Size([3]))
    """

    arg_constraints: ClassVar = {
        "rho": constraints.unit_interval,
        "logits": constraints.real,
        "loc": constraints.real,
        "scale": constraints.positive,
    }
    _engine_type = ep.GaussianSlab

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

    def cdf(self, value: Tensor) -> Tensor:
        """P(w <= value), which jumps by 1 - rho at zero."""
        if self.loc.is_complex():
            raise NotImplementedError("A complex distribution has no cdf.")
        if self._validate_args:
            self._validate_sample(value)
        here = self._beside(value)
        slab = torch.special.ndtr((value - here.loc) / here.scale)
        return here.rho * slab + (-here.logits).sigmoid() * (value >= 0)

    def entropy(self) -> Tensor:
        """-E[log_prob(w)] in nats: the entropy of the gate, plus rho times that of the slab."""
        half, logits = ep.half_dof(self.loc), self.logits
        slab = half * (self.scale**2 * (math.pi * math.e / half)).log()
        return _weighted(logits, slab - logsigmoid(logits)) - _weighted(
            -logits, logsigmoid(-logits)
        )

    def _sample_slab(self, shape: torch.Size) -> Tensor:
        return self.loc + self.scale * torch.randn_like(self.loc.expand(shape))

    def _log_slab(self, value: Tensor) -> Tensor:
        if value.is_complex() and not self.loc.is_complex():
            raise TypeError(
                "The value is complex but the slab is real. Give it a complex loc, such as 0j."
            )
        return (
            ep.log_normal((value - self.loc) / self.scale, torch.ones_like(self.scale))
            - 2 * ep.half_dof(self.loc) * self.scale.log()
        )

    def _slab_moments(self) -> tuple[Tensor, Tensor]:
        return self.loc, self.scale**2


def _weighted(logits: Tensor, term: Tensor) -> Tensor:
    """sigmoid(logits) * term, where an impossible event adds nothing, whatever its term."""
    possible = logits > -math.inf
    finite = term.where(possible & (term < math.inf), 0.0)
    return (logits.sigmoid() * finite).masked_fill(possible & (term == math.inf), math.inf)


@register_kl(SpikeAndSlab, SpikeAndSlab)
def _kl(q: SpikeAndSlab, p: SpikeAndSlab) -> Tensor:
    if q.loc.is_complex() != p.loc.is_complex():
        raise TypeError("The KL divergence needs two real or two complex distributions.")
    ratio = q.scale / p.scale
    slab = ep.half_dof(q.loc) * (
        ratio**2 + ep.abs2((q.loc - p.loc) / p.scale) - 1 - 2 * ratio.log()
    )
    on = logsigmoid(q.logits) - logsigmoid(p.logits) + slab
    off = logsigmoid(-q.logits) - logsigmoid(-p.logits)
    return _weighted(q.logits, on) + _weighted(-q.logits, off)

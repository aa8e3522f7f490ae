"""Measurements that are not simply x = F w + noise. Pass one as `likelihood=`.

The Gaussian noise of `noise_std` acts first, and may be zero.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from . import ep
from ._input.checks import ArrayLike, as_tensor, require, require_finite
from .ep import Likelihood

__all__ = ["Clipped", "Likelihood", "Outliers", "Quantized", "Sign"]

# A value counts as clipped within this share of the limit, which covers float32's rounding.
AT_LIMIT = 2.5e-7
# The largest code of a signed sample of 8 bits or more is within this share of full scale.
LAST_CODE = 0.01


class _BuiltIn(Likelihood):
    """It hands the engine a simpler likelihood, which has a value for each measurement."""

    _rule: ClassVar[str]  # what y must be
    _constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # under which a layer learns

    def __post_init__(self) -> None:
        given = {name: as_tensor(name, x) for name, x in vars(self).items() if x is not None}
        vars(self).update({k: x if x.is_floating_point() else x.double() for k, x in given.items()})
        self._check()

    def _check(self) -> None:
        """Refuse parameters that are out of range."""

    @abstractmethod
    def _for(self, y: Tensor) -> Likelihood: ...

    def tilt(self, y: Tensor, mean: Tensor, var: Tensor) -> tuple[Tensor, Tensor]:
        return self._for(y).tilt(y, mean, var)

    def log_normalizer(self, y: Tensor, mean: Tensor, var: Tensor) -> Tensor:
        return self._for(y).log_normalizer(y, mean, var)


@dataclass(frozen=True, eq=False)
class Sign(_BuiltIn):
    """y is +1 or -1, the sign of x. Only the ratio of w to the noise can be known.

    Examples:
        >>> F, x, w = csep.problems.draw(300, 50, rho=0.1)
        >>> sign = csep.likelihoods.Sign()
        >>> post = csep.solve(F, x.sign(), csep.SpikeAndSlab(0.1), likelihood=sign)
        >>> bool(torch.cosine_similarity(post.mean, w, 0) > 0.99)
        True
    """

    _rule = "+1 or -1 under Sign (for labels 0 and 1, pass 2 * y - 1)"

    def _for(self, y: Tensor) -> Likelihood:
        zero = torch.zeros_like(y)
        return ep.Interval(zero.where(y > 0, -torch.inf), zero.where(y <= 0, torch.inf))

    def possible(self, y: Tensor) -> Tensor:
        return y.abs() == 1

    def sample(self, x: Tensor) -> Tensor:
        return torch.ones_like(x).where(x > 0, -1.0)


@dataclass(frozen=True, eq=False)
class Quantized(_BuiltIn):
    """y is `torch.bucketize(x, edges)`: the number of edges below x.

    Args:
        edges: (K,) increasing thresholds, in the units of F w.

    Examples:
        >>> csep.likelihoods.Quantized([-1, 0, 1]).sample(torch.tensor([-3.0, 0.5]))
        tensor([0, 2])
    """

    edges: ArrayLike

    _rule = "a whole number from 0 to len(edges) under Quantized"

    def _check(self) -> None:
        if self.edges.dim() != 1 or not len(self.edges):
            raise ValueError(
                f"edges must be (K,) with K >= 1, but it has shape {tuple(self.edges.shape)}."
            )
        require_finite("edges", self.edges)
        require(
            "edges",
            self.edges,
            self.edges.diff(prepend=self.edges[:1] - torch.inf) > 0,
            "increasing",
        )

    def _for(self, y: Tensor) -> Likelihood:
        end = y.new_full((1,), torch.inf)
        edges = torch.cat([-end, self.edges.to(y), end])
        return ep.Interval(edges[y.long()], edges[y.long() + 1])

    def possible(self, y: Tensor) -> Tensor:
        return (y >= 0) & (y <= len(self.edges)) & (y == y.round())

    def guess(self, y: Tensor) -> Tensor:
        edges = self.edges.to(y)
        step = edges.diff().mean() if len(edges) > 1 else edges.abs().sum() + (edges == 0)
        edges = torch.cat([edges[:1] - step, edges, edges[-1:] + step])
        return (edges[y.long()] + edges[y.long() + 1]) / 2

    def sample(self, x: Tensor) -> Tensor:
        return torch.bucketize(x.contiguous(), self.edges.to(x))


@dataclass(frozen=True, eq=False)
class Clipped(_BuiltIn):
    """y is `x.clamp(low, high)`. A value at a limit only says that x was beyond it.

    A value is at a limit if it is within the rounding of y's dtype. So are a signal's extreme
    values, if they repeat and are within 1% of it, as when integer samples saturate.

    Args:
        low: The lower limit. It broadcasts to (..., M), and may be infinite.
        high: The upper one.

    Examples:
        >>> csep.likelihoods.Clipped(high=1).sample(torch.tensor([-3.0, 3.0]))
        tensor([-3.,  1.])
    """

    low: ArrayLike = -torch.inf
    high: ArrayLike = torch.inf

    _rule = "between low and high under Clipped"

    def _check(self) -> None:
        low, high = torch.broadcast_tensors(self.low, self.high.to(self.low.device))
        require("low", low, low < high, "below high")

    def _limits(self, y: Tensor, sign: int) -> tuple[Tensor, Tensor]:
        """The limits, moved inwards or outwards by their rounding."""
        low = self.low.detach().to(y)
        high = self.high.detach().to(y)
        return low * (1 + sign * AT_LIMIT * low.sign()), high * (1 - sign * AT_LIMIT * high.sign())

    def _snapped(self, y: Tensor, seen: Tensor, rounding: float) -> Tensor:
        """y, with the values that stand for a limit set to it.

        Those are within its rounding, or else pile up at the largest code just short of it.
        """
        for limit, sign in ((self.low, -1), (self.high, 1)):
            limit = limit.detach().to(y)
            gap = (sign * (limit - y.detach()) / limit.abs()).where(seen, torch.inf)
            nearest = gap == gap.nan_to_num(torch.inf).amin(-1, keepdim=True)
            piled = nearest & (nearest.sum(-1, keepdim=True) > 1) & (gap > 0) & (gap < LAST_CODE)
            y = limit.where(piled | (gap.abs() <= rounding), y)
        return y

    def _for(self, y: Tensor) -> Likelihood:
        low, high = self._limits(y, 1)
        below, above = y <= low, y >= high
        value = self.low.to(y).where(below, self.high.to(y).where(above, y))
        return ep.Interval(value.where(~below, -torch.inf), value.where(~above, torch.inf))

    def possible(self, y: Tensor) -> Tensor:
        low, high = self._limits(y, -1)
        return (y >= low) & (y <= high)

    def sample(self, x: Tensor) -> Tensor:
        return x.clamp(self.low.to(x), self.high.to(x))


@dataclass(frozen=True, eq=False)
class Outliers(_BuiltIn):
    """y is x, but a few measurements have a large Normal error added.

    `Posterior.outliers` gives the probability that each one has. `fit` learns what is None.

    Args:
        share: The probability of such an error. It broadcasts to (..., M).
        scale: The error's standard deviation, in the units of y.

    Examples:
        >>> F, y, w = csep.problems.draw(40, 80, rho=0.1, noise_std=0.02)
        >>> y[7] = 10
        >>> int(csep.fit(F, y, likelihood=csep.likelihoods.Outliers()).outliers.argmax())
        7
    """

    share: ArrayLike | None = None
    scale: ArrayLike | None = None

    _rule = "a number"
    _constraints: ClassVar = {"share": constraints.unit_interval, "scale": constraints.positive}

    def _check(self) -> None:
        if self.share is not None:
            require(
                "share", self.share, (self.share >= 0) & (self.share < 1), "at least 0 and below 1"
            )
        if self.scale is not None:
            require(
                "scale", self.scale, (self.scale > 0) & self.scale.isfinite(), "finite and positive"
            )

    def _for(self, y: Tensor) -> ep.Contaminated:
        if self.share is None or self.scale is None:
            raise ValueError("Give Outliers its share and scale, or let torch_csep.fit learn them.")
        return ep.Contaminated(self.share.to(y), self.scale.to(y))

    def _started(self, y: Tensor, shared: bool) -> "Outliers":
        """With values from which to learn. y is zero where it is missing."""
        size = y.abs().amax(-1, keepdim=True) / 2
        size = size.mean() if shared and size.numel() else size
        scale = size.where(size > 0, 1.0) if self.scale is None else self.scale
        return replace(self, share=0.05 if self.share is None else self.share, scale=scale)

    def guess(self, y: Tensor) -> Tensor:
        """y, with its far values pulled in."""
        centre = ep.median(y)
        reach = 4 * ep.median((y - centre).abs())
        return y.clamp(centre - reach, centre + reach).where(reach > 0, y)

    def sample(self, x: Tensor) -> Tensor:
        errors = self._for(x)
        return x + (torch.rand_like(x) < errors.share) * errors.scale * torch.randn_like(x)

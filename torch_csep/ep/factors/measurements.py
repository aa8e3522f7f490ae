"""The likelihoods that the built-in ones come down to: none, an interval, and gross errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.numerics import log_normal
from . import Likelihood
from .learner import RAREST, Learner
from .slabs import positive_part

# An interval is narrow if the log density changes by less than this across it. A series is then
# more accurate than the difference of two tails.
NARROW = 1e-2


@dataclass(frozen=True)
class Unchanged(Likelihood):
    """y is x itself. With it, a mask and the noise of each entry become a factor on z."""

    def tilt(self, y: Tensor, mean: Tensor, var: Tensor) -> tuple[Tensor, Tensor]:
        return y, var.new_zeros(())

    def log_normalizer(self, y: Tensor, mean: Tensor, var: Tensor) -> Tensor:
        return log_normal(y - mean, var)


@dataclass(frozen=True)
class Interval(Likelihood):
    """x lies between `low` and `high`, one of which may be infinite. If they meet, x is known."""

    low: Tensor
    high: Tensor

    @property
    def is_scale_free(self) -> bool:
        """Whether it tells no more than signs."""
        return all(bool(((x == 0) | x.isinf()).all()) for x in (self.low, self.high))

    def moments(self, mean: Tensor, var: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log normaliser, mean and variance of Normal(mean, var) cut to the interval."""
        dtype, std = mean.dtype, var.double().sqrt()
        # Turn the axis so that the interval starts at its end nearer to the mean.
        turned = self.low + self.high < 2 * mean
        near = self.high.where(turned, self.low)
        far = self.low.where(turned, self.high)
        sign, bounded = 1 - 2 * turned.double(), far.isfinite()
        start = sign * (near.double() - mean) / std
        width = sign * (far.where(bounded, near).double() - near) / std
        narrow = bounded & (width * (1 + start.abs()) < NARROW)

        # The tail beyond the near end, less the share of it that lies beyond the far end.
        one = torch.ones_like(start)
        span = width.where(bounded & ~narrow, 1.0)
        log_mass, first, second = positive_part(-start, one)
        if (bounded & ~narrow).any():
            log_rest, rest_first, rest_second = positive_part(-start - span, one)
            share = (log_rest - log_mass).exp() * (bounded & ~narrow)
            gap = rest_first + span - first
            odds = share / (1 - share)
            second = second + odds * (second - rest_second - gap * gap / (1 - share))
            log_mass = log_mass + (-share).log1p()
            first = first - odds * gap

        middle, spread = start + width / 2, width * width / 12
        size = width.where(width > 0, 1 / std).log() - math.log(2 * math.pi) / 2
        log_mass = (size + ((middle * middle - 1) * spread - middle * middle) / 2).where(
            narrow, log_mass
        )
        first = (width / 2 - middle * spread).where(narrow, first)
        second = spread.where(narrow, second)
        return log_mass.to(dtype), (near + sign * std * first).to(dtype), (var * second).to(dtype)

    def tilt(self, y: Tensor, mean: Tensor, var: Tensor) -> tuple[Tensor, Tensor]:
        return self.moments(mean, var)[1:]

    def log_normalizer(self, y: Tensor, mean: Tensor, var: Tensor) -> Tensor:
        return self.moments(mean, var)[0]


@dataclass(frozen=True)
class Contaminated(Likelihood):
    """y is x, but with probability `share` it has a Normal error of this `scale` added."""

    share: Tensor
    scale: Tensor

    def _branches(self, y: Tensor, mean: Tensor, var: Tensor) -> tuple[Tensor, Tensor]:
        hit = self.share.log() + log_normal(y - mean, var + self.scale**2)
        return hit, (-self.share).log1p() + log_normal(y - mean, var)

    def distrust(self, y: Tensor, mean: Tensor, var: Tensor) -> Tensor:
        """The tilted probability of an error."""
        return torch.sub(*self._branches(y, mean, var)).sigmoid()

    def errors(self, y: Tensor, mean: Tensor, var: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The probability that y is an outlier, and the mean and variance of y - x if it is."""
        shrink = self.scale**2 / (var + self.scale**2)
        return self.distrust(y, mean, var), shrink * (y - mean), shrink * var

    def refit(
        self,
        y: Tensor,
        mean: Tensor,
        var: Tensor,
        learner: Learner,
        total: Callable[[Tensor], Tensor],
    ) -> tuple["Contaminated", Tensor]:
        """One EM step, and how far it moved. `total` sums over what shares the values."""
        hit, error, spread = self.errors(y, mean, var)
        share = self.share
        scale = self.scale
        count = total(hit)
        size = total(torch.ones_like(hit)).clamp_min(1)
        if learner.outliers[0]:  # near one half, the outliers would be the noise
            share = (count / size).clamp(RAREST, 0.45)
        if learner.outliers[1]:
            power = total(hit * (error * error + spread)) + RAREST * scale**2
            scale = (power / (count + RAREST)).sqrt()
        moved = ((share - self.share).abs() / (share + 1 / size)).amax(-1, keepdim=True)
        return Contaminated(share, scale), moved

    def tilt(self, y: Tensor, mean: Tensor, var: Tensor) -> tuple[Tensor, Tensor]:
        hit, error, spread = self.errors(y, mean, var)
        return y - hit * error, hit * (spread + (1 - hit) * error * error)

    def log_normalizer(self, y: Tensor, mean: Tensor, var: Tensor) -> Tensor:
        return torch.logaddexp(*self._branches(y, mean, var))

"""The Gaussian step for one picture: the measurements, times a site that is the same everywhere."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from .. import ep

# So many random pictures measure the Fourier diagonal of F'F, and the variance of each pixel.
PROBES = 8
# Small pictures need more of them, to make up so many pixels.
PROBE_PIXELS = 4096
# F does not see a flat picture that it weakens by this factor, in power, against a random one.
FAINTEST_LEVEL = 1e-6
LONGEST_PERIOD = 8


@dataclass(frozen=True)
class Site:
    """exp(h'x - x'Sx / 2) on (C, H, W) real pixels. S is diagonal in Fourier space."""

    precision: Tensor  # (C, H, W // 2 + 1) S
    field: Tensor  # (C, H, W) h


@dataclass(frozen=True)
class Update:
    """What a prior makes of one Gaussian step."""

    site: Site
    variance: float  # the mean over the pixels
    freedom: float  # how many numbers the measurements determine


def filtered(x: Tensor, gain: Tensor) -> Tensor:
    """Each frequency of x times its gain."""
    return irfft2(rfft2(x) * gain, x.shape[-2:])


def cosines(size: int, like: Tensor) -> Tensor:
    """The orthonormal matrix of the discrete cosine transform."""
    steps = torch.arange(size, dtype=like.dtype, device=like.device)
    waves = (math.pi / size * steps[:, None] * (steps + 0.5)).cos()
    return waves / waves.norm(dim=-1, keepdim=True)


def blurred(x: Tensor, side: int) -> Tensor:
    """The mean over a square around each pixel."""
    for dim in (-1, -2):
        x = torch.stack([x.roll(k - side // 2, dim) for k in range(side)]).mean(0)
    return x


@dataclass(frozen=True)
class Measurements:
    """A real linear map from (..., C, H, W) pixels to (..., M) numbers with white noise."""

    times: Callable[[Tensor], Tensor]
    adjoint_times: Callable[[Tensor], Tensor]
    count: int  # of the measurements that are not missing
    like: Tensor  # (C, H, W)

    def gram(self, x: Tensor) -> Tensor:
        """F'F x."""
        return self.adjoint_times(self.times(x))

    @cached_property
    def probes(self) -> Tensor:
        """Pictures in which every frequency has a modulus of one and a random phase."""
        count = PROBES * min(4, -(-PROBE_PIXELS // self.like[0].numel()))
        phases = rfft2(ep.probes(self.like, count, *self.like.shape)).sgn()
        return irfft2(phases, self.like.shape[-2:], norm="ortho")

    @cached_property
    def _gains(self) -> tuple[Tensor, Tensor]:
        each = torch.stack([along(x, self.gram(x)) for x in self.probes])
        return each.mean(0), each.var(0)

    @cached_property
    def mixing(self) -> float:
        """The typical gain of F'F from other frequencies, which no filter can undo."""
        return float(self._gains[1].sqrt().mean())

    @cached_property
    def unseen(self) -> Tensor | None:
        """(C, H, W) the pixels that F hardly sees, if there are any."""
        noise = ep.probes(self.like, 4, len(self.times(self.like)))
        power = sum((self.adjoint_times(x) ** 2 for x in noise), torch.zeros_like(self.like))
        faint = power < 1e-4 * power.mean()
        return faint if faint.any() else None

    @cached_property
    def scrambles(self) -> bool:
        """Whether F favours no pixel and no frequency, and has too few rows to show the noise."""
        a, b = (x * self.gram(x) for x in self.probes[:2].sign())
        flat = self.diagonal.std() < 0.3 * self.diagonal.mean()
        return bool(flat and (a - b).std() > 0.1 * a.mean()) and self.count < self.like.numel()

    @cached_property
    def is_periodic(self) -> bool:
        """Whether F treats the pixels of a coarser grid alike, but not all, as in downsampling."""
        x = self.probes[0]
        image = self.gram(x)

        def change(shift: int) -> Tensor:
            moved = self.gram(x.roll((shift, shift), (-2, -1))).roll((-shift, -shift), (-2, -1))
            return (moved - image).square().sum() / image.square().sum()

        first = change(1)
        periods = range(2, min(LONGEST_PERIOD, *(side // 2 for side in x.shape[1:])) + 1)
        return bool(first > 0.1) and any(change(period) < first / 2 for period in periods)

    @cached_property
    def blind(self) -> Tensor:
        """(C, 1, 1) the channels whose mean level F does not see. Rounding would make it wander."""
        flat = torch.diag(torch.ones_like(self.like[:, 0, 0]))[..., None, None]
        power = self.times(flat.expand(-1, *self.like.shape).contiguous()).square().sum(-1)
        return (power < FAINTEST_LEVEL * self.times(self.probes[0]).square().sum())[:, None, None]

    @cached_property
    def diagonal(self) -> Tensor:
        """(C, H, W // 2 + 1) the gain of F'F at each frequency.

        Where F'F mixes frequencies, the estimate is noisy. It is then smoothed by as much.
        """
        mean = self._gains[0]
        error = self._gains[1] / len(self.probes)
        whole = torch.cat([mean, mean[..., 1:].flip(-1, -2).roll(1, -2)], -1)
        smooth = blurred(whole, 5)[..., : mean.shape[-1]]
        noise = blurred(error, 5)
        spread = blurred((mean - smooth) ** 2, 5)
        share = (1 - 1.5 * noise / spread).nan_to_num(1.0).clamp(0, 1)
        return torch.maximum(smooth.lerp(mean, share), error.sqrt() / 2)


def along(probe: Tensor, image: Tensor) -> Tensor:
    """An estimate of the Fourier diagonal of the map that took `probe` to `image`."""
    return (rfft2(probe, norm="ortho").conj() * rfft2(image, norm="ortho")).real


class Gaussian:
    """The posterior under a site, whose precision is F'F / noise + S."""

    def __init__(self, F: Measurements, noise_var: float, precision: Tensor) -> None:
        self.F, self.noise_var, self.precision = F, noise_var, precision
        self.guess = 1 / (F.diagonal / noise_var + precision)  # of the variance of each frequency

    def solve(self, field: Tensor, start: Tensor | None, share: float = 0.05) -> Tensor:
        """(K, C, H, W) the means under these fields, to a tenth of a deviation.

        At most this `share` of the start's squared error is left.
        """
        shape = self.F.like.shape

        def product(x: Tensor) -> Tensor:
            x = x.unflatten(-1, shape)
            return (self.F.gram(x) / self.noise_var + filtered(x, self.precision)).flatten(1)

        def precondition(x: Tensor) -> Tensor:
            x = x.unflatten(-1, shape)
            if (unseen := self.F.unseen) is None:
                return filtered(x, self.guess).flatten(1)
            # In a hole only the site acts.
            inside = filtered(x * unseen, 1 / (self.precision + 0.02 * self.precision.mean()))
            return (filtered(x, self.guess) + inside * unseen).flatten(1)

        rhs = field.flatten(1) if start is None else field.flatten(1) - product(start.flatten(1))
        size = (rhs * precondition(rhs)).sum(-1, keepdim=True)
        allowed = (share * size).clamp_max(0.01 * shape.numel())
        steps = 30 if share > 1e-3 else 200
        step = ep.conjugate_gradients(product, rhs, allowed, precondition, steps)[0].view_as(field)
        return step if start is None else start + step

    def spectrum(self, start: Tensor | None) -> tuple[Tensor, Tensor]:
        """The variance of each frequency, and what the next such solve can start from."""
        probes = self.F.probes[: len(self.F.probes) // PROBES]
        root = self.guess.sqrt()
        solved = self.solve(
            filtered(probes, 1 / root),
            None if start is None else filtered(start, root),
            1.0,
        )
        solved = filtered(solved, 1 / root)
        return self.guess * along(probes, solved).mean(0), solved

    def variance(self) -> Tensor:
        """(C, H, W) that of each pixel, from a few draws. It shows where F sees little."""
        F, total = self.F, torch.zeros_like(self.F.like)
        generator = torch.Generator(total.device).manual_seed(0)
        for probe in F.probes:
            noise = torch.empty_like(F.times(probe)).normal_(generator=generator)
            field = F.adjoint_times(noise) / self.noise_var**0.5 + filtered(
                probe, self.precision.sqrt()
            )
            total = total + self.solve(field[None], None, 2e-3)[0] ** 2
        own = total / len(F.probes)
        return blurred(own, 5).maximum((own + blurred(own, 5)) / 2)

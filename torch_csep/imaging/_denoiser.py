"""A user's denoiser as the prior. The means follow ADMM, and EP sets its noise level."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .. import ep
from .._input.checks import as_tensor
from ._forward import Canvas, Picture
from ._gaussian import Gaussian, Site, Update, blurred

Denoiser = Callable[[Tensor, float], Any]


class DenoiserPrior:
    """A denoiser's divergence is the share of the noise that it lets through."""

    def __init__(self, denoiser: Denoiser, canvas: Canvas, picture: Picture) -> None:
        self.denoiser, self.canvas, self.picture = denoiser, canvas, picture
        self.probe = ep.probes(picture.F.like, *picture.F.like.shape).sign()
        self._solved: Tensor | None = None
        self._reach = 3.0

    def first_site(self) -> Site:
        """As wide as the picture's contrast."""
        like = self.picture.F.like
        return Site(like.new_ones(1, 1, 1), torch.zeros_like(like))

    def _denoise(self, x: Tensor, width: Tensor) -> Tensor:
        """The parts of a complex picture take turns."""
        unit, level, parts = self.picture.unit, self.picture.level, []
        module = isinstance(self.denoiser, nn.Module)
        own = next(self.denoiser.parameters(), x) if isinstance(self.denoiser, nn.Module) else x
        for part in (unit * x + level).split(self.canvas.grid[0]):
            given = part[None].to(own.dtype) if module else self.canvas.shaped(part).contiguous()
            clean = as_tensor(
                "The denoiser's result", self.denoiser(given, float(width**0.5) * unit)
            )
            if clean.shape != given.shape or not clean.isfinite().all():
                raise ValueError(
                    f"The denoiser must return finite values of the shape {tuple(given.shape)} "
                    f"that it gets, but it returned {tuple(clean.shape)}."
                )
            if x.requires_grad and not clean.requires_grad:
                raise NotImplementedError(
                    "Gradients need a denoiser that is differentiable in torch."
                )
            parts.append((clean[0] if module else self.canvas.channels_first(clean)).to(x))
        return (torch.cat(parts) - level) / unit

    def update(self, site: Site, mean: Tensor, gaussian: Gaussian, learn: bool) -> Update:
        """Denoise, and measure the divergence with one more call."""
        width = 1 / site.precision
        noisy = 2 * mean - width * site.field
        nudge = 0.3 * width.sqrt()
        clean = self._denoise(noisy, width)
        self._passed = (
            self.probe * (self._denoise(noisy + nudge * self.probe, width) - clean) / nudge
        )
        share = self._passed.mean().clamp(0.01, 0.95)
        precision = (1 / share - 1) / width
        spectrum, self._solved = Gaussian(gaussian.F, gaussian.noise_var, precision).spectrum(
            self._solved
        )
        variance = torch.fft.irfft2(spectrum, mean.shape[-2:])[:, 0, 0].mean()
        known = (1 - precision * variance).clamp(1e-3, 1)
        # A little more noise than EP finds suits a denoiser that expects it to be white.
        following = (0.8 * known / variance).clamp(1 / (self._reach * width), self._reach / width)
        self._reach **= 0.8  # the divergence is noisy, and would never let the level settle
        field = following * (clean - (noisy - clean) / (width * following))
        return Update(Site(following, field), float(share * width), float(known) * mean.numel())

    def field(self, site: Site, mean: Tensor) -> Tensor:
        """At the fixed point, where the noise level stays."""
        noisy = 2 * mean - site.field / site.precision
        return site.precision * (2 * self._denoise(noisy, 1 / site.precision) - noisy)

    def variance(self, site: Site, mean: Tensor, gaussian: Gaussian) -> Tensor:
        """The local divergence times the noise, as for a posterior mean."""
        local = blurred(self._passed, 7).clamp_min(0)
        return (local + local.mean().clamp_min(0.01)) / 2 / site.precision

"""Samples and covariances of EP's joint Gaussian, without an N x N matrix."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .gaussian import Invertible
from .gaussian.choice import Forms
from .gaussian.whitening import WhiteningCache
from .linalg.batch import everyone, take
from .linalg.numerics import inner
from .state import Task


@dataclass(frozen=True)
class Joint:
    """The covariance D - D F' C^-1 F D, where D holds the site variances."""

    task: Task
    method: str
    site_var: Tensor  # (B, N or 1)
    cache: WhiteningCache

    def _parts(self, vectors: int) -> Iterator[tuple[Tensor, Invertible, Tensor]]:
        """Chunks of signals with room for so many vectors each, their form and noise variance."""
        for block in self.task.blocks():
            forms = Forms(self.task.part(block), self.method, self.cache)
            for signals in forms.chunks(everyone(block), vectors):
                yield block[signals], *take((forms.final, forms.noise_var), signals)

    def _condition(
        self, signals: Tensor, form: Invertible, noise_var: Tensor, w: Tensor, noise: Tensor
    ) -> Tensor:
        var = self.site_var[signals]
        # At an exact solution C has no rank. Only columns of zeros vary, and F ignores those.
        var = var.where((var > 0).all(-1, keepdim=True), 1.0)
        return w - form.explain(w, noise, var, noise_var)

    def deviations(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(B, count, N) draws less their mean, by Matheron's rule: draw, then condition."""
        y = self.task.y
        draws = y.new_empty(len(y), count, self.task.size[1])
        for signals, form, noise_var in self._parts(count):
            w, noise = (
                torch.randn(
                    len(signals), count, size, generator=generator, dtype=y.dtype, device=y.device
                )
                for size in (draws.shape[-1], form.size)
            )
            draws[signals] = self._condition(
                signals, form, noise_var, w * self.site_var[signals, None].sqrt(), noise
            )
        return draws

    def variance_along(self, directions: Tensor) -> Tensor:
        """(B, S) the variance of directions @ w, for directions of shape (B or 1, S, N)."""
        count = directions.shape[1]
        variance = self.site_var.new_empty(len(self.site_var), count)
        for signals, form, noise_var in self._parts(count):
            along = take(directions, signals).conj()
            no_noise = along.new_zeros(len(signals), count, form.size)
            variance[signals] = inner(
                along,
                self._condition(
                    signals, form, noise_var, along * self.site_var[signals, None], no_noise
                ),
            )[..., 0]
        return variance.clamp_min(0)

"""Samples and covariances of EP's joint Gaussian, without an N x N matrix."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .batch import everyone, take
from .forms import Forms, Options
from .gaussian import Invertible
from .numerics import inner
from .task import Task


@dataclass(frozen=True)
class Joint:
    """The covariance D - D F' C^-1 F D, where D holds the site variances."""

    task: Task
    options: Options
    site_var: Tensor  # (B, N)

    def _parts(self, vectors: int) -> Iterator[tuple[Tensor, Invertible, Tensor]]:
        """Chunks of signals with room for so many vectors each, their form and noise variance."""
        for block in self.task.blocks():
            forms = Forms(self.task.part(block), self.options)
            for rows in forms.chunks(everyone(block), vectors):
                yield block[rows], *take((forms.final, forms.noise_var), rows)

    def _condition(
        self, rows: Tensor, form: Invertible, noise_var: Tensor, w: Tensor, noise: Tensor
    ) -> Tensor:
        var = self.site_var[rows]
        # At an exact solution C has no rank. Only columns of zeros vary, and F ignores those.
        var = var.where((var > 0).all(-1, keepdim=True), 1.0)
        return w - form.explain(w, noise, var, noise_var)

    def deviations(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(B, count, N) draws less their mean, by Matheron's rule: draw, then condition."""
        y = self.task.y
        draws = y.new_empty(len(y), count, self.task.size[1])
        for rows, form, noise_var in self._parts(count):
            w, noise = (
                torch.randn(
                    len(rows), count, size, generator=generator, dtype=y.dtype, device=y.device
                )
                for size in (draws.shape[-1], form.rows)
            )
            draws[rows] = self._condition(
                rows, form, noise_var, w * self.site_var[rows, None].sqrt(), noise
            )
        return draws

    def variance_along(self, directions: Tensor) -> Tensor:
        """(B, S) the variance of directions @ w, for directions of shape (B or 1, S, N)."""
        count = directions.shape[1]
        variance = self.site_var.new_empty(len(self.site_var), count)
        for rows, form, noise_var in self._parts(count):
            along = take(directions, rows).conj()
            no_noise = along.new_zeros(len(rows), count, form.rows)
            variance[rows] = inner(
                along,
                self._condition(rows, form, noise_var, along * self.site_var[rows, None], no_noise),
            )[..., 0]
        return variance.clamp_min(0)

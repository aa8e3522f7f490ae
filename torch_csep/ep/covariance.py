"""Samples and covariances of EP's joint Gaussian, without an N x N matrix."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .gaussian import Invertible
from .gaussian.weighting import weighted
from .linalg.batch import cast, chunks, everyone, take
from .linalg.numerics import abs2, inner
from .linalg.triangles import diagonal
from .loop.sweep import Model, starting_sites
from .prepared import Cache
from .problem import Normals, Task

# Variances are matched along the Gaussian's own correlations for so many coordinates, in so many
# steps of Newton's method.
MATCHED, MATCHING_STEPS = 64, 6


@dataclass(frozen=True)
class Covariance:
    """The covariance D - D F' C^-1 F D, where D holds the site variances.

    A capped or held site leaves its coordinate another variance than EP reports. So with one
    variance for each coordinate, the Gaussian is stretched until it has `variance`.
    """

    task: Task
    method: str
    site_var: Tensor  # (B, N or 1)
    cache: Cache
    cavity: Normals
    tied: Tensor | None  # (B, 1) the signals whose sweeps were tied, if the method is not
    variance: Tensor | None  # (B, N)

    def _parts(self, vectors: int) -> Iterator[tuple[Tensor, "_Gaussian"]]:
        """Chunks of signals with room for so many vectors each."""
        m, n = self.task.size
        for block in self.task.blocks():
            task = weighted(self.task.part(block))
            whole = self.cache.prepared(task, self.method).form(task, self.method == "tied")
            work = max(vectors * max(m, n), 0 if self.method == "tied" else min(m, n) * n)
            for part in chunks(everyone(block), work):
                form, noise_var, prior = take((whole, task.noise_std**2, task.prior), part)
                site_var, cavity, tied, variance = take(
                    (self.site_var, self.cavity, self.tied, self.variance), block[part]
                )
                cavity, variance = cast((cavity, variance), torch.float64)
                if self.method != "tied" and tied is not None and tied.any():
                    own = starting_sites(Model.of(form, prior, noise_var), cavity).var
                    site_var = own.where(tied & (site_var > 0).all(-1, keepdim=True), site_var)
                # At an exact solution C has no rank. Only columns of zeros vary, unseen by F.
                proper = site_var.where((site_var > 0).all(-1, keepdim=True), 1.0)
                form = form.hold(Normals(cavity.mean, proper), noise_var)
                assert isinstance(form, Invertible)
                gaussian = _Gaussian(form, noise_var, site_var, proper)
                if self.method != "tied" and variance is not None and (site_var > 0).any():
                    gaussian = gaussian.stretched(variance, cavity, not task.is_noisy)
                yield block[part], gaussian

    def deviations(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(B, count, N) draws less their mean, by Matheron's rule: draw, then condition."""
        y = self.task.y
        draws = y.new_empty(len(y), count, self.task.size[1])
        for signals, gaussian in self._parts(count):
            w, noise = (
                y.new_empty(len(signals), count, size).normal_(generator=generator)
                for size in (draws.shape[-1], gaussian.form.size)
            )
            x = gaussian.condition(w * gaussian.site_var[:, None].sqrt(), noise)
            draws[signals] = x if gaussian.stretch is None else gaussian.stretch.times(x)
        return draws

    def variance_along(self, directions: Tensor) -> Tensor:
        """(B, S) the variance of directions @ w, for directions of shape (B or 1, S, N)."""
        count = directions.shape[1]
        variance = self.site_var.new_empty(len(self.site_var), count)
        for signals, gaussian in self._parts(count):
            along = take(directions, signals).conj().expand(len(signals), -1, -1)
            along = along if gaussian.stretch is None else gaussian.stretch.adjoint_times(along)
            variance[signals] = inner(along, gaussian.covariance_times(along))[..., 0]
        return variance.clamp_min(0)


@dataclass(frozen=True)
class _Stretch:
    """The map from x to scale * (x + spread @ x[index]), on (B, S, N) vectors."""

    index: Tensor  # (B, 1, K)
    spread: Tensor  # (B, N, K)
    scale: Tensor  # (B, 1, N)

    def times(self, x: Tensor) -> Tensor:
        return self.scale * (x + x.take_along_dim(self.index, -1) @ self.spread.mT)

    def adjoint_times(self, x: Tensor) -> Tensor:
        x = self.scale * x
        return x.scatter_add(-1, self.index.expand(-1, x.shape[1], -1), x @ self.spread.conj())


@dataclass(frozen=True)
class _Gaussian:
    form: Invertible  # held at `proper_var`, so that C is factorised only once
    noise_var: Tensor
    site_var: Tensor
    proper_var: Tensor  # the same, but ones for an exact solution
    stretch: _Stretch | None = None

    def condition(self, w: Tensor, noise: Tensor) -> Tensor:
        return w - self.form.explain(w, noise, self.proper_var, self.noise_var)

    def covariance_times(self, x: Tensor) -> Tensor:
        no_noise = x.new_zeros(*x.shape[:2], self.form.size)
        return self.condition(x * self.site_var[:, None], no_noise)

    def stretched(self, variance: Tensor, cavity: Normals, exact: bool) -> "_Gaussian":
        """With these marginal variances.

        Scaling one coordinate alone would move F w far more than y allows if columns are alike.
        So the least certain coordinates move together with those that are correlated with them.
        If F w is `exact`, nothing else moves.
        """
        var, (b, n) = self.site_var, variance.shape
        width = self.form.respond(Normals(cavity.mean, var), self.noise_var).cavity_var
        marginal = var / (1 + var / width.clamp_min(0))
        index = (variance / cavity.var).topk(min(n, MATCHED * (4 if exact else 1))).indices[:, None]
        chosen = cavity.mean.new_zeros(b, index.shape[-1], n).scatter_(-1, index.mT, 1.0)
        per_std = marginal[:, None].gather(-1, index).rsqrt().nan_to_num(posinf=0.0)
        cross = self.covariance_times(chosen).mT * per_std
        correlation = cross.take_along_dim(index.mT, 1) * per_std.mT
        weights = _matching(correlation, (variance[:, None].gather(-1, index) * per_std**2)[:, 0])
        spread = cross @ weights
        reached = marginal + inner(spread, 2 * cross + spread @ correlation)[..., 0]
        scale = (variance / reached).sqrt().nan_to_num(1.0, 1.0) ** int(not exact)
        # Under a noise too faint for C to resolve, the correlations are only rounding.
        sound = ((diagonal(correlation) - 1).abs() < 0.01).all(-1)[:, None, None]
        sound = sound & (var > 0).all(-1)[:, None, None]
        stretch = _Stretch(
            index, (spread * per_std).where(sound, 0.0), scale[:, None].where(sound, 1.0)
        )
        return replace(self, stretch=stretch)


def _matching(correlation: Tensor, variance: Tensor) -> Tensor:
    """W such that z + C W z has about these variances, for z of correlation C."""
    identity = torch.diag_embed(torch.ones_like(variance))
    weights = torch.zeros_like(correlation)
    for _ in range(MATCHING_STEPS):
        moved = identity + correlation @ weights
        covariance = moved @ correlation @ moved.mH
        now = diagonal(covariance).real
        coupling = abs2(covariance) / (now[:, None] * now[..., None]) + 1e-3 * identity
        step = torch.linalg.solve_ex(coupling, (variance / now).log() / 2).result
        step = step.nan_to_num(0.0, 0.0, 0.0)
        step = step / (2 * step.abs().amax(-1, keepdim=True)).clamp_min(1)
        gain = (step / now).nan_to_num(0.0, 0.0, 0.0)[..., None]
        weights = weights + (identity + weights @ correlation) @ moved.mH @ (gain * moved)
    return weights

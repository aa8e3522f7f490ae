"""Tied EP for an F that is known only through its products with vectors."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from ..linalg.batch import cast
from ..linalg.krylov import conjugate_gradients
from ..linalg.linear_map import PRODUCT_ERROR, LinearMap, linear
from ..linalg.numerics import half_dof, inner, log_gaussian, probes, squared_norm
from ..state import Normals
from . import Invertible, Response
from .whitening import EXTREME_LEVERAGE, UNEVENNESS

# Leverage is estimated from this many numbers in the smallest band, within a limit on the probes.
BAND_SAMPLES, MOST_PROBES = 512, 16
# The projector on the row space is softened by this share of the largest eigenvalue.
RIDGE = 1e-4
NEWTON_STEPS = 6


@dataclass(frozen=True)
class OperatorForm(Invertible):
    """C = t F F' + noise. Traces come from F's spectrum, and solves from conjugate gradients."""

    floor: ClassVar[float] = 1e-20

    F: LinearMap
    y: Tensor  # (B, M)
    noiseless: bool

    @property
    def size(self) -> int:
        return self.F.shape[0]

    def misfit(self, w: Tensor) -> Tensor:
        return squared_norm(self.y - self.F.times(w))

    def pool(self, var: Tensor) -> Tensor:
        return var.mean(-1, keepdim=True)

    def _solve(
        self, rhs: Tensor, tie: Tensor, noise_var: Tensor, size: Tensor
    ) -> tuple[Tensor, Tensor]:
        """C^-1 rhs, to the rounding of a vector of squared norm `size`, and the error left."""
        nodes = self.F.spectrum[0].to(tie.dtype)
        if nodes.shape[-1] == 1 and self.F.shape[0] <= self.F.shape[1]:
            return rhs / (tie * nodes + noise_var), torch.zeros_like(size)
        error = max(self.F.error, PRODUCT_ERROR * torch.finfo(rhs.dtype).eps)

        def covariance(x: Tensor) -> Tensor:
            return tie * self.F.row_gram(x) + noise_var * x

        @torch.no_grad()
        def inverse(x: Tensor, size: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
            allowed = error**2 * (squared_norm(x) + size)
            solved, left = conjugate_gradients(covariance, x, allowed)
            return solved, torch.where(left > allowed, (left / squared_norm(x)).sqrt(), 0.0)

        solved, inexactness = inverse(rhs.detach(), size.detach())
        if torch.is_grad_enabled():
            # One step of iterative refinement: nothing in value, and the whole derivative.
            defect = rhs - covariance(solved)
            solved = solved + linear(defect, torch.zeros_like, lambda grad: inverse(grad)[0])
        return solved, inexactness

    def respond(self, sites: Normals, noise_var: Tensor) -> Response:
        (m, n), tie = self.F.shape, self.pool(sites.var)
        nodes, counts = cast(self.F.spectrum, tie.dtype)
        error = self.y - self.F.times(sites.mean)
        solved, inexactness = self._solve(error, tie, noise_var, squared_norm(self.y))
        if self.noiseless:
            counts = counts * (nodes > 0)
        rank = counts.sum(-1, keepdim=True) if self.noiseless else min(m, n)
        spectrum = tie * nodes + noise_var + (counts == 0)
        cavity_var = (n - rank + inner(counts, noise_var / spectrum)) / inner(
            counts, nodes / spectrum
        )
        log_det = inner(counts, spectrum.log())
        if not self.noiseless:
            log_det, rank = log_det + (m - rank) * noise_var.log(), m
        log_evidence = log_gaussian(inner(error, solved), log_det, rank, half_dof(error))
        return Response(self.F.adjoint_times(solved), cavity_var, log_evidence, inexactness)

    def hold(self, sites: Normals, noise_var: Tensor) -> "OperatorForm":
        return self

    def explain(self, w: Tensor, noise: Tensor, site_var: Tensor, noise_var: Tensor) -> Tensor:
        tie, noise_var = self.pool(site_var)[:, None], noise_var[:, None]
        measured = self.F.times(w) + noise * noise_var.sqrt()
        return tie * self.F.adjoint_times(
            self._solve(measured, tie, noise_var, squared_norm(measured))[0]
        )


def relative_leverage(F: LinearMap) -> Tensor | None:
    """(1, N) the leverage of each coordinate's band over the mean, or None if it is even."""
    if F.bands is None:
        return None
    (nodes, counts), sizes, n = F.spectrum, F.bands.bincount(), F.shape[1]
    count, ridge = min(MOST_PROBES, -(-BAND_SAMPLES // int(sizes.min()))), RIDGE * nodes.amax()
    totals = nodes.new_zeros(len(sizes))
    for probe in probes(F.like, count, n).sgn().split(1):
        image = F.times(probe)
        solved, _ = conjugate_gradients(
            lambda x: F.row_gram(x) + float(ridge) * x,
            image,
            RIDGE**2 * squared_norm(image),
        )
        totals.index_add_(0, F.bands, (probe.conj() * F.adjoint_times(solved)).real[0].double())
    leverage = (totals / (count * sizes)).clamp(EXTREME_LEVERAGE, 1)
    mean = inner(counts, nodes / (nodes + ridge)) / n
    excess = leverage.logit(EXTREME_LEVERAGE) - mean.logit(EXTREME_LEVERAGE)
    return leverage[F.bands] / mean if excess.abs().max() > UNEVENNESS else None


@dataclass(frozen=True)
class BandedForm(OperatorForm):
    """Tied sites, with cavity variances that differ from band to band.

    Under Fourier measurements, coarse wavelet bands are known almost exactly and fine ones barely,
    and one cavity variance for all makes tied EP diverge. Here the sites stay tied, so that C
    keeps its closed form, and each band gets the cavity of its own leverage.
    """

    # One site variance is too narrow for some bands, whose means then overshoot.
    least_damping: ClassVar[float] = 0.6

    leverage: Tensor  # (1, N) from `relative_leverage`

    def pool_cavity(self, var: Tensor) -> Tensor:
        return var

    def match(self, var: Tensor, cavity_var: Tensor) -> Tensor:
        """The marginals of the one site variance t with sum(t / (t + s)) = sum(var / s)."""
        eps = torch.finfo(var.dtype).eps
        share = self.pool(var / cavity_var).clamp(eps * eps, 1 - 8 * eps)
        log_cavity = cavity_var.log()
        log_tie = share.logit() + self.pool(log_cavity)
        for _ in range(NEWTON_STEPS):
            each = (log_tie - log_cavity).sigmoid()
            found = self.pool(each).clamp(eps * eps, 1 - 8 * eps)
            slope = (self.pool(each * (1 - each)) / (found * (1 - found))).clamp_min(eps)
            log_tie = log_tie + ((share.logit() - found.logit()) / slope).clamp(-3, 3)
        return (log_tie - log_cavity).sigmoid() * cavity_var

    def respond(self, sites: Normals, noise_var: Tensor) -> Response:
        mean, tie = super().respond(sites, noise_var), self.pool(sites.var)
        var = ((mean.cavity_var + tie) / self.leverage - tie).clamp_min(EXTREME_LEVERAGE * tie)
        # Damping leaves the site variances not quite tied. The cavity means are those of `tie`.
        return replace(mean, score=mean.score * ((var + tie) / (var + sites.var)), cavity_var=var)

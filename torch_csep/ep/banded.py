"""Tied EP for an operator that measures some bands of coordinates far better than others.

Fourier measurements of wavelet coefficients are the common case: coarse bands are known almost
exactly, and fine ones barely. With one cavity variance for all, tied EP diverges. Here the sites
stay tied, so that C keeps its closed form, and each band gets the cavity of its own leverage.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from .gaussian import Normals, Response
from .krylov import conjugate_gradients
from .matrix_free import CONJUGATE_GRADIENT_STEPS, LinearMap, OperatorForm
from .numerics import energy, inner, probes
from .whitening import EXTREME_LEVERAGE, UNEVENNESS

# Leverage is estimated from this many numbers in the smallest band, within a limit on the probes.
BAND_SAMPLES, MOST_PROBES = 512, 16
# The projector on the row space is softened by this share of the largest eigenvalue.
RIDGE = 1e-4
NEWTON_STEPS = 6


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
            RIDGE**2 * energy(image),
            CONJUGATE_GRADIENT_STEPS,
        )
        totals.index_add_(0, F.bands, (probe.conj() * F.adjoint_times(solved)).real[0].double())
    leverage = (totals / (count * sizes)).clamp(EXTREME_LEVERAGE, 1)
    mean = inner(counts, nodes / (nodes + ridge)) / n
    excess = leverage.logit(EXTREME_LEVERAGE) - mean.logit(EXTREME_LEVERAGE)
    return leverage[F.bands] / mean if excess.abs().max() > UNEVENNESS else None


@dataclass(frozen=True)
class BandedForm(OperatorForm):
    """Tied sites, with cavity variances that differ from band to band."""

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
        return replace(mean, pull=mean.pull * ((var + tie) / (var + sites.var)), cavity_var=var)

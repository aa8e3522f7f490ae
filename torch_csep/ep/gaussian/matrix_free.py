"""Tied EP for an F that is known only through its products with vectors."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..linalg.krylov import conjugate_gradients
from ..linalg.linear_map import PROBE_ELEMENTS, PRODUCT_ERROR, LinearMap, linear
from ..linalg.numerics import abs2, half_dof, inner, log_gaussian, probes, squared_norm
from ..problem import Normals, Task
from . import Invertible, Response
from .tied import TiedForm
from .whitening import EXTREME_LEVERAGE, UNEVENNESS, WEAK_SHARE, normalising_profile

# Leverage is estimated from this many numbers in the smallest band, within a limit on the probes.
BAND_SAMPLES, MOST_PROBES = 512, 16
# The projector on the row space is softened by this share of the largest eigenvalue.
RIDGE = 1e-4
NEWTON_STEPS = 6
# Above this coherence, tied EP is sure of the wrong columns. M rows have up to so many times
# log(N) / M by chance.
TWIN_COHERENCE, CHANCE = 0.3, 2.5
# Stands in for the precision of no measurements, within the range of float32.
NO_PRECISION = 1e-30


@dataclass(frozen=True)
class OperatorForm(Invertible):
    """C = t G G' + noise, where G is F with weighted rows and with columns of equal norm.

    Traces come from G's spectrum, and solves from conjugate gradients.
    """

    floor: ClassVar[float] = TiedForm.floor
    single_tol: ClassVar[float] = TiedForm.single_tol

    F: LinearMap
    y: Tensor  # (B, M)
    noiseless: bool
    row_weights: Tensor | None  # (B, M)
    profile: Tensor | None  # (1, N) squared column scales, zero for a column of zeros
    nodes: Tensor  # (B, K) the squared singular values of G
    counts: Tensor  # (B, K) and how often each occurs
    orthogonal: bool  # G's rows are, and they have one norm
    measurements: Tensor  # (B, 1)
    log_jacobian: Tensor  # (B, 1)

    @property
    def size(self) -> int:
        return self.F.shape[0]

    @property
    def count(self) -> Tensor:
        return self.measurements

    def _weigh(self, x: Tensor) -> Tensor:
        weights = self.row_weights
        return x if weights is None else x * (weights if x.dim() == 2 else weights[:, None])

    def _times(self, w: Tensor) -> Tensor:
        return self._weigh(self.F.times(w))

    def _adjoint_times(self, x: Tensor) -> Tensor:
        return self.F.adjoint_times(self._weigh(x))

    def misfit(self, w: Tensor) -> Tensor:
        return squared_norm(self.y - self._times(w))

    def tie(self, var: Tensor) -> Tensor:
        """(B, 1) the t whose variances come nearest to these."""
        if self.profile is None:
            return var.mean(-1, keepdim=True)
        seen = self.profile > 0
        return (var * seen / (self.profile + ~seen)).sum(-1, keepdim=True) / seen.sum()

    def pool(self, var: Tensor) -> Tensor:
        if self.profile is None:
            return self.tie(var)
        return torch.where(self.profile > 0, self.tie(var) * self.profile, var)

    def _solve(
        self, rhs: Tensor, tie: Tensor, noise_var: Tensor, size: Tensor
    ) -> tuple[Tensor, Tensor]:
        """C^-1 rhs, to the rounding of a vector of squared norm `size`, and the error left."""
        if self.orthogonal:
            return rhs / (tie * self.nodes[0] + noise_var), torch.zeros_like(size)
        error = max(self.F.error, PRODUCT_ERROR * torch.finfo(rhs.dtype).eps)

        def covariance(x: Tensor) -> Tensor:
            back = self._adjoint_times(x)
            back = back if self.profile is None else back * self.profile
            return tie * self._times(back) + noise_var * x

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
        tie = self.tie(sites.var)
        nodes = self.nodes
        counts = self.counts
        error = self.y - self._times(sites.mean)
        solved, inexactness = self._solve(error, tie, noise_var, squared_norm(self.y))
        if self.noiseless:
            counts = counts * (nodes > 0)
        rank = counts.sum(-1, keepdim=True)
        spectrum = tie * nodes + noise_var + (counts == 0)
        columns = self.F.shape[1] if self.profile is None else (self.profile > 0).sum()
        precision = inner(counts, nodes / spectrum) + (rank == 0) * NO_PRECISION
        cavity_var = (columns - rank + inner(counts, noise_var / spectrum)) / precision
        if self.profile is not None:
            cavity_var = (cavity_var * self.profile).where(self.profile > 0, torch.inf)
        log_det = inner(counts, spectrum.log())
        if not self.noiseless:
            log_det = log_det + (self.measurements - rank) * noise_var.log()
            rank = self.measurements
        inside = log_gaussian(inner(error, solved), log_det, rank, half_dof(error))
        score = self._adjoint_times(solved)
        return Response(score, cavity_var, inside + self.log_jacobian, inexactness, solved)

    def explain(self, w: Tensor, noise: Tensor, site_var: Tensor, noise_var: Tensor) -> Tensor:
        tie = self.tie(site_var)[:, None]
        noise_var = noise_var[:, None]
        measured = self._times(w) + noise * noise_var.sqrt()
        solved = self._solve(measured, tie, noise_var, squared_norm(measured))[0]
        return self.pool(site_var)[:, None] * self._adjoint_times(solved)


def operator_form(task: Task) -> OperatorForm:
    """The form for a weighted task. Bands, where they differ, take the place of column norms."""
    F = task.operator
    leverage = F.once(relative_leverage)
    weights = task.row_weights
    profile, even = F.once(_normalised) if leverage is None else (None, F)
    nodes, counts = even.spectrum
    orthogonal = nodes.shape[-1] == 1 and even.shape[0] <= even.shape[1]
    if weights is not None:
        orthogonal = orthogonal and bool(((weights == 0) | (weights == 1)).all())
        nodes, counts = (nodes, task.count) if orthogonal else _spectra(even, weights.detach())
    fields = (F, task.y, bool(task.noiseless.all()), weights, profile, nodes, counts)
    plain = (*fields, orthogonal, task.count, task.log_jacobian())
    return OperatorForm(*plain) if leverage is None else BandedForm(*plain, leverage)


def _normalised(F: LinearMap) -> tuple[Tensor | None, LinearMap]:
    """Squared column scales that even out the norms, if they need it, and F under them."""
    profile = normalising_profile(F.column_power)
    if profile.shape[-1] == 1 and F.column_power.all():
        return None, F
    profile = profile * (F.column_power > 0)
    return profile, F.scaled(profile.sqrt())


def has_similar_columns(F: LinearMap) -> bool:
    """Whether columns resemble each other in a way that no bands account for."""
    m, n = F.shape
    by_chance = CHANCE * math.log(n) / m
    return F.bands is None and F.once(coherence_of) > max(TWIN_COHERENCE, by_chance)


def coherence_of(F: LinearMap) -> float:
    """The mean over a few whitened columns of their largest squared correlation with another."""
    even = F.once(_normalised)[1]
    (nodes, counts), n = even.spectrum, F.shape[1]
    ridge = float(WEAK_SHARE * inner(counts, nodes) / counts.sum())
    lots = probes(nodes, n).abs() * (F.column_power[0] > 0)
    chosen = lots.topk(min(n, MOST_PROBES // 2)).indices[:, None]

    def nearest(chosen: Tensor) -> Tensor:
        image = even.times(F.like.new_zeros(len(chosen), n).scatter_(-1, chosen, 1.0))
        solved, _ = conjugate_gradients(
            lambda x: even.row_gram(x) + ridge * x, image, RIDGE * squared_norm(image)
        )
        overlap = abs2(even.adjoint_times(solved))
        return overlap.scatter(-1, chosen, 0.0).amax(-1, keepdim=True) / overlap.gather(-1, chosen)

    shares = torch.cat([nearest(x) for x in chosen.split(max(1, PROBE_ELEMENTS // n))])
    return float(shares.nan_to_num(0.0).clamp_max(1).mean())


def _spectra(F: LinearMap, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The spectrum under each row of weights, padded with counts of zero."""
    distinct, owner = weights.unique(dim=0, return_inverse=True)
    nothing = weights.new_zeros(1, 1), weights.new_zeros(1, 1)
    found = [F.restricted(row).spectrum if row.any() else nothing for row in distinct]
    nodes, counts = (
        pad_sequence([x[0] for x in part], batch_first=True)[owner]
        for part in zip(*found, strict=True)
    )
    return nodes, counts


def relative_leverage(F: LinearMap) -> Tensor | None:
    """(1, N) the leverage of each coordinate's band over the mean, or None if it is even."""
    if F.bands is None:
        return None
    nodes, counts = F.spectrum
    sizes = F.bands.unique(return_counts=True)[1]
    n = F.shape[1]
    count = min(MOST_PROBES, -(-BAND_SAMPLES // int(sizes.min())))
    ridge = RIDGE * nodes.amax()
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
        mean = super().respond(sites, noise_var)
        tie = self.pool(sites.var)
        var = ((mean.cavity_var + tie) / self.leverage - tie).clamp_min(EXTREME_LEVERAGE * tie)
        # Damping leaves the site variances not quite tied. The cavity means are those of `tie`.
        return replace(mean, score=mean.score * ((var + tie) / (var + sites.var)), cavity_var=var)

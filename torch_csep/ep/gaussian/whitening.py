"""Factorise F once: orthonormal rows, and column scales that equalise their leverage."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.batch import everyone
from ..linalg.numerics import squared_column_norms, squared_norm
from ..linalg.triangles import diagonal, inverse_cholesky, log_det, lower_gram, lower_times

# Up to this estimate of the Gram matrix's condition number, its factor gives rows that are
# orthonormal to about 1e-8. Beyond it the next way takes over.
GRAM_CONDITION = 1e8
# Columns are even enough for tied variances when no log-odds of leverage, or log of a squared
# norm, is further than this from the mean. Gaussian matrices of 128 x 256 and more pass.
UNEVENNESS = 0.8
# The paper's correlated matrices are even after three rounds. Some matrices never are.
EQUALISING_ROUNDS = 5
# Leverage is kept this far from 0 and 1, which bounds the change of scale in one round.
EXTREME_LEVERAGE = 1e-3
# Noise drowns the directions of F whose eigenvalues are below about this share of the mean.
WEAK_SHARE = 0.05


@dataclass(frozen=True)
class Whitening:
    """A row transform T for each of G matrices, with T F diag(profile) F' T' = I.

    A matrix of lower rank than the others is padded with rows of zeros.
    """

    scales: Tensor  # (G, N or 1) squared column scales that even out the norms
    transform: Tensor  # (G, R, M) T
    basis: Tensor  # (G, R, N) T F
    gain: Tensor  # (G, R) the diagonal of T T', which is all of it if `spectral`
    log_jacobian: Tensor  # (G, 1) the log of the product of T's singular values
    profile: Tensor  # (G, N or 1) squared column scales that even out the leverage
    kurtosis: Tensor | None = None  # (G, N) that of `kurtosis_of`, if a kernel has found it

    @cached_property
    def full_rank(self) -> bool:
        """Whether every y lies in the range of F."""
        return self.transform.shape[-2] == self.transform.shape[-1] and bool(self.gain.all())


@dataclass(frozen=True)
class Recipe:
    """What a factorisation must provide."""

    rounding: float  # the relative precision of F's entries
    spectral: bool  # keep white noise uncorrelated, which costs an eigendecomposition
    equalise: bool  # flatten the leverage
    single: bool = False  # the data are in single precision, so rows orthonormal to 1e-5 will do


def whiten(F: Tensor, power: Tensor, recipe: Recipe) -> Whitening:
    """Factorise (G, M, N) matrices, whose columns have these squared norms."""
    scales = normalising_profile(power)
    equalise = recipe.equalise and F.shape[-2] < F.shape[-1]
    white = _orthonormalise(F, scales, recipe)
    profile = equalised_profile(white.basis, scales, power > 0) if equalise else scales
    if profile is scales:
        return white
    return replace(_orthonormalise(F, profile, recipe), scales=scales)


def normalising_profile(power: Tensor) -> Tensor:
    """Squared scales that bring columns of these squared norms near to one."""
    seen = power > 0
    typical = power.sum(-1, keepdim=True) / seen.sum(-1, keepdim=True).clamp_min(1)
    typical = torch.where(typical > 0, typical, 1.0)
    power = torch.where(seen, power, typical)
    even = (power / typical).log().abs().amax(-1, keepdim=True) < UNEVENNESS
    return 1 / (typical if even.all() else torch.where(even, typical, power))


def equalised_profile(basis: Tensor, profile: Tensor, seen: Tensor) -> Tensor:
    """Rescale the columns until the projector on the row space has a flat diagonal.

    Tied EP treats all columns alike, and fails on correlated matrices unless they are.
    `basis` has orthonormal rows under `profile`. The result is differentiable in both.
    """
    count = seen.sum(-1, keepdim=True).clamp_min(1)
    padding = torch.diag_embed(squared_norm(basis)[..., 0] == 0)
    for round_ in range(EQUALISING_ROUNDS):
        if round_ or basis.requires_grad:
            gram = lower_gram(basis * profile[:, None], basis) + padding
            basis = lower_times(inverse_cholesky(gram), basis)
        leverage = squared_column_norms(basis) * profile
        level = leverage.sum(-1, keepdim=True) / count
        excess = (leverage.logit(EXTREME_LEVERAGE) - level.logit(EXTREME_LEVERAGE)) * seen
        excess = excess * (leverage < 1 - EXTREME_LEVERAGE**2)  # no scale moves a leverage of one
        uneven = excess.abs().amax(-1, keepdim=True) >= UNEVENNESS / (2 if round_ else 1)
        if not uneven.any():
            break
        seen = seen & uneven
        profile = profile * torch.where(seen, -excess, 0.0).exp()
    return profile


def _orthonormalise(F: Tensor, profile: Tensor, recipe: Recipe) -> Whitening:
    """Take the quickest way that is accurate enough."""
    spectral = recipe.spectral or not F.any(-1).all()  # a triangle has no place for a missing row
    found = _from_gram(F, profile, spectral) if F.shape[-2] <= F.shape[-1] else None
    transform, log_jacobian = found or _from_svd(F * profile[:, None].sqrt(), recipe.rounding)
    gain = squared_norm(transform)[..., 0]
    basis = lower_times(transform, F) if found and not spectral else transform @ F
    return Whitening(profile, transform, basis, gain, log_jacobian, profile)


def _from_gram(F: Tensor, profile: Tensor, spectral: bool) -> tuple[Tensor, Tensor] | None:
    """The fast way, or None if some matrix is too ill-conditioned for it."""
    if profile.shape[-1] == 1:
        gram = lower_gram(F, F).mul_(profile[:, None])
    else:
        gram = lower_gram(F * profile[:, None], F)
    if spectral:
        # A row of zeros, such as a missing one, gets a negative eigenvalue by which it is known.
        power = diagonal(gram).real
        empty = power == 0
        largest = power.amax(-1, keepdim=True)
        power.sub_(empty * largest)
        values, vectors = torch.linalg.eigh(gram)
        padding = everyone(values[0]) < empty.sum(-1, keepdim=True)
        values = values.masked_fill(padding, 1.0)
        transform = vectors.mH * (values.rsqrt() * ~padding)[..., None]
        log_jacobian = -values.log().sum(-1, keepdim=True) / 2
    else:
        transform = inverse_cholesky(gram, jitters=())
        log_jacobian = log_det(transform) / 2
    condition = diagonal(gram).real.amax(-1) * squared_norm(transform).sum((-2, -1))
    return (transform, log_jacobian) if (condition < GRAM_CONDITION).all() else None


def _from_svd(scaled: Tensor, rounding: float) -> tuple[Tensor, Tensor]:
    """The rank-revealing way: directions that rounding alone could explain are dropped."""
    left, values, _ = torch.linalg.svd(scaled, full_matrices=False)
    cutoff = max(rounding, max(scaled.shape[-2:]) * torch.finfo(values.dtype).eps)
    kept = values > cutoff * values[:, :1]
    values = torch.where(kept, values, 1.0)
    rank = max(1, int(kept.sum(-1).max()))
    transform = (left.mH * (kept / values)[..., None])[:, :rank]
    return transform, -values.log().sum(-1, keepdim=True)

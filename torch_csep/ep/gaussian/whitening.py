"""Factorise F once: orthonormal rows, and column scales that equalise their leverage."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..linalg.batch import cast, everyone
from ..linalg.native import call, is_readable, views_of
from ..linalg.numerics import abs2, median, precisions, squared_column_norms, squared_norm
from ..linalg.triangles import diagonal, inverse_cholesky, log_det, lower_gram, lower_times

# Up to this estimate of the Gram matrix's condition number, its factor gives rows that are
# orthonormal to about 1e-8. Beyond it the next way takes over.
GRAM_CONDITION = 1e8
# The same for the kernels, whose rows must be orthonormal to 1e-5 in float32.
COMPILED_CONDITION = {torch.float64: GRAM_CONDITION, torch.float32: 3e3}
# Columns are even enough for tied variances when no log-odds of leverage, or log of a squared
# norm, is further than this from the mean. Gaussian matrices of 128 x 256 and more pass.
UNEVENNESS = 0.8
# The paper's correlated matrices are even after three rounds. Some matrices never are.
EQUALISING_ROUNDS = 5
# Leverage is kept this far from 0 and 1, which bounds the change of scale in one round.
EXTREME_LEVERAGE = 1e-3
# So many columns, or twice as many as there are rows, are compared with all others. That discounts
# the eigenvalues below this share of the mean.
COHERENCE_SAMPLE, WEAK_SHARE = 128, 0.05
MOST_COMPILED_ROWS = 256


@dataclass(frozen=True)
class ColumnNorms:
    """What is known of G matrices without a factorisation."""

    scales: Tensor  # (G, N or 1) squared column scales that even out the norms
    power: Tensor  # (G, N) the squared norms of the columns
    prepared: dict[object, Any] = field(default_factory=dict, kw_only=True)

    def once(self, key: object, prepare: Callable[[], Any]) -> Any:
        """Keep what depends only on the matrices, such as a copy in a step's own layout."""
        if key not in self.prepared:
            self.prepared[key] = prepare()
        return self.prepared[key]

    @property
    def seen(self) -> Tensor:
        """(G, N) false for a column of zeros."""
        return self.power > 0

    @cached_property
    def all_seen(self) -> bool:
        """Whether there is no column of zeros."""
        return bool(self.seen.all())


@dataclass(frozen=True)
class Whitening(ColumnNorms):
    """A row transform T for each of G matrices, with T F diag(profile) F' T' = I.

    A matrix of lower rank than the others is padded with rows of zeros.
    """

    transform: Tensor  # (G, R, M) T
    basis: Tensor  # (G, R, N) T F
    gain: Tensor  # (G, R) the diagonal of T T', which is all of it if `spectral`
    log_jacobian: Tensor  # (G, 1) the log of the product of T's singular values
    profile: Tensor  # (G, N or 1) squared column scales

    @property
    def size(self) -> tuple[int, int]:
        """M and N."""
        return self.transform.shape[-1], self.basis.shape[-1]

    @cached_property
    def full_rank(self) -> bool:
        """Whether every y lies in the range of F."""
        return self.transform.shape[-2] == self.transform.shape[-1] and bool(self.gain.all())

    @cached_property
    def effective_rank(self) -> Tensor:
        """(G, 1) the participation ratio of the eigenvalues, if `spectral`."""
        values = (1 / self.gain).nan_to_num(posinf=0.0)
        return values.sum(-1, keepdim=True) ** 2 / squared_norm(values)

    @cached_property
    def nearest(self) -> Tensor:
        """(G, N) each column's largest squared correlation with another, if `spectral`.

        Of a very wide F, only the pairs with a sampled column are looked at.
        """
        columns = normalize(self._visible_columns(), dim=-2)
        step = sampling_step(*self.size)
        overlap = abs2(columns[..., ::step].mH @ columns)
        diagonal(overlap[..., ::step]).zero_()
        nearest = overlap.amax(-2)
        nearest[:, ::step] = overlap.amax(-1)
        return nearest

    @cached_property
    def coherence(self) -> Tensor:
        """(G, 1) the mean of `nearest` over the sampled columns."""
        return self.nearest[:, :: sampling_step(*self.size)].mean(-1, keepdim=True)

    @cached_property
    def twins(self) -> Tensor | None:
        """(G, N) the columns that a few others can stand in for, or None if there are none.

        In a wide F, only a near copy can be told from chance. In a tall one, any such column has
        less leverage than the rest.
        """
        m, n = self.size
        twins = self.nearest > near_copy(m, n)
        if m >= n:
            odds = squared_column_norms(self._visible_columns()).logit(EXTREME_LEVERAGE)
            twins |= self.seen & (odds < median(odds) - UNEVENNESS)
        return twins if twins.any() else None

    def _visible_columns(self) -> Tensor:
        """(G, R, N) the whitened columns, in the directions that noise would not drown."""
        values = (1 / self.gain).nan_to_num(posinf=0.0)
        soft = values / (values + WEAK_SHARE * values.mean(-1, keepdim=True))
        columns = cast(self.basis * self.profile.sqrt()[:, None], torch.float32)
        return columns * soft.nan_to_num().sqrt().float()[..., None]


@dataclass(frozen=True)
class Recipe:
    """What a factorisation must provide."""

    rounding: float  # the relative precision of F's entries
    spectral: bool  # keep white noise uncorrelated, which costs an eigendecomposition
    equalise: bool  # flatten the leverage
    single: bool = False  # the data are in single precision, so rows orthonormal to 1e-5 will do


def sampling_step(m: int, n: int) -> int:
    """Every so many columns, one is compared with all others."""
    return -(-n // max(COHERENCE_SAMPLE, 2 * m))


def twin_coherence(m: int, n: int) -> float:
    """Above this coherence, tied EP is sure of the wrong columns. Few rows have some by chance."""
    return max(0.3, 2.5 * math.log(n) / m)


def near_copy(m: int, n: int) -> float:
    """The same for the squared correlation of one pair among columns that are otherwise unlike."""
    return max(0.6, twin_coherence(m, n))


def rests_on(columns: Tensor, inclusion: Tensor) -> Tensor:
    """(B, 1) whether a signal is likely to use one of these (B or 1, N) columns."""
    return (inclusion[:, : columns.shape[-1]] * columns).sum(-1, keepdim=True) > 0.5


def whiten(F: Tensor, recipe: Recipe) -> Whitening:
    """Factorise (G, M, N) matrices."""
    power = squared_column_norms(F)
    scales = normalising_profile(power)
    equalise = recipe.equalise and F.shape[-2] < F.shape[-1]
    # On several matrices, the kernels find eigenvectors sooner than torch finds a triangle.
    if recipe.spectral or len(F) > 1:
        for dtype in precisions(recipe.single and recipe.spectral):
            if (white := _compiled(F, scales, power, equalise, dtype)) is not None:
                return white
    white = _orthonormalise(F, scales, power, recipe)
    profile = equalised_profile(white.basis, scales, power > 0) if equalise else scales
    if profile is scales:
        return white
    return replace(_orthonormalise(F, profile, power, recipe), scales=scales)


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


def _orthonormalise(F: Tensor, profile: Tensor, power: Tensor, recipe: Recipe) -> Whitening:
    """Take the quickest way that is accurate enough."""
    spectral = recipe.spectral or not F.any(-1).all()  # a triangle has no place for a missing row
    found = _from_gram(F, profile, spectral) if F.shape[-2] <= F.shape[-1] else None
    transform, log_jacobian = found or _from_svd(F * profile[:, None].sqrt(), recipe.rounding)
    gain = squared_norm(transform)[..., 0]
    basis = lower_times(transform, F) if found and not spectral else transform @ F
    return Whitening(profile, power, transform, basis, gain, log_jacobian, profile)


def _compiled(
    F: Tensor, scales: Tensor, power: Tensor, equalise: bool, dtype: torch.dtype
) -> Whitening | None:
    """The spectral way in C++, for sizes at which that is faster than LAPACK."""
    count, m, n = F.shape
    if not (is_readable(F) and m <= min(n, MOST_COMPILED_ROWS)):
        return None
    sizes = {"transform": m * m, "basis": m * n, "gain": m, "profile": n, "nearest": n}
    sizes |= {"log_jacobian": 1, "effective_rank": 1}
    out = {name: F.new_empty(count, size) for name, size in sizes.items()}
    arguments = {
        "F": F.contiguous().view(count, -1),
        "scales": scales,
        "matrices": count,
        "m": m,
        "n": n,
        "condition": COMPILED_CONDITION[dtype],
        "rounds": EQUALISING_ROUNDS * equalise,
        "unevenness": UNEVENNESS,
        "extreme": EXTREME_LEVERAGE,
        "weak": WEAK_SHARE,
        "sampling_step": sampling_step(m, n),
    }
    if not call("whiten", dtype, count * m * m * n, views_of(arguments | out))[0]:
        return None
    factors = out["transform"].view(count, m, m), out["basis"].view(F.shape), out["gain"]
    # One scale for all columns keeps the variances of a state narrow.
    profile = scales if (out["profile"] == scales).all() else out["profile"]
    white = Whitening(scales, power, *factors, out["log_jacobian"], profile)
    vars(white).update(nearest=out["nearest"], effective_rank=out["effective_rank"])
    return white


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


class WhiteningCache:
    """Remembers the factorisations of the last F. It compares values, so it is never stale."""

    def __init__(self) -> None:
        self._entry: tuple[Tensor, dict[Recipe, Whitening]] | None = None

    def whiten(self, F: Tensor, recipe: Recipe) -> Whitening:
        """As the function `whiten`. F must never be written to afterwards."""
        entry = self._entry
        if (
            entry is None
            or (entry[0].dtype, entry[0].device) != (F.dtype, F.device)
            or not (entry[0] is F or entry[0].equal(F))
        ):
            entry = F, {}
        self._entry = F, entry[1]  # the same tensor then needs no comparison
        if recipe not in entry[1]:
            with torch.inference_mode(False), torch.no_grad():  # a backward pass may need it
                entry[1][recipe] = whiten(F, recipe)
        return entry[1][recipe]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Copies and pickles start empty."""
        return WhiteningCache, ()

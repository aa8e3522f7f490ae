"""A fixed number of tied sweeps, with no branch on data and in the precision of the input.

Tensors here may have any leading dimensions. F is one matrix.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .factors import Prior
from .gaussian import Form, Response
from .gaussian.whitening import EXTREME_LEVERAGE
from .linalg.batch import CHUNK_ELEMENTS
from .linalg.numerics import abs2, lerp
from .loop.sweep import Model, next_sites, sweep
from .problem import SITE_CAP, Normals
from .support.start import allowed_chi_squared

# Rounds that even out the leverage of the columns, as `whitening.equalised_profile` explains.
ROUNDS = 3
# A direction with less than so many roundings of the largest squared singular value is dropped.
ROUNDINGS = 16
# The limits of a tied variance over the squared unit. Their squares are within float32's range.
FLOOR, FLAT = 1e-12, 1e8


class Spectrum(NamedTuple):
    """F diag(profile) F' in its eigenvectors, which are constant to autograd."""

    transform: Tensor  # (M, M) T, whose rows are the eigenvectors over their singular values
    gain: Tensor  # (M,) the diagonal of T T'
    live: Tensor  # (M,) false for a direction that F does not measure
    profile: Tensor  # (N,) squared column scales, zero for a column of zeros
    values: Tensor  # (M, N) T F, or the stored entries of a sparse F
    places: Tensor | None  # (2, entries) the rows and the columns of those

    def times(self, w: Tensor) -> Tensor:
        """T F w."""
        if self.places is None:
            return w @ self.values.mT
        rows, columns = self.places.unbind()
        return _gathered(w, columns, self.values, rows, self.gain.shape[0]) @ self.transform.mT

    def adjoint_times(self, z: Tensor) -> Tensor:
        """F' T' z."""
        if self.places is None:
            return z @ self.values.conj()
        rows, columns = self.places.unbind()
        z = z @ self.transform.conj()
        return _gathered(z, rows, self.values.conj(), columns, self.profile.shape[0])


def _gathered(x: Tensor, sources: Tensor, values: Tensor, targets: Tensor, size: int) -> Tensor:
    """A sparse product. Unlike torch's own, it can be compiled, exported and transformed."""
    terms = x.index_select(-1, sources) * values
    return terms.new_zeros(*terms.shape[:-1], size).index_add(-1, targets, terms)


def _strips(F: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """A dense F whole, or the columns of a sparse one written out a few at a time."""
    if not F.is_sparse:
        yield slice(None), F
        return
    m, n = F.shape
    for first in range(0, n, width := max(m, CHUNK_ELEMENTS // m)):
        yield slice(first, first + width), F.narrow_copy(1, first, min(width, n - first)).to_dense()


def _gram(F: Tensor, profile: Tensor) -> Tensor:
    return sum((x * profile[part]) @ x.mH for part, x in _strips(F))  # type: ignore[return-value]


def spectrum_of(F: Tensor) -> Spectrum:
    """Factorise an (M, N) matrix."""
    F = F.coalesce() if F.is_sparse else F
    (m, n), eps = F.shape, torch.finfo(F.dtype).eps
    power = torch.cat([abs2(x).sum(0) for _, x in _strips(F)])
    seen = power > 0
    profile = seen / (power + ~seen)
    for _ in range(ROUNDS if m < n else 0):
        ridge = (ROUNDINGS * eps * n) * torch.eye(m, dtype=F.dtype, device=F.device)
        factor = torch.linalg.cholesky_ex(_gram(F, profile) + ridge).L
        white = (torch.linalg.solve_triangular(factor, x, upper=False) for _, x in _strips(F))
        leverage = torch.cat([abs2(x).sum(0) for x in white]) * profile
        leverage = leverage.clamp(EXTREME_LEVERAGE, 1 - EXTREME_LEVERAGE)
        profile = profile * (1 / leverage - 1)
        profile = profile / (profile * power).mean().clamp_min(eps)
    fixed, scales = F.detach(), profile.detach()
    vectors = torch.linalg.eigh(_gram(fixed, scales)).eigenvectors.mH
    values = torch.stack([abs2(vectors @ x) @ scales[part] for part, x in _strips(fixed)]).sum(0)
    live = values > ROUNDINGS * eps * values.amax()
    gain = 1 / values.where(live, 1.0)
    transform = vectors * gain.sqrt()[:, None]
    if F.is_sparse:
        return Spectrum(transform, gain, live, profile, F.values().clone(), F.indices().clone())
    basis = transform @ F
    return Spectrum(transform, gain, live, profile, basis - basis.detach() * ~live[:, None], None)


@dataclass(frozen=True)
class _SpectralForm(Form):
    """The tied form, with each variance kept as its (..., 1) tie: the variance over `profile`."""

    branchless: ClassVar[bool] = True

    spectrum: Spectrum
    target: Tensor
    row_noise: Tensor  # infinite on the rows that F does not measure
    live_noise: Tensor  # zero on them
    outside: Tensor  # the noise's precision on them, and else zero
    nullity: Tensor
    weights: Tensor  # the sum of weights * var is var's tie
    unmeasured: Tensor  # the cavity variance of a column of zeros
    # The change of basis diag(profile) basis'. It is zero, but carries the derivatives in F past
    # the factorisation, which is constant to autograd. A series in it makes two of them exact.
    change: Tensor | None

    def respond(self, sites: Normals, noise_var: Tensor) -> Response:
        tie = sites.var
        error = self.target - self.spectrum.times(sites.mean)
        inverse = (self.row_noise + tie).reciprocal()
        precision = inverse.sum(-1, keepdim=True)
        noise_share = (self.live_noise * inverse).sum(-1, keepdim=True)
        solved = error * (whole := inverse if self.change is None else inverse + self.outside)
        if self.change is not None:
            for _ in range(2):
                solved = (error - tie * (solved @ self.change.mT)) * whole
            gain = self.change.diagonal().real - tie * (whole @ abs2(self.change))
            gain = ((1 - tie * inverse) * whole * gain).sum(-1, keepdim=True)
            precision = precision + gain
            noise_share = noise_share - tie * gain
        score = self.spectrum.adjoint_times(solved) * self.spectrum.profile
        return Response(score, (self.nullity + noise_share) / precision, None)

    def expand(self, cavity_var: Tensor) -> Tensor:
        return torch.addcmul(self.unmeasured, cavity_var, self.spectrum.profile)

    def pool(self, var: Tensor) -> Tensor:
        return (var * self.weights).sum(-1, keepdim=True)


def unrolled_mean(
    spectrum: Spectrum, y: Tensor, prior: Prior, noise_var: Tensor, damping: Tensor, *, moving: bool
) -> Tensor:
    """The posterior mean after one sweep for each entry of `damping`.

    With `moving`, the derivatives in a dense F are kept exact.
    """
    transform, gain, live, profile, basis, _ = spectrum
    seen, noise = profile > 0, noise_var * gain
    count = seen.sum(-1, keepdim=True).clamp_min(1)
    weights = seen / ((profile + ~seen) * count)
    unit = prior.unit().detach()
    unit_tie = (unit * unit * weights.detach()).sum(-1, keepdim=True)
    blurred = ~live & (noise > 0)
    gram = _gram(basis, profile) if moving else None
    form = _SpectralForm(
        spectrum=spectrum,
        target=y @ transform.mT,
        row_noise=noise.where(live, torch.inf),
        live_noise=noise * live,
        outside=blurred / (noise + ~blurred),
        nullity=(count - live.sum()).to(noise.dtype),
        weights=weights,
        unmeasured=FLAT * unit * unit * ~seen,
        change=None if gram is None else gram - gram.detach(),
    )
    limits = (x * unit_tie for x in (1, FLOOR, SITE_CAP, FLAT))
    model = Model(form, prior, noise_var, unit, *limits)  # type: ignore[arg-type]
    mean, variance, _ = model.tilt(Normals(y.new_zeros(profile.shape), model.flat))
    sites = Normals(mean, form.pool(variance).clamp_min(model.floor))
    for number, keep in enumerate(damping.unbind()):
        match = sweep(model, sites, judge=False)
        if not number:
            ridge = match.present.mean
        sites = next_sites(model, match, 1 - keep)
        mean = lerp(match.wanted.mean, mean, keep)

    def misfit(error: Tensor) -> Tensor:
        return (abs2(error) * live / gain).sum(-1, keepdim=True)

    # Sweeps that have diverged fit y worse than zero does. Ridge regression never does.
    allowed = torch.maximum(misfit(form.target), allowed_chi_squared(live.sum()) * noise_var)
    diverged = misfit(form.target - spectrum.times(mean)) > allowed
    return ridge.where(diverged, mean)

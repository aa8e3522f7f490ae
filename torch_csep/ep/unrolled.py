"""A fixed number of tied sweeps, with no branch on data and in the precision of the input.

Tensors here may have any leading dimensions. F is one matrix.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .factors import Prior
from .gaussian import Form, Response
from .gaussian.whitening import EXTREME_LEVERAGE
from .linalg.numerics import abs2, lerp
from .loop.sweep import Model, next_sites, sweep
from .state import SITE_CAP, Normals

# Rounds that even out the leverage of the columns, as `whitening.equalised_profile` explains.
ROUNDS = 3
# A direction with less than so many roundings of the largest squared singular value is dropped.
ROUNDINGS = 16
# The limits of a tied variance over the squared unit. Their squares are within float32's range.
FLOOR, FLAT = 1e-12, 1e8


class Spectrum(NamedTuple):
    """F diag(profile) F' in its eigenvectors, which are constant to autograd."""

    transform: Tensor  # (M, M) T, whose rows are the eigenvectors over their singular values
    basis: Tensor  # (M, N) T F
    gain: Tensor  # (M,) the diagonal of T T'
    live: Tensor  # (M,) false for a direction that F does not measure
    profile: Tensor  # (N,) squared column scales, zero for a column of zeros


def spectrum_of(F: Tensor) -> Spectrum:
    """Factorise an (M, N) matrix."""
    (m, n), eps = F.shape, torch.finfo(F.dtype).eps
    power = abs2(F).sum(0)
    seen = power > 0
    profile = seen / (power + ~seen)
    for _ in range(ROUNDS if m < n else 0):
        gram = (F * profile) @ F.mH
        ridge = (ROUNDINGS * eps * n) * torch.eye(m, dtype=F.dtype, device=F.device)
        factor = torch.linalg.cholesky_ex(gram + ridge).L
        leverage = abs2(torch.linalg.solve_triangular(factor, F, upper=False)).sum(0) * profile
        leverage = leverage.clamp(EXTREME_LEVERAGE, 1 - EXTREME_LEVERAGE)
        profile = profile * (1 / leverage - 1)
        profile = profile / (profile * power).mean().clamp_min(eps)
    fixed, scales = F.detach(), profile.detach()
    vectors = torch.linalg.eigh((fixed * scales) @ fixed.mH).eigenvectors.mH
    rotated = vectors @ F
    values = abs2(rotated.detach()) @ scales
    live = values > ROUNDINGS * eps * values.amax()
    gain = 1 / values.where(live, 1.0)
    rotated = rotated - rotated.detach() * ~live[:, None]
    root = gain.sqrt()[:, None]
    return Spectrum(vectors * root, rotated * root, gain, live, profile)


@dataclass(frozen=True)
class _SpectralForm(Form):
    """The tied form, with each variance kept as its (..., 1) tie: the variance over `profile`."""

    branchless: ClassVar[bool] = True

    basis: Tensor
    scaled: Tensor  # basis diag(profile)
    target: Tensor
    row_noise: Tensor  # infinite on the rows that F does not measure
    live_noise: Tensor  # zero on them
    outside: Tensor  # the noise's precision on them, and else zero
    nullity: Tensor
    profile: Tensor
    weights: Tensor  # the sum of weights * var is var's tie
    unmeasured: Tensor  # the cavity variance of a column of zeros
    # The change of basis diag(profile) basis'. It is zero, but carries the derivatives in F past
    # the factorisation, which is constant to autograd. A series in it makes two of them exact.
    change: Tensor | None

    def respond(self, sites: Normals, noise_var: Tensor) -> Response:
        tie, error = sites.var, self.target - sites.mean @ self.basis.mT
        inverse = (self.row_noise + tie).reciprocal()
        precision = inverse.sum(-1, keepdim=True)
        noise_share = (self.live_noise * inverse).sum(-1, keepdim=True)
        solved = error * (whole := inverse if self.change is None else inverse + self.outside)
        if self.change is not None:
            for _ in range(2):
                solved = (error - tie * (solved @ self.change.mT)) * whole
            gain = self.change.diagonal().real - tie * (whole @ abs2(self.change))
            gain = ((1 - tie * inverse) * whole * gain).sum(-1, keepdim=True)
            precision, noise_share = precision + gain, noise_share - tie * gain
        return Response(solved @ self.scaled.conj(), (self.nullity + noise_share) / precision, None)

    def expand(self, cavity_var: Tensor) -> Tensor:
        return torch.addcmul(self.unmeasured, cavity_var, self.profile)

    def pool(self, var: Tensor) -> Tensor:
        return (var * self.weights).sum(-1, keepdim=True)


def unrolled_mean(
    spectrum: Spectrum, y: Tensor, prior: Prior, noise_var: Tensor, damping: Tensor, *, moving: bool
) -> Tensor:
    """The posterior mean after one sweep for each entry of `damping`.

    With `moving`, the derivatives in F are kept exact.
    """
    transform, basis, gain, live, profile = spectrum
    seen, noise = profile > 0, noise_var * gain
    count = seen.sum(-1, keepdim=True).clamp_min(1)
    weights, unit = seen / ((profile + ~seen) * count), prior.unit().detach()
    unit_tie = (unit * unit * weights.detach()).sum(-1, keepdim=True)
    scaled, blurred = basis * profile, ~live & (noise > 0)
    gram = scaled @ basis.mH if moving else None
    form = _SpectralForm(
        basis=basis,
        scaled=scaled,
        target=y @ transform.mT,
        row_noise=noise.where(live, torch.inf),
        live_noise=noise * live,
        outside=blurred / (noise + ~blurred),
        nullity=(count - live.sum()).to(noise.dtype),
        profile=profile,
        weights=weights,
        unmeasured=FLAT * unit * unit * ~seen,
        change=None if gram is None else gram - gram.detach(),
    )
    limits = (x * unit_tie for x in (1, FLOOR, SITE_CAP, FLAT))
    model = Model(form, prior, noise_var, unit, *limits)  # type: ignore[arg-type]
    mean, variance, _ = model.tilt(Normals(y.new_zeros(basis.shape[-1]), model.flat))
    sites = Normals(mean, form.pool(variance).clamp_min(model.floor))
    for keep in damping.unbind():
        match = sweep(model, sites, judge=False)
        sites, mean = next_sites(model, match, 1 - keep), lerp(match.wanted.mean, mean, keep)
    return mean

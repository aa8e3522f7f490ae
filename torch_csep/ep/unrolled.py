"""A fixed number of tied sweeps, with no branch on data and in the precision of the input.

Tensors here may have any leading dimensions. F is one matrix.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .factors import Prior
from .factors.slabs import Gated
from .gaussian.whitening import EXTREME_LEVERAGE
from .linalg.batch import Stack
from .linalg.numerics import abs2, lerp
from .loop.sweep import SITE_CAP
from .loop.tied_sweep import Perturbation, TiedModel, tied_sweep
from .state import Normals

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


def unrolled_mean(
    spectrum: Spectrum, y: Tensor, prior: Prior, noise_var: Tensor, damping: Tensor, *, moving: bool
) -> Tensor:
    """The posterior mean after one sweep for each entry of `damping`.

    With `moving`, the derivatives in F are kept exact.
    """
    transform, basis, gain, live, profile = spectrum
    seen, noise, nobody = profile > 0, noise_var * gain, live.new_zeros(1, dtype=torch.long)
    count = seen.sum(-1, keepdim=True).clamp_min(1)
    weights, unit = seen / ((profile + ~seen) * count), prior.unit().detach()
    unit_tie = (unit * unit * weights.detach()).sum(-1, keepdim=True)
    scaled, perturbation = basis * profile, None
    if moving:
        gram, blurred = scaled @ basis.mH, ~live & (noise > 0)
        perturbation = Perturbation(gram - gram.detach(), blurred / (noise + ~blurred))
    model = TiedModel(
        prior=prior,
        noise_var=noise_var,
        basis=Stack(basis[None], nobody, nobody),
        scaled=Stack(scaled[None], nobody, nobody),
        target=y @ transform.mT,
        row_noise=noise.where(live, torch.inf),
        live_noise=noise * live,
        nullity=(count - live.sum()).to(noise.dtype),
        profile=profile,
        weights=weights,
        unmeasured=FLAT * unit * unit * ~seen,
        unit=unit,
        floor=FLOOR * unit_tie,
        cap=SITE_CAP * unit_tie,
        flat=FLAT * unit_tie,
        rough=True,
        perturbation=perturbation,
    )
    tilt = prior.rough_tilt if isinstance(prior, Gated) else prior.tilt
    mean, variance, _ = tilt(y.new_zeros(basis.shape[-1]), FLAT * unit * unit)
    sites = Normals(mean, (variance * weights).sum(-1, keepdim=True).clamp_min(model.floor))
    for keep in damping.unbind():
        step, tilted = tied_sweep(model, sites, keep, judge=False)
        sites, mean = step.following, lerp(tilted, mean, keep)
    return mean

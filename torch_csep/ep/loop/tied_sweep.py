"""The tied sweep on a dense F, in as few operations as it takes.

It gives what `sweep` gives on a `TiedForm`. It is a pure function with no branch on data, so it
also runs under autograd, `torch.compile` and `torch.func`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..factors import Prior
from ..factors.slabs import Gated
from ..gaussian.tied import TiedForm
from ..linalg.batch import Stack
from ..linalg.numerics import abs2, lerp
from ..state import Normals
from .sweep import SITE_CAP, Model, Step, Sweep, largest


@dataclass(frozen=True)
class Perturbation:
    """Carries the derivatives in F past a factorisation that is constant to autograd.

    It adds nothing in value. Its series in E make the first and second derivatives exact.
    """

    gram: Tensor  # (R, R) E, the change of basis diag(profile) basis', which is zero
    outside: Tensor  # (B, R) the noise's precision on the rows that only pad, else zero

    def apply(self, tie: Tensor, inverse: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        """C^-1 error, and the change of the precision. C^-1 is diag(inverse) where E is zero."""
        whole = inverse + self.outside
        solved = error * whole
        for _ in range(2):
            solved = (error - tie * (solved @ self.gram.mT)) * whole
        change = self.gram.diagonal().real - tie * (whole @ abs2(self.gram))
        return solved, ((1 - tie * inverse) * whole * change).sum(-1, keepdim=True)


@dataclass(frozen=True)
class TiedModel:
    """What a tied sweep reads. Sites have the variance `tie * profile`, for a (B, 1) tie."""

    prior: Prior
    noise_var: Tensor
    basis: Stack  # (R, N) with basis diag(profile) basis' = I
    scaled: Stack  # basis diag(profile)
    target: Tensor  # (B, R)
    row_noise: Tensor  # (B, R) infinite on the rows that only pad
    live_noise: Tensor  # (B, R) zero on them
    nullity: Tensor  # (B, 1) the columns that are not zero, less the rank
    profile: Tensor  # (B, N or 1)
    weights: Tensor  # (B, N or 1) the sum of weights * var is var's tie
    unmeasured: Tensor  # (B, N or 1) the cavity variance of a column of zeros
    unit: Tensor  # (B, N or 1)
    floor: Tensor  # (B, 1) the limits of a tie
    cap: Tensor
    flat: Tensor
    rough: bool  # whether the prior's `rough_tilt` will do
    perturbation: Perturbation | None = None

    @staticmethod
    def of(model: Model) -> "TiedModel":
        """From a model with a `TiedForm`."""
        form = model.form
        assert isinstance(form, TiedForm)
        system, live = form.system, form.system.padding == 0
        basis, noise = system.basis, system.row_noise(model.noise_var)
        scales = basis.per_matrix(system.profile)
        return TiedModel(
            model.prior,
            model.noise_var,
            basis,
            basis.holding(basis.data * scales[:, None]),
            system.target,
            noise.where(live, torch.inf),
            noise * live,
            form.nullity,
            system.profile,
            form.weights / basis.data.shape[-1],
            form.unmeasured
            if form.unmeasured.shape[-1] == 1
            else form.unmeasured.minimum(model.flat),
            model.unit,
            form.tie(model.floor),
            form.tie(model.cap),
            form.tie(model.flat),
            noise.dtype == torch.float32,
        )


def tied_sweep(
    model: TiedModel, sites: Normals, damping: Tensor | float, *, judge: bool = True
) -> tuple[Step, Tensor]:
    """A step whose `sites.var` are ties, and the tilted mean. Only `judge` gives it a residual."""
    tie = sites.var
    inverse = (model.row_noise + tie).reciprocal()
    precision = inverse.sum(-1, keepdim=True)
    noise_share = (model.live_noise * inverse).sum(-1, keepdim=True)
    error = model.target - model.basis.times(sites.mean)
    if model.perturbation is None:
        solved = error * inverse
    else:
        solved, change = model.perturbation.apply(tie, inverse, error)
        precision, noise_share = precision + change, noise_share - tie * change
    width = ((model.nullity + noise_share) / precision).clamp_max(model.flat)
    solved, width = solved * (width + tie), width.clamp_min(model.floor)
    cavity = Normals(
        model.scaled.adjoint_times(solved).add_(sites.mean),
        torch.addcmul(model.unmeasured, width, model.profile),
    )

    prior = model.prior
    tilt = prior.rough_tilt if model.rough and isinstance(prior, Gated) else prior.tilt
    mean, variance, _ = tilt(cavity.mean, cavity.var)
    if model.weights.shape[-1] == 1:
        var = variance.expand(mean.shape).sum(-1, keepdim=True) * model.weights
    else:
        var = (variance * model.weights).sum(-1, keepdim=True)
    # The floor must be well below the cavity's, or the two would meet and make the site flat.
    var = var.clamp(1e-3 * model.floor, model.cap * (width / (model.cap + width)))

    share = tie / (width + tie)
    old_mean, old_var = lerp(sites.mean, cavity.mean, share), share * width
    residual = var  # unless judged, nothing reads it
    if judge:
        var_step = (var - old_var).abs() * (SITE_CAP / model.cap)
        residual = torch.maximum(largest(mean - old_mean, model.unit), var_step)
    damped = var.lerp(old_var, damping) / width
    ratio = damped / torch.maximum(1 - damped, damped * width / model.cap)
    following = Normals(lerp(lerp(mean, old_mean, damping), cavity.mean, -ratio), ratio * width)
    return Step(Sweep(sites, cavity, None, residual), following, var), mean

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
from ..linalg.numerics import lerp
from ..state import Normals
from .sweep import SITE_CAP, Model, Step, Sweep, largest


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
            *map(form.tie, (model.floor, model.cap, model.flat)),
        )


def tied_sweep(
    model: TiedModel, sites: Normals, damping: Tensor | float, *, judge: bool = True
) -> tuple[Step, Tensor]:
    """A step whose `sites.var` are ties, and the tilted mean. Only `judge` gives it a residual."""
    tie = sites.var
    inverse = (model.row_noise + tie).reciprocal()
    precision = inverse.sum(-1, keepdim=True)
    noise_share = (model.live_noise * inverse).sum(-1, keepdim=True)
    width = ((model.nullity + noise_share) / precision).clamp(model.floor, model.flat)
    total = width + tie
    error = (model.target - model.basis.times(sites.mean)) * (inverse * total)
    cavity = Normals(
        model.scaled.adjoint_times(error).add_(sites.mean),
        torch.addcmul(model.unmeasured, width, model.profile),
    )

    prior = model.prior
    tilt = prior.rough_tilt if isinstance(prior, Gated) else prior.tilt
    mean, variance, _ = tilt(cavity.mean, cavity.var)
    if model.weights.shape[-1] == 1:
        var = variance.expand(mean.shape).sum(-1, keepdim=True) * model.weights
    else:
        var = (variance * model.weights).sum(-1, keepdim=True)
    var = var.clamp(model.floor, model.cap * (width / (model.cap + width)))

    share = tie / total
    old_mean, old_var = lerp(sites.mean, cavity.mean, share), share * width
    residual = var  # unless judged, nothing reads it
    if judge:
        var_step = (var - old_var).abs() * (SITE_CAP / model.cap)
        residual = torch.maximum(largest(mean - old_mean, model.unit), var_step)
    damped = var.lerp(old_var, damping) / width
    ratio = damped / torch.maximum(1 - damped, damped * width / model.cap)
    following = Normals(lerp(lerp(mean, old_mean, damping), cavity.mean, -ratio), ratio * width)
    return Step(Sweep(sites, cavity, None, residual), following, var), mean

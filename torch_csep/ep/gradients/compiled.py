"""The backward pass of tied EP in the kernels, for a loss on the mean."""

import torch
from torch import Tensor

from ..compiled.problem import whitened_arguments
from ..compiled.sweeps import packed_basis, rule_arguments
from ..compiled.twin import PRODUCTS
from ..factors.composite import slab_of
from ..gaussian import COARSE_TOL
from ..gaussian.choice import Forms
from ..linalg.batch import cast, indices, named_tensors, with_tensors
from ..linalg.native import call, views_of
from ..linalg.numerics import is_moderate
from ..policy import NOISELESS_TOL
from ..state import SITE_CAP, State, Status
from .tied import DIVERGED, FEW_STEPS, RULE

# An exact gradient that has not been found in so many steps is left to torch.
MOST_STEPS = 100


def suits_kernels(forms: Forms, tol: Tensor) -> bool:
    """Their coefficients have six digits. They leave out how F moves the scales of its columns."""
    if forms.task.row_weights is not None or forms.noiseless or tol.min() < NOISELESS_TOL:
        return False
    return forms.whitening.full_rank and forms.whitening.all_seen


@torch.no_grad()
def pull_back_compiled(
    forms: Forms, known: State, weight: Tensor, tol: Tensor, names: list[str], rough: bool
) -> tuple[dict[str, Tensor], Tensor]:
    """The gradient of each named input, and (B, 1) the signals that it leaves out, unsolved."""
    task = forms.task
    white = forms.whitening
    cavity = known.answer.cavity
    count, n = cavity.mean.shape
    m = task.size[0]
    profile = white.profile
    dtype = torch.float32 if tol.min() >= COARSE_TOL else torch.float64
    sizes = {"of_mean": n, "of_target": m}
    sizes |= {"solved": m, "of_solved": n, "of_rows": m} if "F" in names else {}
    out = {name: cavity.mean.new_empty(count, size) for name, size in sizes.items()}
    out |= {name: task.y.new_empty(count, 1) for name in ("of_variance", "of_noise", "left")}
    point = {
        "cavity": cavity.mean,
        "site": known.sites.mean,
        "width": cavity.var[:, :1] / profile[:, :1],
        "tie": known.sites.var[:, :1] / profile[:, :1],
        "free": known.status == Status.CONVERGED,
        "weight": weight.resolve_neg(),
    }
    limits = rule_arguments(RULE) | {
        "tol": tol,
        "most": FEW_STEPS if rough else MOST_STEPS,
        "diverged": DIVERGED,
        "cap": SITE_CAP,
        "may_round": task.is_single,
    }
    arguments = whitened_arguments(forms, task.prior, forms.noise_var)
    arguments |= packed_basis(white, dtype) | point | limits | out
    call("adjoint", dtype, PRODUCTS * count * m * n, views_of(arguments))
    unsolved = out["left"].isnan() if rough else ~(out["left"] <= tol)
    left_out = indices(unsolved)
    for x in out.values():
        x.index_fill_(0, left_out, 0.0)

    grads, like = {}, out["of_mean"]
    transform = white.transform[0].to(like)
    of_variance = out["of_variance"]
    of_noise = out["of_noise"]
    if "y" in names:
        grads["y"] = out["of_target"] @ transform
    if "noise_std" in names:
        grads["noise_std"] = (2 * task.noise_std * of_noise).sum_to_size(task.noise_std.shape)
    if "F" in names:
        share = point["tie"] / (point["tie"] + point["width"])
        centre = known.sites.mean.lerp(cavity.mean, share.to(like))
        of_basis = (out["solved"].mT @ out["of_solved"]) * profile.sqrt().to(like)
        of_basis.addcmul_(out["of_rows"].sum(0)[:, None], (white.basis[0] * profile).to(like))
        grads["F"] = (transform.mT @ of_basis.addmm_(out["of_target"].mT, centre, alpha=-1))[None]
    if "prior.logits" in names:  # every tilted moment moves with it by (1 - inclusion) times itself
        answer = known.answer
        spread = (answer.variance - answer.mean**2) * (of_variance / (n * profile)).to(like)
        each = spread.addcmul_(like, answer.mean).mul_(1 - answer.inclusion)
        grads["prior.logits"] = each.sum_to_size(slab_of(task.prior).logits.shape)
    if wanted := [name for name in names if name not in grads]:
        # A variance of this size has a square that single precision still holds.
        single = like.dtype == dtype == torch.float32 and is_moderate(point["width"]).all()
        precision = torch.float32 if single else torch.float64
        fields = named_tensors(cast(task.prior, precision), "prior")
        leaves = {name: fields[name].detach().requires_grad_() for name in wanted}
        prior = slab_of(with_tensors(task.prior, fields | leaves, "prior"))
        at = cast(cavity, precision)
        with torch.enable_grad():
            mean, variance, _ = (prior.fast_tilt if single else prior.tilt)(at.mean, at.var)
        cotangents = like.to(mean), (of_variance / (n * profile)).to(mean).expand_as(mean)
        found = torch.autograd.grad((mean, variance), list(leaves.values()), cotangents)
        grads.update(zip(wanted, found, strict=True))
    return grads, unsolved

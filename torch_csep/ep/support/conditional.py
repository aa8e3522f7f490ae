"""The exact posterior given a support, and what it says about each column in or out of it.

It works on the support's columns by a QR factorisation, and so stays accurate at any noise level.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.batch import chunks, concatenate, everyone, take
from ..linalg.numerics import abs2, half_dof, log_gaussian, squared_column_norms, squared_norm
from ..linalg.triangles import diagonal, inverse_cholesky
from ..problem import FLAT_CAVITY, Normals, Task
from .certificate import Columns, gather

# Up to this ratio of signal to noise, in power, the Gram matrix keeps ten digits.
GRAM_CONDITION = 1e6

# The share by which the diagonal of a Gram matrix is raised, so that rounding leaves it definite.
SHIFT = 1e-12


@dataclass(frozen=True)
class Conditional:
    """Each tensor is (B, 1) unless it says otherwise."""

    mean: Tensor  # (B, N)
    cavity: Normals  # what y and the rest of the support say about each coordinate
    log_evidence: Tensor  # log p(y | support)
    misfit: Tensor


def condition(task: Task, support: Tensor, slab_var: Tensor, noise_var: Tensor) -> Conditional:
    """The posterior on a support: for a weighted task, a centred Normal slab and some noise."""
    inputs = Columns.of(task), task.y, task.count, task.log_jacobian(), support, slab_var, noise_var
    parts = chunks(everyone(task.y), max(task.size) * int(support.sum(-1).max()))
    return concatenate([_condition(*take(inputs, part)) for part in parts])


def _condition(
    columns: Columns,
    y: Tensor,
    count: Tensor,
    log_jacobian: Tensor,
    support: Tensor,
    slab_var: Tensor,
    noise_var: Tensor,
) -> Conditional:
    chosen, index = gather(columns, support)
    slab_var = slab_var.expand(support.shape)
    b, k, m = chosen.shape
    width = slab_var.gather(1, index)
    ridge = torch.diag_embed(noise_var.sqrt().expand(b, k)).to(y.dtype)
    q, inverse = _factorise(torch.cat([chosen * width.sqrt()[..., None], ridge], -1).mT, noise_var)
    standard = (inverse @ (q[:, :m].mH @ y[..., None]))[..., 0]
    values = standard * width.sqrt()
    residual = y - (values[:, None] @ chosen)[:, 0]

    # Outside the support, these are the noise times f' C^-1 f and f' C^-1 y.
    power = columns.power - squared_column_norms(columns.vectors.times(q[:, :m].mH))
    power = torch.maximum(power, torch.finfo(power.dtype).eps * columns.power)
    var = (noise_var / power).minimum(FLAT_CAVITY * slab_var)
    mean = columns.vectors.times(residual.conj()).conj() * (var / noise_var)
    # Inside it, the cavity is the marginal divided by the slab.
    kept = noise_var * squared_norm(inverse)[..., 0]
    learned = (1 - kept).clamp_min(1 / FLAT_CAVITY)
    var = var.scatter(1, index, width * kept / learned).where(support, var)
    mean = mean.scatter(1, index, values / learned).where(support, mean)

    misfit = squared_norm(residual)
    distance = misfit / noise_var + squared_norm(standard)
    log_det = (count - k) * noise_var.log() - abs2(diagonal(inverse)).log().sum(-1, keepdim=True)
    log_evidence = log_gaussian(distance, log_det, count, half_dof(y)) + log_jacobian
    w = torch.zeros_like(mean).scatter(1, index, values)
    return Conditional(w, Normals(mean, var), log_evidence, misfit)


def _factorise(matrix: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    """Q and the inverse of R, for matrices whose squared singular values are at least `least`.

    A GPU would loop over the batch for `torch.linalg.qr`. This is the shifted Cholesky QR of Fukaya
    and others (2020).
    """
    clear = (squared_column_norms(matrix) < GRAM_CONDITION * least).all()
    inverse = None
    for shift in (0.0,) if clear else (SHIFT, 0.0, 0.0):
        gram = matrix.mH @ matrix
        diagonal(gram).mul_(1 + shift)
        step = inverse_cholesky(gram).mH
        matrix, inverse = matrix @ step, step if inverse is None else inverse @ step
    assert inverse is not None
    return matrix, inverse

"""Forward selection: add the column that explains most, and keep the best of the supports passed.

This is orthogonal least squares (Chen, Billings and Luo, 1989). It does not depend on the units of
a column or on the range of the coefficients, so it succeeds where a start from the prior fails.
"""

import math

import torch
from torch import Tensor

from ..linalg.batch import chunks, concatenate, everyone, take
from ..linalg.numerics import abs2, half_dof, squared_norm
from ..state import Task
from .certificate import LEAST_PIVOT, Columns, precision_of

# The longest path, and as a share of the measurements of a wide F.
MOST_STEPS, MOST_SHARE = 128, 0.6
# A path ends once its best support lies this many steps back.
PATIENCE = 16


def select(task: Task, allowed: Tensor, noise_var: Tensor | None, *, positive: bool) -> Tensor:
    """(B, N) supports among the `allowed` columns. A `noise_var` of None is not known."""
    m, n = task.size
    steps = max(1, min(n, MOST_STEPS, m - 1 if n < m else int(MOST_SHARE * m)))
    inputs = Columns.of(task), task.y, task.count, allowed, noise_var
    parts = chunks(everyone(task.y), m * steps // 4)
    return concatenate(
        [_path(*take(inputs, part), steps, precision_of(task), positive) for part in parts]
    )


def _path(
    columns: Columns,
    y: Tensor,
    count: Tensor,
    allowed: Tensor,
    noise_var: Tensor | None,
    steps: int,
    precision: float,
    positive: bool,
) -> Tensor:
    vectors, power = columns.vectors, columns.power
    energy, n = squared_norm(y), power.shape[-1]
    basis = y.new_zeros(len(y), steps, y.shape[-1])
    residual = y
    # Each column's overlap with the residual, and the squared norm of its part outside the basis.
    overlap = vectors.times(y.conj())
    outside = (power * allowed).expand(len(y), n)
    order = torch.full_like(outside, steps + 1, dtype=torch.long)
    least = (precision**2 * energy / count).clamp_min(torch.finfo(energy.dtype).tiny)
    best = _cost(energy, energy, 0, count, n, noise_var, least, half_dof(y))
    size = torch.zeros_like(order[:, :1])
    for k in range(1, steps + 1):
        usable = outside > LEAST_PIVOT * power
        usable = usable & (overlap.real > 0) if positive else usable
        gain, pick = (abs2(overlap) / outside).where(usable, 0.0).max(-1, keepdim=True)
        going = (gain > least) & (k < count) & (k <= size + PATIENCE)
        if not going.any():
            break
        new = vectors.data[vectors.owner, pick[:, 0]][:, None]
        for _ in range(2):  # the second pass restores the orthogonality that the first one lost
            new = new - (new @ basis[:, : k - 1].mH) @ basis[:, : k - 1]
        basis[:, k - 1] = new = (new[:, 0] * squared_norm(new[:, 0]).rsqrt()).where(going, 0.0)
        along = vectors.times(new.conj())
        share = (new.conj() * residual).sum(-1, keepdim=True)
        residual = residual - share * new
        overlap = overlap - share.conj() * along
        outside = (outside - abs2(along)).scatter_(1, pick, 0.0)
        order.scatter_(1, pick, order.gather(1, pick).clamp_max(k))
        cost = _cost(squared_norm(residual), energy, k, count, n, noise_var, least, half_dof(y))
        better = going & (cost < best)
        best = cost.where(better, best)
        size = size.masked_fill(better, k)
    return order <= size


def _cost(
    misfit: Tensor,
    energy: Tensor,
    k: int,
    count: Tensor,
    n: int,
    noise_var: Tensor | None,
    least: Tensor,
    half: float,
) -> Tensor:
    """About -log p(y, support) for k columns, under a slab as wide as what they explain.

    It is the description length of Hansen and Yu (2001), plus that of the choice of columns.
    """
    noise = torch.maximum(misfit / (count - k) if noise_var is None else noise_var, least)
    inside = k * ((noise + (energy - misfit) / max(k, 1)).log() + 1)
    choices = math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
    return half * ((count - k) * noise.log() + misfit / noise + inside) + choices

"""Forward selection: add the column that explains most, and keep the best of the supports passed.

This is orthogonal least squares (Chen, Billings and Luo, 1989). It does not depend on the units of
a column or on the range of the coefficients, so it succeeds where a start from the prior fails.
"""

import torch
from torch import Tensor

from ..linalg.batch import chunks, concatenate, everyone, take
from ..linalg.numerics import abs2, half_dof, squared_norm
from ..problem import Task
from .certificate import LEAST_PIVOT, Columns, precision_of

# The longest path, and as a share of the measurements of a wide F.
MOST_STEPS, MOST_SHARE = 128, 0.6
# A path ends once its best support lies this many steps back. It is looked at after so many steps.
PATIENCE, STRIDE = 16, 4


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
    least = (precision**2 * energy / count).clamp_min(torch.finfo(energy.dtype).tiny)
    least_outside = LEAST_PIVOT * power
    going = torch.ones_like(energy, dtype=torch.bool)
    picks, misfits = [], [energy]
    for k in range(1, steps + 1):
        usable = outside > least_outside
        usable = usable & (overlap.real > 0) if positive else usable
        gain, pick = (abs2(overlap) / outside).where(usable, 0.0).max(-1, keepdim=True)
        going = going & (gain > least) & (count > k)
        new, earlier = vectors.data[vectors.owner, pick[:, 0]][:, None], basis[:, : k - 1]
        for _ in range(2):  # the second pass restores the orthogonality that the first one lost
            new = new.baddbmm(new @ earlier.mH, earlier, alpha=-1)
        basis[:, k - 1] = new = (new * squared_norm(new).rsqrt())[:, 0].where(going, 0.0)
        along = vectors.times(new.conj())
        share = torch.linalg.vecdot(new, residual)[:, None]
        residual = residual.addcmul(share, new, value=-1)
        overlap = overlap.addcmul(share.conj(), along, value=-1)
        outside = (outside - abs2(along)).scatter_(1, pick, 0.0)
        picks.append(pick)
        misfits.append(squared_norm(residual).where(going, torch.inf))
        if k % STRIDE == 0 or k == steps:
            costs = _costs(torch.cat(misfits, -1), count, n, noise_var, least, half_dof(y))
            size = costs.nan_to_num(torch.inf).argmin(-1, keepdim=True)
            going = going & (size + PATIENCE > k)
            if not going.any():
                break
    path = torch.cat(picks, -1)
    taken = (everyone(path.mT) < size).long()
    return taken.new_zeros(len(y), n).scatter_add(1, path, taken) > 0


def _costs(
    misfit: Tensor, count: Tensor, n: int, noise_var: Tensor | None, least: Tensor, half: float
) -> Tensor:
    """About -log p(y, support) for 0, 1, ... columns, under a slab as wide as what they explain.

    It is the description length of Hansen and Yu (2001), plus that of the choice of columns.
    """
    k, energy = everyone(misfit.mT).to(misfit.dtype), misfit[:, :1]
    noise = torch.maximum(misfit / (count - k) if noise_var is None else noise_var, least)
    inside = k * ((noise + (energy - misfit) / k.clamp_min(1)).log() + 1)
    choices = -(k + 1).lgamma() - (n - k + 1).lgamma()  # less a constant
    return half * ((count - k) * noise.log() + misfit / noise + inside) + choices

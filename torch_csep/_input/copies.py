"""Measurements that only repeat others. They would pass for proof that there is no noise."""

import torch
from torch import Tensor

from .. import ep

# How often rows coincide by chance is estimated from so many blocks of columns.
BLOCKS = 16


def originals(F: Tensor | ep.LinearMap, y: Tensor) -> Tensor | None:
    """(B, M) the first row that each row is a copy of, or itself. None if there are no copies.

    F is one matrix, and y (B, M, K) is NaN where it is missing. Equal rows are no copies if their
    y differs, or if both F and y are so discrete that chance explains them.
    """
    rows = _labels(_images(F, 1)[0], _rounding(F))
    sizes = _sizes(rows)
    if len(sizes) == len(rows):
        return None
    first = torch.stack([_first_equal(rows, x) for x in y])
    own = first == torch.arange(len(rows), device=y.device)
    if own.all():
        return None
    pairs = _pairs(rows)
    distinct = _first_equal(rows, y[0, :, :0]).unique()
    blocks = _images(F, min(BLOCKS, F.shape[-1]))[:, distinct]
    chance = len(rows) ** 2 / 2
    for x in blocks:
        chance *= float((_sizes(_labels(x, _rounding(F))) / len(x)).square().sum())
    for k, x in enumerate(y):
        differing = pairs - _pairs(first[k])
        tied_y = _pairs(_first_equal(torch.zeros_like(rows), x)[own[k]]) > 0
        if (pairs < 5 * chance or differing > pairs / 10) and (tied_y or not differing):
            first[k] = torch.arange(len(rows), device=y.device)
    return first


def implied(F: Tensor, y: Tensor) -> Tensor:
    """(B, M) the rows of a wide F that are sums of earlier ones, with y (B, M) the same sum."""
    gram = F @ F.mH
    power = gram.diagonal().real.clone()
    gram.diagonal().add_(1e-13 * power + (power == 0))
    factor, failed = torch.linalg.cholesky_ex(gram)
    pivots = factor.diagonal().real
    share = pivots**2 / power
    dependent = share < 1e-9
    # Without a gap the rank is a matter of degree, as under a blur.
    if failed or not dependent.any() or (share[~dependent] < 1e-5).any():
        return torch.zeros_like(y, dtype=torch.bool)
    surprise = torch.linalg.solve_triangular(factor, y.mT, upper=False).mT * pivots
    return dependent & (ep.abs2(surprise) < 1e-10 * ep.abs2(y).mean(-1, keepdim=True))


def _rounding(F: Tensor | ep.LinearMap) -> float:
    return 1e-13 if isinstance(F, Tensor) else F.error


def _images(F: Tensor | ep.LinearMap, blocks: int) -> Tensor:
    """(blocks, M, 2) two random sums over each block of columns, in units of the columns."""
    n = F.shape[-1]
    like = F if isinstance(F, Tensor) else F.like
    inside = torch.arange(n, device=like.device) % blocks
    inside = inside == torch.arange(blocks, device=like.device)[:, None, None]
    w = ep.probes(like, 2, n) * inside
    if isinstance(F, Tensor):
        return ((w / F.abs().amax(0).clamp_min(1e-150)) @ F.mT).real.mT
    return F.times(w).real.mT


def _labels(keys: Tensor, rounding: float) -> Tensor:
    """(M,) labels that are equal where the rows of `keys` are, up to rounding."""
    ordered, order = keys.sort(0)
    steps = ordered.diff(dim=0, prepend=ordered[:1]) > rounding * ordered.abs().mean(0)
    ranks = torch.empty_like(order).scatter_(0, order, steps.cumsum(0))
    return ranks[:, 0] * len(keys) + ranks[:, 1]


def _first_equal(labels: Tensor, y: Tensor) -> Tensor:
    """(M,) the first row with the same label and the same row of y."""
    count = len(labels)
    for column in y.mT:
        labels = labels.unique(return_inverse=True)[1] * count
        labels = labels + column.nan_to_num().unique(return_inverse=True)[1]
    rows = torch.arange(count, device=y.device)
    labels = labels.where(~y.isnan().any(-1), -1 - rows).unique(return_inverse=True)[1]
    return rows.scatter_reduce(0, labels, rows, "amin", include_self=False)[labels]


def _sizes(labels: Tensor) -> Tensor:
    return labels.unique(return_counts=True)[1]


def _pairs(labels: Tensor) -> int:
    sizes = _sizes(labels)
    return int((sizes * (sizes - 1)).sum()) // 2


def repeats_in(task: ep.Task) -> Tensor | None:
    """(B or 1, M) the measurements that add nothing to the others, or None if there are none."""
    F, y, (m, n) = task.F, task.y, task.size
    found = torch.zeros_like(y, dtype=torch.bool)
    values = torch.view_as_real(y) if y.is_complex() else y[..., None]
    if task.mask is not None:
        values = values.where(task.mask[..., None], torch.nan)
    for k, matrix in enumerate(F if isinstance(F, Tensor) else [F]):
        own = task.owner == k
        if (first := originals(matrix, values[own])) is not None:
            found[own] = first != torch.arange(m, device=y.device)
        elif isinstance(matrix, Tensor) and m <= n and task.mask is None:
            found[own] = implied(matrix, y[own])
    if not found.any():
        return None
    return found[:1] if (found == found[:1]).all() else found

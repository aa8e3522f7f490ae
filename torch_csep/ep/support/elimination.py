"""One support for each signal, by backward elimination from its likeliest columns."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..factors.slabs import NonNegativeSlab
from ..gaussian.weighting import weighted
from ..linalg.batch import assemble, chunks_by_size, map_tensors, take
from ..linalg.krylov import conjugate_gradients
from ..linalg.linear_map import LinearMap, linear
from ..linalg.numerics import abs2, half_dof, squared_norm
from ..linalg.triangles import apply
from ..problem import Task, moments_of
from .certificate import Columns
from .regression import eliminated

# Columns are candidates from this inclusion on, and are kept on an operator from one half.
CANDIDATE = 0.05
# For a given count, there are half as many candidates again, or so many more if that is larger.
SPARE = 16
# No inclusion counts as nearer than this to zero or one.
SUREST = 1e-3


def sparse_mean(task: Task, mean: Tensor, inclusion: Tensor, count: int | None) -> Tensor:
    """(B, N) the mean given the likeliest support of at most `count` columns. It is differentiable.

    `mean` and `inclusion` are the posterior's. The slab counts as the Normal of its moments.
    """
    m, n = task.size
    most = n if count is None else count + max(count // 2, SPARE)
    sizes = (inclusion > CANDIDATE).sum(-1).clamp_max(most)
    if count == 0 or not sizes.any():
        return torch.zeros_like(mean)
    select: Callable[..., Tensor] = partial(_on_matrix, most=most)
    each = task.beside_matrix(max(m, int(sizes.max())))
    if isinstance(task.F, LinearMap):
        select = _on_operator
        each = n
        sizes = torch.ones_like(sizes)
    parts = []
    for block in task.blocks():
        for places in chunks_by_size(sizes[block], each):
            signals = block[places]
            part = weighted(task.part(signals))
            known = take((mean.detach(), inclusion), signals)
            parts.append((signals, select(part, *known, n if count is None else count)))
    return assemble(parts)


def following(task: Task, mean: Tensor) -> Task:
    """The same task, whose y moves with F times `mean`. Under a likelihood y has no other graph."""
    return replace(task, y=task.y + task.as_map().times(mean - mean.detach()))


def _slab(task: Task) -> tuple[Tensor, ...]:
    """(B, N) the prior's log-odds, the slab's mean and variance, and (B, 1) a positive noise."""
    mean, variance, rho = moments_of(task.prior)
    rho = rho.clamp(1e-100, 1 - 1e-12)
    loc, shape = mean / rho, (len(task.y), task.size[1])
    var = (variance / rho - (1 - rho) * abs2(loc)).maximum(1e-8 * task.prior.unit() ** 2)
    power = (task.column_power() * var).mean(-1, keepdim=True).detach()
    noise_var = (task.noise_std**2).maximum(1e-13 * power).clamp_min(1e-200).expand(shape[0], 1)
    return *(x.expand(shape) for x in (rho.logit(), loc.to(task.y.dtype), var)), noise_var


def _on_matrix(task: Task, mean: Tensor, inclusion: Tensor, count: int, most: int) -> Tensor:
    *prior, noise_var = _slab(task)
    # If there are too many candidates, those that add most to y are taken.
    added = (abs2(mean) * task.column_power()).where(inclusion > CANDIDATE, -1.0)
    index = added.topk(int((added >= 0).sum(-1).max().clamp(1, most))).indices
    likely = inclusion.gather(1, index)
    logits, loc, var = (x.gather(1, index) for x in prior)
    chosen = Columns.of(task).vectors.rows(index)
    # In units of each slab, the precision of the candidates and their field.
    scaled = chosen * (var / noise_var).sqrt()[..., None]
    identity = torch.diag_embed(torch.ones_like(var))
    gram = scaled.conj() @ scaled.mT
    start = loc / var.sqrt()
    field = (scaled.conj() @ task.y[..., None])[..., 0] / noise_var.sqrt() + start
    kept, half = likely > CANDIDATE, half_dof(field)

    def restricted(kept: Tensor) -> Tensor:
        return identity + gram * (kept[:, None] & kept[..., None])

    with torch.no_grad():
        covariance = torch.linalg.inv(restricted(kept))
        # Where EP has weighed all supports, it knows more than this one can.
        base = logits - half * abs2(start) + likely.logit(SUREST)
        positive = isinstance(task.prior, NonNegativeSlab)
        kept = eliminated(base, apply(covariance, field * kept), covariance, kept, positive, count)
    values = torch.linalg.solve(restricted(kept), (field * kept)[..., None])[..., 0]
    return torch.zeros_like(mean).scatter(1, index, values * var.sqrt() * kept)


def _on_operator(task: Task, mean: Tensor, inclusion: Tensor, count: int) -> Tensor:
    F, (_, loc, var, noise_var) = task.operator, _slab(task)
    size = abs2(mean) * task.column_power() * (inclusion > 0.5)
    largest = size.topk(min(count, size.shape[-1])).indices
    kept = torch.zeros_like(size, dtype=torch.bool).scatter(1, largest, True) & (size > 0)
    rows = 1.0 if task.row_weights is None else task.row_weights
    diagonal_gain = map_tensors(Tensor.detach, task.column_power() + noise_var / var)

    def product(x: Tensor) -> Tensor:
        return kept * (F.adjoint_times(rows**2 * F.times(x)) + noise_var / var * x)

    @torch.no_grad()
    def inverse(x: Tensor) -> Tensor:
        allowed = F.error**2 * squared_norm(kept * x / diagonal_gain.sqrt())
        return conjugate_gradients(product, kept * x, allowed, lambda r: r / diagonal_gain)[0]

    field = kept * (F.adjoint_times(rows * task.y) + noise_var / var * loc)
    values = inverse(field)
    # One step of iterative refinement: nothing in value, and the whole derivative.
    return values + linear(field - product(values), torch.zeros_like, inverse)

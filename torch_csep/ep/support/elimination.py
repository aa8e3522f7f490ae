"""One support for each signal, by backward elimination from its likeliest columns."""

from dataclasses import replace

import torch
from torch import Tensor

from ..factors.slabs import NonNegativeSlab
from ..gaussian.weighting import weighted
from ..linalg.batch import Stack, chunks, map_tensors, take
from ..linalg.krylov import conjugate_gradients
from ..linalg.linear_map import LinearMap, linear
from ..linalg.numerics import abs2, half_dof, squared_norm
from ..linalg.triangles import diagonal
from ..state import Task, moments_of

# Columns are candidates from this inclusion on, and are kept on an operator from one half.
CANDIDATE = 0.05


def sparse_mean(task: Task, mean: Tensor, inclusion: Tensor, count: int | None) -> Tensor:
    """(B, N) the mean given the likeliest support of at most `count` columns. It is differentiable.

    `mean` and `inclusion` are the posterior's. The slab counts as the Normal of its moments.
    """
    result, (m, n) = torch.zeros_like(mean), task.size
    widest = min(n, int((inclusion > CANDIDATE).sum(-1).max()) if len(mean) else 0)
    for block in task.blocks() if widest and count != 0 else ():
        each = widest * max(m, widest) if isinstance(task.F, Tensor) else n
        for signals in chunks(block, each):
            part, known = weighted(task.part(signals)), take((mean.detach(), inclusion), signals)
            select = _on_operator if isinstance(part.F, LinearMap) else _on_matrix
            result = result.index_copy(
                0, signals, select(part, *known, n if count is None else count)
            )
    return result


def following(task: Task, mean: Tensor) -> Task:
    """The same task, whose y moves with F times `mean`. Under a likelihood y has no other graph."""
    F = Stack.of(task.F, task.owner) if isinstance(task.F, Tensor) else task.F
    return replace(task, y=task.y + F.times(mean - mean.detach()))


def _slab(task: Task) -> tuple[Tensor, ...]:
    """(B, N) the prior's log-odds, the slab's mean and variance, and (B, 1) a positive noise."""
    mean, variance, rho = moments_of(task.prior)
    rho = rho.clamp(1e-100, 1 - 1e-12)
    loc, shape = mean / rho, (len(task.y), task.size[1])
    var = (variance / rho - (1 - rho) * abs2(loc)).maximum(1e-8 * task.prior.unit() ** 2)
    power = (task.column_power() * var).mean(-1, keepdim=True).detach()
    noise_var = (task.noise_std**2).maximum(1e-13 * power).clamp_min(1e-200).expand(shape[0], 1)
    return *(x.expand(shape) for x in (rho.logit(), loc.to(task.y.dtype), var)), noise_var


def _on_matrix(task: Task, mean: Tensor, inclusion: Tensor, count: int) -> Tensor:
    assert isinstance(task.F, Tensor)
    *prior, noise_var = _slab(task)
    likely, index = inclusion.topk(max(1, int((inclusion > CANDIDATE).sum(-1).max())))
    logits, loc, var = (x.gather(1, index) for x in prior)
    chosen = task.F.mT[task.owner[:, None], index]
    # In units of each slab, the precision of the candidates and their field.
    scaled = chosen * (var / noise_var).sqrt()[..., None]
    identity = torch.diag_embed(torch.ones_like(var))
    gram, start = scaled.conj() @ scaled.mT, loc / var.sqrt()
    field = (scaled.conj() @ task.y[..., None])[..., 0] / noise_var.sqrt() + start
    kept, half = likely > CANDIDATE, half_dof(field)

    def restricted(kept: Tensor) -> Tensor:
        return identity + gram * (kept[:, None] & kept[..., None])

    with torch.no_grad():
        positive, base = isinstance(task.prior, NonNegativeSlab), logits - half * abs2(start)
        covariance = torch.linalg.inv(restricted(kept))
        values = (covariance @ (field * kept)[..., None])[..., 0]
        # Where EP has weighed all supports, it knows more than this one can.
        hint = likely.logit(1e-3)
        while True:
            spread = diagonal(covariance).real
            odds = base + half * (abs2(values) / spread + spread.log()) + hint
            odds = odds.where(values.real > 0, -torch.inf) if positive else odds
            least, place = odds.where(kept, torch.inf).min(-1, keepdim=True)
            going = (least < 0) | (kept.sum(-1, keepdim=True) > count)
            if not going.any():
                break
            column = covariance.take_along_dim(place[..., None], -1)[..., 0]
            gain = column * going / spread.gather(1, place).where(going, 1.0)
            values = values - gain * values.gather(1, place)
            covariance = covariance - gain[..., None] * column.conj()[:, None]
            kept = kept & ~torch.zeros_like(kept).scatter(1, place, going)
    values = torch.linalg.solve(restricted(kept), (field * kept)[..., None])[..., 0]
    return torch.zeros_like(mean).scatter(1, index, values * var.sqrt() * kept)


def _on_operator(task: Task, mean: Tensor, inclusion: Tensor, count: int) -> Tensor:
    F, (_, loc, var, noise_var) = task.F, _slab(task)
    assert isinstance(F, LinearMap)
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

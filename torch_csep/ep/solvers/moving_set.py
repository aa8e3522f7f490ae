"""The solver for matrices with structure: annealed EP on a moving set, as in `annealing.py`.

A very wide F has too many columns for its Gram matrix. There the set moves within a pool of
columns, which is chosen again for as long as others would join.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..annealing import RANGE, room_of
from ..factors.composite import slab_of
from ..kernels import kernels_for
from ..linalg.batch import cast, everyone, indices, map_tensors
from ..linalg.numerics import abs2, has_exact_products, log_normal, squared_norm
from ..prepared import Prepared
from ..problem import FLAT_CAVITY, Normals, Status, Task
from ..result import Answer, Result, Source, merged
from ..stage import Context, Stage
from ..support.start import misfit_of
from . import Way, in_chunks, in_turn, part_of
from .annealing import anneal

# An F with more columns than this gets a pool. That has so many columns for each place in the set,
# but no fewer than this. It is chosen at most so many times.
WIDEST, POOL, SMALLEST_POOL, ROUNDS = 1024, 3, 384, 4


def moving_set(
    prepared: Prepared, task: Task, start: Result, stage: Stage, context: Context
) -> Result:
    """Anneal each signal. Only a pool reads the start. A mean that misses y stays open."""
    m, n = task.size
    if n > WIDEST:
        solve, work = _on_pools, task.beside_matrix(max(n, m * SMALLEST_POOL // POOL))
    else:
        solve, work = _on_all_columns, (len(prepared.F) > 1) * (m * n // POOL + n * n // 8)

    def solve_part(prepared: Prepared, task: Task, start: Result, _: torch.dtype) -> Result:
        return judged_by_misfit(prepared, task, solve(prepared, task, start, stage, context))

    return in_chunks(solve_part, (prepared, task, start), context, False, work)


def judged_by_misfit(prepared: Prepared, task: Task, result: Result) -> Result:
    """The result with the misfit of each mean. A signal whose mean misses y loses its status."""
    # The set takes no signal whose noise is below the precision of its y.
    misfit = misfit_of(prepared, task, result.answer.mean, task.noise_std**2)
    status = result.status.masked_fill(misfit > 1, Status.UNCONVERGED)
    return replace(result, misfit=misfit, status=status)


def _on_all_columns(
    prepared: Prepared, task: Task, start: Result, stage: Stage, context: Context
) -> Result:
    def in_torch(*given: Any) -> Result:
        context.ran("set")
        _, task, _ = given
        coarse = squared_norm(task.y) < RANGE[torch.float32] * task.noise_std**2
        single = coarse & (task.is_single and has_exact_products(task.y.device))
        work = task.size[1] * int(room_of(task).max()) // POOL
        return in_chunks(
            partial(anneal, stage=stage, context=context), given, context, single, work
        )

    ways: list[Way] = []
    context.cache.slots = int(room_of(task).max())
    if (kernels := kernels_for(task)) is not None:
        kernel = partial(kernels.moving_set, stage=stage, context=context)
        ways = [partial(kernel, single=x) for x in (True, False)]
    return in_turn([*ways, in_torch], prepared, task, start)


def _on_pools(
    prepared: Prepared, task: Task, start: Result, stage: Stage, context: Context
) -> Result:
    result, again = _on_pool(prepared, task, start, stage, context)
    signals = indices(again)
    for _ in range(ROUNDS - 1):
        if not len(signals):
            break
        new, again = _on_pool(*part_of(prepared, task, result, signals), stage, context)
        result, signals = merged(result, signals, new), signals[indices(again)]
    return result


def _on_pool(
    prepared: Prepared, task: Task, start: Result, stage: Stage, context: Context
) -> tuple[Result, Tensor]:
    """The answer from one pool, and (B, 1) whether a column outside it would join the set."""
    prior, n, noise_var = slab_of(task.prior), task.size[1], task.noise_std**2
    index, used = _pool_for(prepared, task, start)
    columns = task.as_map().holding(prepared.derived(_transposed)).rows(index)  # type: ignore[union-attr]
    own_prior = map_tensors(
        lambda x: x if x.shape[-1] == 1 else x.expand(len(index), n).gather(1, index), prior
    )
    F = columns.mul_(used[..., None]).mT
    pool = replace(
        task, F=F, owner=everyone(index), prior=own_prior, norms=None, room=room_of(task)
    )
    narrow = replace(
        Result.blank(task.y, index.shape[-1], context.dtype), iterations=start.iterations
    )
    inner = _on_all_columns(Prepared(F, prepared.recipe), pool, narrow, stage, context)

    def among_all(inside: Tensor, outside: Tensor) -> Tensor:
        outside = outside.expand(len(index), n)
        return outside.scatter(1, index, inside.to(outside).where(used, outside.gather(1, index)))

    # The other columns get the cavities that they would have if the pool's mean were known.
    zero, inner = task.y.new_zeros(1, 1), cast(inner, torch.float64)
    score = _overlap_with_misfit(task, among_all(inner.answer.mean, zero))
    power = task.per_signal(prepared.power)
    var = (noise_var / power).minimum(FLAT_CAVITY * prior.unit() ** 2)
    cavity = Normals(score * (var / noise_var), var)
    tilted = prior.fast_tilt(cavity.mean, cavity.var)
    answer = inner.answer
    moments = map(among_all, (answer.mean, answer.variance, answer.inclusion), tilted)
    energy = answer.free_energy
    if context.settings.evidence:
        gains = prior.log_normalizer(cavity.mean, cavity.var) - log_normal(cavity.mean, cavity.var)
        energy = energy - among_all(zero.real, gains).sum(-1, keepdim=True)
    mean, variance, inclusion = moments
    answer = Answer(
        mean, variance, inclusion, energy, map_tensors(among_all, answer.cavity, cavity)
    )
    narrowest = tilted.variance.maximum(var / FLAT_CAVITY)
    sites = map_tensors(among_all, inner.sites, Normals(tilted.mean, narrowest))
    result = replace(inner, answer=answer, sites=sites)
    would_join = (among_all(zero.real, abs2(tilted.mean) * power) > noise_var).any(-1, keepdim=True)
    has_sweeps = result.iterations < stage.limit(context.settings)
    return result, would_join & has_sweeps & (result.source != Source.NONE)


def _pool_for(prepared: Prepared, task: Task, start: Result) -> tuple[Tensor, Tensor]:
    """(B, P) columns, and which of those places are used.

    Half are those that add most to y under the start, if its mean is nearer to y than zero is. The
    others overlap most with what that mean leaves of y.
    """
    answer, n = cast(start.answer, torch.float64), task.size[1]
    mean = answer.mean.where(start.source != Source.NONE, torch.nan)
    useful = squared_norm(task.residual_of(mean)) < squared_norm(task.y)
    mean = mean.where(useful, 0.0)
    size = (POOL * room_of(task)).clamp(SMALLEST_POOL, n)
    places = everyone(mean.mT)[: int(size.max())]
    added = ((abs2(mean) + answer.variance) * task.per_signal(prepared.power)).where(useful, 0.0)
    overlap = abs2(_overlap_with_misfit(task, mean)) * task.per_signal(prepared.per_power)
    kept = added.topk(len(places)).indices
    priority = overlap.gather(1, kept).masked_fill(useful & (places < size // 2), torch.inf)
    return overlap.scatter(1, kept, priority).topk(len(places)).indices, (places < size).expand_as(
        kept
    )


def _overlap_with_misfit(task: Task, mean: Tensor) -> Tensor:
    return task.as_map().adjoint_times(task.residual_of(mean))


def _transposed(prepared: Prepared) -> Tensor:
    return prepared.F.mT.contiguous()

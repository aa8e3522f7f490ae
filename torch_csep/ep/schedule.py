"""The order of the phases: tied sweeps, the certificate, full sweeps, then held variances."""

from collections.abc import Callable

import torch
from torch import Tensor

from .batch import everyone, indices, put, take
from .block import Block, Options
from .gaussian import Normals
from .iteration import Rules
from .matrix_free import LinearMap
from .numerics import energy
from .outcome import Outcome, Status
from .task import Task
from .trace import Tracer

# What float32 reaches with room to spare. Without noise it also reveals the support.
COARSE_TOL = 1e-4
# With noise, the fixed points of tied and full EP differ by more than this anyway.
HANDOVER_TOL = 1e-2
# Full sweeps that have stalled get a second try with this much damping.
RETRY_DAMPING = 0.5
# Held variances are too narrow for some coordinates, whose means then overshoot. So the
# damping is heavier, and heavier again for the signals that still do not settle.
HELD_DAMPINGS = (0.6, 0.9)
# Noiseless y may lie outside the range of F by this many of its roundings.
CONTRADICTION = 1e3


class Contradiction(ValueError):
    """No w reproduces a noiseless y. The argument is the index of the signal."""


def solve(
    task: Task, options: Options, start: Normals | None, spent: Tensor | None, tracer: Tracer | None
) -> Outcome:
    """Solve all signals, a block at a time, from the cavities `start` and `spent` sweeps."""
    blocks = list(task.blocks())
    whole = (
        None
        if len(blocks) == 1 and blocks[0].equal(everyone(task.y))
        else Outcome.blank(task.y, task.size[1])
    )
    for rows in blocks:
        block = Block(task.part(rows), options, tracer)
        noiseless = bool(block.task.noiseless.all())
        if noiseless:
            _check_consistent(block, rows)
        if start is not None:
            block.warm_start(take(start, rows))
        if spent is not None:
            block.outcome.iterations.copy_(spent[rows])
        certify = block.certify if noiseless else None
        sweep_until(block, options.tol, options.max_iter, certify, warm=start is not None)
        block.mark(Status.CONVERGED)
        stalled = block.open(options.max_iter * (not noiseless))
        stalled = stalled[block.outcome.last.residual[stalled, 0].isfinite()]
        for damping in HELD_DAMPINGS:
            block.settle(stalled, max(damping, options.damping))
        block.mark(Status.SETTLED)
        if whole is None:
            return block.conclude()
        put(whole, rows, block.conclude())
    assert whole is not None
    return whole


def sweep_until(
    block: Block,
    tol: float,
    limit: int,
    certify: Callable[[Tensor], None] | None,
    *,
    warm: bool = False,
) -> None:
    """Run the phases of the block's method, and `certify` after each."""
    method, coarse = block.options.method, max(tol, COARSE_TOL)

    def phase(
        name: str,
        precision: torch.dtype,
        tol: float,
        limit: int,
        only: Tensor | None = None,
        damping: float = 0.0,
        accelerate: bool = False,
    ) -> Tensor:
        rows = block.open(limit)
        rows = rows if only is None else rows[only[rows]]
        block.run(
            name,
            rows,
            precision,
            Rules(tol, max(damping, block.options.damping), accelerate=accelerate),
            limit,
        )
        if certify is not None:
            certify(rows)
        return rows

    if method == "tied":
        phase("tied", torch.float32, coarse, limit)
        phase("tied", torch.float64, tol, limit, ~block.met(tol))
        return
    if method == "auto" and not (warm and certify is None):
        handover = coarse if certify or block.learner else max(tol, HANDOVER_TOL)
        rows = phase("tied", torch.float32, handover, limit // 2)
        block.restart(rows[~block.met(max(tol, HANDOVER_TOL))[rows]])
    if certify is None:
        phase("full", torch.float64, tol, limit, accelerate=block.learner is None)
        phase("full", torch.float64, tol, limit, ~block.met(tol), RETRY_DAMPING)
    else:
        phase("full", torch.float64, coarse, limit)
        phase("full", torch.float64, tol, limit, block.met(coarse) & ~block.met(tol))


def _check_consistent(block: Block, rows: Tensor) -> None:
    task = block.task
    if isinstance(task.F, LinearMap):
        outside, rounding = task.F.outside_range(task.y), task.F.error**0.5 / CONTRADICTION
    else:
        outside, rounding = block.forms.rough_system.leftover, max(task.rounding, 1e-13)
    wrong = indices(outside > (CONTRADICTION * rounding) ** 2 * energy(task.y))
    if len(wrong):
        raise Contradiction(int(rows[wrong[0]]))

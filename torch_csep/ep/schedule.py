"""The engine's `solve`: each block seeks a fixed point, then settles what would not converge."""

from torch import Tensor

from .batch import everyone, indices, put, take
from .block import Block
from .forms import Options
from .gaussian import Normals
from .matrix_free import LinearMap
from .numerics import energy
from .outcome import Outcome, Status
from .phases import plan, settling
from .task import Task
from .trace import Tracer

# Noiseless y may lie outside the range of F by this many of its roundings, or by this share.
ROUNDINGS_OUTSIDE, SHARE_OUTSIDE = 1e3, 1e-10


class Contradiction(ValueError):
    """No w reproduces a noiseless y. The argument is the index of the signal."""


def solve(
    task: Task, options: Options, start: Normals | None, spent: Tensor | None, tracer: Tracer | None
) -> Outcome:
    """Solve all signals, a block at a time, from the cavities `start` and `spent` sweeps."""

    def solve_block(rows: Tensor) -> Outcome:
        block = Block(task.part(rows), options, tracer)
        noiseless, warm = block.forms.noiseless, start is not None
        if spent is not None:
            block.outcome.iterations.copy_(spent[rows])
        if start is not None:
            block.warm_start(take(start, rows))
        elif block.forms.may_skip_factorising():
            block.try_message_passing()
            if (block.outcome.status == Status.EXACT).all():
                return block.outcome
        if noiseless and len(wrong := _contradicted(block)):
            raise Contradiction(int(rows[wrong[0]]))

        for phase in plan(
            options.method, options.tol, noiseless=noiseless, learning=False, warm=warm
        ):
            swept = block.run(phase, options.max_iter)
            if noiseless:
                block.certify(swept)
        block.mark(Status.CONVERGED)
        # Without noise, a signal that oscillates has not been recovered, and must say so.
        if not noiseless:
            for phase in settling(options.tol):
                block.run(phase, options.max_iter)
            block.mark(Status.SETTLED)
        return block.conclude()

    blocks = list(task.blocks())
    if len(blocks) == 1 and blocks[0].equal(everyone(task.y)):
        return solve_block(blocks[0])
    whole = Outcome.blank(task.y, task.size[1])
    for rows in blocks:
        put(whole, rows, solve_block(rows))
    return whole


def _contradicted(block: Block) -> Tensor:
    """The signals whose y lies outside the range of F."""
    task = block.task
    if isinstance(task.F, LinearMap):
        outside, share = task.F.outside_range(task.y), task.F.error**0.5
    else:
        outside = block.forms.rough_system.leftover
        share = max(ROUNDINGS_OUTSIDE * task.rounding, SHARE_OUTSIDE)
    return indices(outside > share**2 * energy(task.y))

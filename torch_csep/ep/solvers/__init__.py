"""The solvers. Each is a pure function, from a weighted task and a start to a new `Result`.

    solver(prepared, task, start, stage, context) -> Result

It works on all signals that it is given, and never looks at one to decide for another. Its torch
code defines it. A kernel goes first where there is one, and leaves to the next way the signals
that its precision does not suit.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import torch
from torch import Tensor

from ..linalg.batch import chunks, indices, take
from ..prepared import Prepared
from ..problem import Task
from ..result import Result, merged
from ..stage import Context

# One way to run a solver. It returns None for a kind of problem that it does not know.
Way = Callable[[Prepared, Task, Result], Result | None]


def part_of(
    prepared: Prepared, task: Task, start: Result, signals: Tensor
) -> tuple[Prepared, Task, Result]:
    """The first three arguments of a solver, for only these signals."""
    return prepared.for_signals(task, signals), task.part(signals), take(start, signals)


def unanswered(task: Task, start: Result, context: Context) -> Result:
    """No answers, but the sweeps that the signals have made and the values that they have."""
    blank = Result.blank(task.y, task.width, context.dtype)
    return replace(blank, iterations=start.iterations.clone(), values=start.values)


def in_turn(ways: Iterable[Way], prepared: Prepared, task: Task, start: Result) -> Result:
    """Give each way the signals that the earlier ones have not swept. One must know the task."""
    result = None
    for way in ways:
        if result is None:
            result = way(prepared, task, start)
        elif not len(signals := indices(result.iterations == start.iterations)):
            break
        elif (new := way(*part_of(prepared, task, start, signals))) is not None:
            result = merged(result, signals, new)
    assert result is not None
    return result


def in_chunks(
    solve: Callable[[Prepared, Task, Result, torch.dtype], Result],
    given: tuple[Prepared, Task, Result],
    context: Context,
    single: Tensor | bool,
    work: int,
) -> Result:
    """Call `solve` on signals of one precision, whose work arrays of this size fit the device.

    `single` is true, for all or for (B, 1) signals, where float32 will do.
    """
    _, task, start = given
    result = unanswered(task, start, context)
    single = torch.ones_like(start.residual, dtype=torch.bool) & single
    for dtype, who in ((torch.float32, single), (torch.float64, ~single)):
        for signals in chunks(indices(who), work, task.channels):
            result = merged(result, signals, solve(*part_of(*given, signals), dtype))
    return result

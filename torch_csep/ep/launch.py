"""The first stage of a call whose F has been seen before, without a wait for the device.

It assumes that F has not changed, that the inputs are valid, and that there is noise. One flag on
the device then says whether that was so and all signals are done. Only if not does the call check
its inputs, and go on along the same route.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .checks import SURPRISING_SIZE, expected_energy, fits_y
from .kernels import fields_of, kernels_for
from .linalg.batch import map_tensors
from .linalg.numerics import squared_norm
from .problem import Status, Task
from .result import Result, Source
from .rivals import is_crowded
from .routes import TINY_WORK, is_cheapest, is_small, route_for, tolerance_for
from .solvers.moving_set import WIDEST, judged_by_misfit
from .stage import Context


@dataclass(frozen=True)
class Launch:
    """What the first stage has found."""

    task: Task  # with the F that was prepared, and with no graph
    result: Result
    source: Source
    valid: Tensor  # (B or 1, 1) the assumptions hold
    done: Tensor  # (B, 1) that, and the answer needs no later stage and no warning

    def with_faults_shown(self) -> "Launch":
        """For a caller that cannot read the flag: an invalid or missing answer becomes NaN."""
        result = self.result
        answered = self.valid & (result.source != Source.NONE)
        answer = map_tensors(lambda x: x.where(answered, torch.nan), result.answer)
        status = result.status.where(answered & result.sound, Status.UNCONVERGED)
        return replace(self, result=replace(result, answer=answer, status=status))


def launch(task: Task, context: Context) -> Launch | None:
    """None unless one kernel can take all signals through their first stage."""
    settings, task = context.settings, task.assumed_noisy()
    if not (task.is_sparse_linear and task.has_even_rows and len(task.matrix) == 1):
        return None
    if not is_cheapest(task, settings) or is_small(*task.size, TINY_WORK):
        return None
    prepared, kernels = context.cache.latest(task, settings.method), kernels_for(task)
    if prepared is None or kernels is None:
        return None
    given, task = task.matrix, replace(task, F=prepared.F, norms=prepared.power).assumed_noisy()
    context = replace(context, tolerance=tolerance_for(task, settings))
    stage = route_for(prepared, task, context, warm=False)[0]
    if stage.solver == "set" and task.size[1] <= WIDEST:
        source, result = Source.SET, kernels.moving_set(prepared, task, None, stage, context, True)
        result = result and judged_by_misfit(prepared, task, result)
    elif stage.solver == "tied" and stage.final:
        source, result = Source.TIED, kernels.tied(prepared, task, None, stage, context, True)
    else:
        return None
    if result is None:
        return None

    # Each weight and scale must be positive. Any other bad value makes the expected energy NaN or
    # infinite, or leaves the signal without an answer.
    fields, least, expected = fields_of(task.prior), task.noise_std, expected_energy(task)
    for x in {*fields[1::3], *fields[3::3]}:
        least = least.minimum(x.amin())
    valid = (given == prepared.F).all() & (least > 0) & (expected < torch.inf)
    done = valid & result.sound & (squared_norm(task.y) <= SURPRISING_SIZE**2 * expected)
    if task.size[0] > task.size[1]:  # the misfit covers only the range of F
        done &= fits_y(task, result.answer, settings.tol)
    if source == Source.SET and settings.evidence and settings.doubts:
        done &= ~is_crowded(task, result)
    return Launch(task, result, source, valid, done)

"""The solver that proves a noiseless answer exact, and the test of whether there can be one."""

import torch
from torch import Tensor

from ..linalg.batch import indices
from ..linalg.numerics import squared_norm
from ..loop.em import signal_power
from ..prepared import Prepared
from ..problem import Normals, Status, Task
from ..result import Result, Source
from ..stage import Context, Stage
from ..support.certificate import certify, precision_of
from . import in_chunks

# A learned noise below this share of y's power may be none at all.
FAINT_NOISE = 1e-3
# y contradicts F if it lies outside its range by so many times the precision of the data.
GROSS = 100


class Contradiction(ValueError):
    """No w reproduces a noiseless y. The argument is the index of the signal."""


def may_be_noiseless(task: Task, context: Context) -> Tensor | bool:
    """(B, 1) whether there is no noise, or a learned one is so faint that there may be none."""
    learner = context.learner
    if learner is None or not learner.noise:
        return not task.is_noisy
    power = signal_power(task, learner)
    return (task.noise_std**2 <= FAINT_NOISE * power) | (power == 0)


def certificate(
    prepared: Prepared, task: Task, start: Result, stage: Stage, context: Context
) -> Result:
    """Fit y by least squares on the likeliest columns. A fit that proves itself is EXACT.

    It follows the sweeps of a noiseless signal, and often ends it long before they would converge.
    """
    learner = context.learner
    shared = learner is not None and learner.shared
    context.ran(stage.solver)

    def prove(prepared: Prepared, task: Task, start: Result, dtype: torch.dtype) -> Result:
        cavity = start.cavities(task)
        inclusion = task.prior.tilt(cavity.mean, cavity.var).inclusion
        rank = (task.per_signal(prepared.whitening.gain) > 0).sum(-1, keepdim=True).to(dtype)
        passed, answer = certify(task, rank, inclusion)
        if learner is not None and learner.noise:  # only a spare measurement shows that it is zero
            size = ((answer.variance == 0) & (answer.inclusion > 0)).sum(-1)
            passed &= size < task.count[:, 0]
        if shared:
            passed = passed & passed.all()
        zero = torch.zeros_like(start.residual)
        status = torch.full_like(start.status, Status.EXACT)
        source = start.source.clamp_min(Source.TIED) * passed[:, None]
        sites = Normals(answer.mean, answer.variance)
        return Result(answer, sites, zero, status, start.iterations, source, zero)

    work = 0 if shared else 2 * max(task.size)
    return in_chunks(prove, (prepared, task, start), context, False, work)


def refuse_contradictions(prepared: Prepared, task: Task) -> None:
    """Raise if a noiseless y lies outside the range of F, before any sweeps are spent on it."""
    if isinstance(task.F, Tensor):
        outside, share = prepared.leftover(task), GROSS * precision_of(task)
    else:
        outside = task.F.outside_range(task.y, task.row_weights)
        share = task.F.error**0.5
    if outside is not None and len(wrong := indices(outside > share**2 * squared_norm(task.y))):
        raise Contradiction(int(wrong[0]))

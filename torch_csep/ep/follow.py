"""Take a weighted task along a route: each stage gets the signals that are still open."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .factors.composite import Lifted, innermost
from .linalg.batch import cast, choose, everyone, indices, overwrite, take, unshare
from .linalg.numerics import squared_norm
from .loop.sweep import Model, Sweep, gaussian_where, starting_sites
from .prepared import Prepared
from .problem import FLAT_CAVITY, Normals, Status, Task, moments_of
from .result import Result, Source, merged
from .routes import Route
from .solvers import part_of
from .solvers.certificate import certificate, may_be_noiseless
from .solvers.moving_set import moving_set
from .solvers.sweeps import result_at, settle, sweeps
from .stage import HANDOVER_TOL, Context, Stage

SOLVERS: dict[str, Callable[[Prepared, Task, Result, Stage, Context], Result]] = {
    "tied": sweeps,
    "settle": settle,
    "set": moving_set,
    "full": sweeps,
    "held": sweeps,
    "certificate": certificate,
}


@dataclass(frozen=True)
class Start:
    """Where signals begin. By default they begin cold, from the prior."""

    cavity: Normals | None = None  # of w
    spent: Tensor | None = None  # (B, 1) the sweeps that they have made already
    trusted: bool = False  # the cavities are those of this very problem


COLD = Start()


def initial_result(task: Task, start: Start, context: Context) -> Result:
    """The start as a result without answers."""
    result, cavity = Result.blank(task.y, task.width, context.dtype), start.cavity
    if start.spent is not None:
        result.iterations.copy_(start.spent)
    if context.learner is not None:
        result = replace(result, values=unshare((task.prior, task.noise_std**2), len(task.y)))
    if isinstance(task.prior, Lifted):
        cavity = _on_w_and_z(task, task.prior, cavity)
    elif cavity is not None and not start.trusted:
        cavity = _widened(task, cavity)
    if cavity is None:
        return result
    result.residual.fill_(torch.finfo(torch.float64).max)
    cavity = overwrite(result.answer.cavity, everyone(task.y), cavity)
    return replace(result, answer=replace(result.answer, cavity=cavity))


def follow(
    route: Route,
    prepared: Prepared,
    task: Task,
    context: Context,
    start: Start = COLD,
    result: Result | None = None,
) -> Result:
    """Go from `start`, or on from `result`, whose memory is reused."""
    result = result or initial_result(task, start, context)
    provable = not task.is_noisy or context.learner is not None
    for stage in route:
        if not len(signals := indices(_taken_by(stage, task, result, context))):
            continue
        first = result
        lost = result.source != Source.NONE
        lost &= ~context.consensus(task, result.residual <= stage.restart_above)
        if stage.restart_above < math.inf and lost[signals].any():
            known = start if start.trusted or task.is_lifted else COLD
            first = choose(
                lost, initial_result(task, replace(known, spent=result.iterations), context), result
            )
        part = part_of(prepared, under_values(task, first), first, signals)
        new = SOLVERS[stage.solver](*part, stage, context)
        whole = len(signals) == len(task.y) and bool(new.source.all())
        result = (
            replace(new, values=new.values or result.values)
            if whole
            else merged(result, signals, new)
        )
        if (result.status == Status.EXACT if provable else result.sound).all():
            break
    return result


def under_values(task: Task, result: Result) -> Task:
    """The task with the values that have been learned so far."""
    if result.values is None:
        return task
    prior, noise_var = result.values
    return replace(task, prior=prior, noise_std=noise_var.sqrt())


def _taken_by(stage: Stage, task: Task, result: Result, context: Context) -> Tensor:
    """(B, 1) the signals that this stage works on."""
    if stage.solver == "certificate":
        taken = (result.status != Status.EXACT) & result.residual.isfinite()
        taken &= isinstance(task.F, Tensor) and task.is_plain
    elif stage.solver == "settle":
        taken = ~result.sound & result.tied
    elif stage.solver == "set":
        taken = ~result.sound & task.is_sparse_linear
    else:
        taken = result.status == Status.UNCONVERGED
    if stage.solver != "certificate":
        taken &= result.iterations < stage.limit(context.settings)
    if stage.solver == "certificate" or stage.only_faint:
        taken &= may_be_noiseless(under_values(task, result), context)
    if stage.solver == "held":
        taken &= result.source != Source.NONE
    if stage.only_within < math.inf:
        taken &= context.consensus(task, result.residual <= stage.only_within)
    return taken if stage.who is None else taken & stage.who


def answer_from_start(prepared: Prepared, task: Task, result: Result, context: Context) -> Result:
    """A signal without one sound sweep gets the moments of its start."""
    if not len(signals := indices(result.source == Source.NONE)):
        return result
    prepared, task, start = part_of(prepared, under_values(task, result), result, signals)
    tied, cavity = context.settings.method == "tied", start.cavities(task)
    model = Model.of(prepared.form(task, tied), task.prior, task.noise_std**2)
    never = torch.full_like(start.residual, torch.inf)
    last = Sweep(starting_sites(model, cavity), cavity, -never, never)
    new = result_at(prepared, task, last, tied, context.settings.evidence)
    return merged(result, signals, replace(new, iterations=start.iterations))


def finalise(prepared: Prepared, task: Task, result: Result, context: Context) -> Result:
    """The final answers. A signal that has not converged gets the moments of its Gaussian."""
    if not len(signals := indices(result.status == Status.UNCONVERGED)):
        return result
    result = answer_from_start(prepared, task, result, context)
    lost = cast(take(result, signals), torch.float64)
    answer = gaussian_where(lost.source != Source.SET, lost.answer, lost.sites)
    return merged(result, signals, replace(lost, answer=answer))


def _widened(task: Task, cavity: Normals) -> Normals:
    """Earlier cavities, wider by as much as they fail to explain this y."""
    m, unit_var = task.count, task.prior.unit() ** 2
    cavity = unshare(cast(cavity, torch.float64), len(task.y))
    guess = task.prior.tilt(
        cavity.mean, cavity.var.clamp(unit_var / FLAT_CAVITY, unit_var * FLAT_CAVITY)
    )
    excess = (squared_norm(task.residual_of(guess.mean)) - 2 * m * task.noise_std**2).clamp_min(0)
    doubt = (excess / (m * task.column_power())).nan_to_num(0.0, 0.0)
    return Normals(cavity.mean, cavity.var + doubt)


def _on_w_and_z(task: Task, lifted: Lifted, start: Normals | None) -> Normals:
    """Under a likelihood: these cavities of w, or flat ones, and those of z that they predict."""
    if start is None:
        flat = FLAT_CAVITY * lifted.split(lifted.unit())[0] ** 2
        start = Normals(torch.zeros_like(flat), flat)
        mean, variance, _ = moments_of(innermost(lifted))
    else:
        start = unshare(start, len(task.y))
        mean, variance, _ = lifted.prior.tilt(start.mean, start.var)
    # The start may come from other measurements, so it is not fully trusted.
    doubt = (lifted.power * (variance + HANDOVER_TOL * mean * mean)).sum(-1, keepdim=True)
    predicted = task.as_map().times(mean.expand(len(task.y), task.size[1]))
    return Normals(lifted.join(start.mean, predicted), lifted.join(start.var, doubt))

"""The solvers that sweep over all coordinates: tied, full, and held.

Tied EP has one variance for each signal, so that a sweep is two matrix products. Full EP is the
paper's, with a variance for each coordinate and a factorisation in each sweep. Held sweeps keep the
site variances of a signal on which either oscillates, and let only its means converge.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..gaussian import Form
from ..gaussian.full import LEAST_NULLITY, CovarianceForm
from ..gaussian.tied import TiedForm
from ..kernels import kernels_for
from ..linalg.batch import cast, map_tensors, unshare
from ..linalg.numerics import has_exact_products, is_moderate, squared_norm
from ..loop.em import learned_figures
from ..loop.iteration import Loop
from ..loop.rule import STRIDE
from ..loop.sweep import Model, Sweep, answer_from, free_energy, gaussian_where, starting_sites
from ..prepared import Prepared
from ..problem import Status, Task, moments_of
from ..result import Result, Source
from ..stage import Context, Stage
from ..support.start import misfit_of
from . import Way, in_chunks, in_turn

# Rounding can make a residual zero, which proves no more than so many roundings.
ROUNDINGS = 10
# An answer has too many non-zeros from so many standard deviations above the expected count.
EXCESS = 2.0


def sweeps(prepared: Prepared, task: Task, start: Result, stage: Stage, context: Context) -> Result:
    """Sweep each signal until the step rule stops it. `stage.solver` names the kind of sweep."""
    ways: list[Way] = []
    if (kernels := kernels_for(task)) is not None:
        kernel = kernels.tied if stage.solver == "tied" else kernels.full
        ways = [partial(kernel, stage=stage, context=context, single=x) for x in (True, False)]
    return in_turn([*ways, partial(_in_torch, stage=stage, context=context)], prepared, task, start)


def settle(prepared: Prepared, task: Task, start: Result, stage: Stage, context: Context) -> Result:
    """Accept the best tied sweep of a signal that swings, where no other solver would do better.

    On an F that suits tied EP, a signal swings if y does not determine w, or if the noise is larger
    than it is said to be. Such noise shows as too many non-zeros, and only the Gaussian fits it.
    """
    start = cast(start, torch.float64)
    expected = moments_of(task.prior).inclusion.mean(-1, keepdim=True) * task.size[1]
    excess = start.answer.inclusion.sum(-1, keepdim=True) - expected
    fits_noise = (excess > EXCESS * expected.sqrt()) & (start.misfit > 1)
    answer = gaussian_where(fits_noise, start.answer, start.sites)
    misfit = misfit_of(prepared, task, answer.mean)
    accepted = (misfit <= 1) & prepared.verdict.accepts(task.owner, answer.inclusion)
    status = start.status.masked_fill(accepted, Status.SETTLED)
    return replace(
        start, answer=answer, status=status, source=start.source * accepted, misfit=misfit
    )


def is_tied(stage: Stage, context: Context) -> bool:
    """Whether the sites of this stage have one variance for each signal."""
    return stage.solver == "tied" or context.settings.method == "tied"


def result_at(prepared: Prepared, task: Task, last: Sweep, tied: bool, evidence: bool) -> Result:
    """The answer that a sweep gives, with no status yet and no sweeps counted."""
    answer = answer_from(task.prior, last, evidence)
    none = torch.zeros_like(last.residual, dtype=torch.long)
    source = none + (Source.TIED if tied else Source.FULL)
    misfit = misfit_of(prepared, task, answer.mean)
    return Result(
        answer, last.sites, last.residual, none + Status.UNCONVERGED, none, source, misfit
    )


def _in_torch(
    prepared: Prepared, task: Task, start: Result, stage: Stage, context: Context
) -> Result:
    context.ran(stage.solver)
    work = 2 * max(task.size)
    if stage.solver == "held" and not is_tied(stage, context):
        work = max(work, min(task.size) ** 2)
    if context.learner is not None and context.learner.shared:
        work = 0  # all signals take each step of EM together
    solve = partial(_sweep, stage=stage, context=context)
    single = _suits_float32(task, stage, context)
    return in_chunks(solve, (prepared, task, start), context, single, work)


def _suits_float32(task: Task, stage: Stage, context: Context) -> Tensor | bool:
    """(B, 1) whether the tolerance and the size of the data do."""
    if task.is_lifted or not has_exact_products(task.y.device):
        return False
    if stage.solver == "held" or (stage.solver == "full" and not context.settings.cheapest):
        return False
    # Without noise, a tall operator's cavities are narrower than float32 resolves.
    if not (task.is_noisy or isinstance(task.F, Tensor)) and task.size[0] >= task.size[1]:
        return False
    form = TiedForm if stage.solver == "tied" else CovarianceForm
    power = squared_norm(task.y) + task.noise_std**2
    in_range = is_moderate(task.prior.unit() ** 2) & (is_moderate(power) | (power == 0))
    coarse = context.tolerance.of(task).clamp_min(stage.tol) >= form.single_tol
    return context.consensus(task, in_range & coarse)


def _sweep(
    prepared: Prepared,
    task: Task,
    start: Result,
    dtype: torch.dtype,
    stage: Stage,
    context: Context,
) -> Result:
    tied, holds, learner = is_tied(stage, context), stage.solver == "held", context.learner
    evidence, noise_var = context.settings.evidence, task.noise_std**2
    form = prepared.form(task, tied)
    model = cast(
        Model.of(_quickest(form, start, noise_var, stage, context), task.prior, noise_var), dtype
    )
    if holds:
        sites = map_tensors(Tensor.clone, cast(start.sites, dtype))
    else:
        sites = starting_sites(model, cast(start.cavities(task), dtype))
    if isinstance(form, CovarianceForm) and task.size[1] - form.size >= LEAST_NULLITY:
        model = replace(model, redistribution=stage.redistribution)

    rule, tol = stage.rule(task, context, form), context.tolerance.of(task)
    cheap = holds or (tied and learner is None)
    loop = Loop(
        rule,
        hold=holds,
        keep_best=stage.final and not (cheap and task.is_lifted),
        stride=STRIDE if cheap and isinstance(task.F, Tensor) else 1,
        columns=task.size[1],
        channels=task.channels,
        learner=learner,
        observe=partial(_report, task, stage, context) if context.tracer else None,
    )
    budget = (stage.limit(context.settings) - start.iterations).clamp_max(stage.most_sweeps)
    pace = rule.start(tol.clamp_min(stage.tol), budget, dtype)
    stop = cast(loop.run(model, unshare(sites, len(budget)), pace), torch.float64)

    if learner is not None:
        task = replace(task, prior=stop.prior, noise_std=stop.noise_var.sqrt())
    least = ROUNDINGS * torch.finfo(dtype).eps
    last = replace(stop.last, residual=stop.last.residual.clamp_min(least))
    if last.log_evidence is None and evidence:
        last = replace(last, log_evidence=form.respond(last.sites, task.noise_std**2).log_evidence)
    result = result_at(prepared, task, last, tied, evidence)
    met = (stop.judged.clamp_min(least) <= tol) & stage.final
    if stage.doubts:
        met = context.consensus(
            task, met & prepared.verdict.accepts(task.owner, result.answer.inclusion)
        )
    return replace(
        result,
        status=result.status.masked_fill(met, Status.SETTLED if holds else Status.CONVERGED),
        iterations=start.iterations + stop.sweeps,
        source=result.source * last.residual.isfinite(),  # a signal that broke down has no answer
        values=None if learner is None else (stop.prior, stop.noise_var),
    )


def _quickest(form: Form, start: Result, noise_var: Tensor, stage: Stage, context: Context) -> Form:
    """The same form, without the work that these sweeps would not use."""
    if stage.solver == "held":
        return form.hold(cast(start.sites, torch.float64), noise_var)
    unread = isinstance(form, TiedForm) and context.tracer is None
    return replace(form, evidence=False) if unread else form  # type: ignore[type-var]


def _report(
    task: Task,
    stage: Stage,
    context: Context,
    signals: Tensor,
    model: Model,
    last: Sweep,
    going: int,
) -> None:
    assert context.tracer is not None and task.numbers is not None
    figures = {} if context.learner is None else learned_figures(context.learner, model)
    figures["free_energy"] = free_energy(model.prior, last)
    context.tracer.report(stage.solver, task.numbers[signals], figures, last.residual, going)

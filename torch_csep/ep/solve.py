"""The engine's `solve`: blocks of signals follow their route, and some get a second opinion."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .checks import size_of_nonzeros
from .factors.composite import slab_of
from .follow import COLD, Start, finalise, follow, initial_result
from .gaussian.weighting import weighs_at_random, weighted
from .lifting import result_on_w, with_sites_on_z
from .linalg.batch import assemble, everyone, indices, over_runs, take
from .prepared import Prepared
from .problem import Status, Task
from .result import Result, best_of, merged
from .routes import (
    AFTER_TIED,
    CERTIFICATE,
    TIED,
    Route,
    only,
    route_for,
    tolerance_for,
    weighs_shared_rows,
)
from .solvers.certificate import Contradiction, refuse_contradictions
from .solvers.sweeps import result_at
from .stage import Context, is_unresolved
from .support.start import sweep_on_support

# Each restart moves the prior's log-odds by Normal draws of this size.
JITTER = 0.5
# Under signs, non-zeros with this share of the slab's power have all but vanished.
VANISHED = 0.01


def prepare(task: Task, context: Context) -> tuple[Prepared, Task, Context]:
    """What solvers take, for signals that are all noisy or all noiseless."""
    task = weighted(task)
    if context.tracer is not None:
        context.tracer.begin_block(len(task.y))
        task = replace(task, numbers=everyone(task.y))
    if context.learner is None:  # while values are learned, only the route sets a tolerance
        context = replace(context, tolerance=tolerance_for(task, context.settings))
    if not task.is_sparse_linear:
        context = replace(context, dtype=torch.float64)
    return context.cache.prepared(task, context.settings.method), task, context


def solve(
    task: Task, context: Context, start: Start = COLD, launched: Result | None = None
) -> Result:
    """Solve all signals under known values. `launched` is what a `launch` has found, if any."""
    if not len(task.y):
        return Result.blank(task.y, task.width, context.dtype)
    if weighs_shared_rows(task, context.settings):
        return _with_shared_factors(task, context, start)
    # Signals that share the factors of F need little memory, and each solver bounds its own.
    if task.is_uniform and start.cavity is None and context.tracer is None:
        return _solve_block(task, context, start, launched)
    return _in_blocks(task, context, start)


def _in_blocks(task: Task, context: Context, start: Start, route: Route | None = None) -> Result:
    parts = []
    for signals in task.blocks():
        try:
            result = _solve_block(task.part(signals), context, take(start, signals), route=route)
        except Contradiction as error:
            raise Contradiction(int(signals[error.args[0]])) from None
        parts.append((signals, result))
    return assemble(parts)


def _with_shared_factors(task: Task, context: Context, start: Start) -> Result:
    """Sweep with tied sites on z, where the weights of the rows are unrelated to F's structure.

    Only the signals for which that will not do get a weighted copy of F, for the later stages.
    """
    on_z, tied = with_sites_on_z(task), context.with_settings(method="tied")
    result = initial_result(task, Start(spent=start.spent), context)
    for signals in on_z.blocks():
        prepared, lifted, own = prepare(on_z.part(signals), tied)
        if "tied" not in prepared.verdict.kinds:
            break
        own = replace(own, tolerance=tolerance_for(task, context.settings))
        stage = replace(TIED, who=weighs_at_random(task.part(signals)))
        found = follow((stage,), prepared, lifted, own, take(start, signals))
        result = merged(result, signals, result_on_w(task.part(signals), found))

    def by_later_stages(signals: Tensor, old: Result) -> Result:
        first = replace(take(start, signals), spent=old.iterations)
        return _in_blocks(task.part(signals), context, first, AFTER_TIED)

    return best_of(result, ~result.sound, by_later_stages)


def _solve_block(
    task: Task,
    context: Context,
    start: Start,
    launched: Result | None = None,
    route: Route | None = None,
) -> Result:
    prepared, task, context = prepare(task, context)
    if task.is_plain and not task.is_noisy:
        refuse_contradictions(prepared, task)
    route = route or route_for(prepared, task, context, warm=start.cavity is not None)
    if launched is not None:  # the first stage is left with the signals that its kernel passed over
        route = replace(route[0], who=launched.iterations == 0), *route[1:]
    result = follow(route, prepared, task, context, start, launched)
    result = finalise(prepared, task, result, context)
    if task.is_scale_free:
        return _unless_shrunk(task, context, result)
    if not (task.is_plain and isinstance(task.F, Tensor)):
        return result
    from_support = partial(_from_support, prepared, task, context)
    if not task.is_noisy:
        unproven = (result.status != Status.EXACT) & (context.settings.method == "auto")
        return best_of(result, unproven, partial(from_support, greedy=True), _is_exact)
    if not result.tied.all():
        # Under a faint noise, full sweeps can find the support, but would only blur its posterior.
        faint = is_unresolved(task) & ~result.tied
        result = best_of(result, faint, partial(from_support, greedy=False), _is_sound)
    return best_of(result, ~result.sound, partial(from_support, greedy=True), _is_sound)


def _is_exact(new: Result, old: Result) -> Tensor:
    return new.status == Status.EXACT


def _is_sound(new: Result, old: Result) -> Tensor:
    return new.sound


def _from_support(
    prepared: Prepared, task: Task, context: Context, signals: Tensor, old: Result, *, greedy: bool
) -> Result:
    """A second opinion: start from forward selection's support, or from the likeliest columns."""
    prepared, task = prepared.for_signals(task, signals), task.part(signals)
    settings = context.settings
    context.ran("forward selection" if greedy else "least squares")
    last, fits = sweep_on_support(task, None if greedy else old.answer.inclusion > 0.5)
    fits = fits & (old.iterations < settings.max_iter)
    found = result_at(prepared, task, last, settings.method == "tied", settings.evidence)
    route: Route = (CERTIFICATE,)
    if task.is_noisy:
        found.status.masked_fill_(is_unresolved(task), Status.SETTLED)
        found.status.masked_fill_(last.residual <= context.tolerance.of(task), Status.CONVERGED)
        route = tuple(x for x in route_for(prepared, task, context, warm=True) if x.solver != "set")
    found = replace(found, source=found.source * fits, iterations=old.iterations)
    result = merged(initial_result(task, COLD, context), everyone(task.y), found)
    result = follow(only(fits, route), prepared, task, context, result=result)
    return finalise(prepared, task, result, context)


def _unless_shrunk(task: Task, context: Context, result: Result) -> Result:
    """Signs say nothing of the size of w, and under full EP it can shrink towards zero.

    The cause is the cap on its sites. Tied EP does not meet that cap, so it gets a try.
    """

    def by_tied_sweeps(signals: Tensor, old: Result) -> Result:
        tied = context.with_settings(method="tied")
        return solve(task.part(signals), tied, Start(spent=old.iterations))

    def is_better(new: Result, old: Result) -> Tensor:
        vanished = size_of_nonzeros(task.part(indices(shrunk)), old.answer) < VANISHED
        return new.sound | over_runs(torch.amax, vanished, task.channels)

    shrunk = (size_of_nonzeros(task, result.answer) < 0.5) & ~result.tied
    shrunk = over_runs(torch.amax, shrunk, task.channels)
    result = best_of(result, shrunk, by_tied_sweeps, is_better)
    vanished = size_of_nonzeros(task, result.answer) < VANISHED
    return replace(result, status=result.status.masked_fill(vanished, Status.UNCONVERGED))


def with_restarts(task: Task, context: Context, result: Result) -> Result:
    """More tries for the noiseless signals that are not EXACT, each under a jittered prior."""
    generator = torch.Generator(task.y.device).manual_seed(context.settings.seed)
    context = context.with_settings(damping=max(context.settings.damping, 0.5))

    def jittered(signals: Tensor, old: Result) -> Result:
        part = task.part(signals)
        noise = task.y.real.new_empty(len(signals), task.size[1]).normal_(generator=generator)
        prior = slab_of(part.prior)
        prior = replace(prior, logits=prior.logits + JITTER * noise)
        tried = solve(replace(part, prior=prior), context)
        # The free energy must be that of the prior as given, so the proof is made again.
        start = Start(tried.answer.cavity, old.iterations + tried.iterations, trusted=True)
        prepared, part, own = prepare(part, context)
        proof = replace(CERTIFICATE, who=tried.status == Status.EXACT)
        return finalise(prepared, part, follow((proof,), prepared, part, own, start), own)

    for _ in range(context.settings.restarts):
        unproven = task.noiseless[:, None] & (result.status != Status.EXACT)
        result = best_of(result, unproven, jittered, _is_exact)
    return result

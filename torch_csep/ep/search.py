"""The engine's `solve`, and the one way in which it tries again: from another start."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from .checks import size_of_nonzeros
from .core import Block, Context, Start, is_unresolved
from .factors.composite import slab_of
from .gaussian.weighting import weighing_of
from .lifting import state_on_w, with_sites_on_z
from .linalg.batch import assemble, choose, indices, over_runs, overwrite, put, take, unshare
from .policy import (
    AFTER_TIED,
    Routes,
    routes_for,
    routes_with_sites_on_z,
    tolerance_for,
    weighs_shared_rows,
)
from .run import begin, concluded, run, state_dtype
from .state import Source, State, Status, Task
from .steps.certify import Certify, Contradiction
from .support.start import sweep_on_support

Outcome = TypeVar("Outcome", bound=Any)  # a dataclass with the field `iterations`

COLD = Start()
# Each restart moves the prior's log-odds by Normal draws of this size.
JITTER = 0.5
# Under signs, non-zeros with this share of the slab's power have all but vanished.
VANISHED = 0.01


def try_again(
    best: Outcome,
    who: Tensor,
    attempt: Callable[[Tensor, Outcome], Outcome],
    wins: Callable[[Outcome, Outcome], Tensor] | None = None,
) -> Outcome:
    """Make another attempt for the (B, 1) signals `who`, and keep it for those where it wins.

    `attempt` receives their indices and their best so far. `wins` compares the new with the old,
    and without it the new always wins. The sweeps count either way.
    """
    if not len(signals := indices(who)):
        return best
    old = take(best, signals)
    new = attempt(signals, old)
    if wins is not None:
        new = replace(choose(wins(new, old), new, old), iterations=new.iterations)
    return put(unshare(best, len(who)), signals, new)


def solve(
    task: Task, context: Context, start: Start = COLD, dtype: torch.dtype = torch.float64
) -> State:
    """Solve all signals under known values. The answer's means and variances may be in `dtype`."""
    if not len(task.y):
        return State.blank(task.y, task.width, dtype)
    if weighs_shared_rows(task, context.settings):
        return _solve_with_shared_factors(task, context, start, dtype)
    return _solve_in_blocks(task, context, start, dtype)


def _solve_with_shared_factors(
    task: Task, context: Context, start: Start, dtype: torch.dtype
) -> State:
    """Sweep with sites on z. Only signals for which that will not do get a weighted copy of F."""
    on_z = with_sites_on_z(task)
    whole = State.blank(task.y, task.width, state_dtype(task, dtype))
    for signals in on_z.blocks():
        part = task.part(signals)
        tied = context.with_settings(method="tied")
        block = begin(on_z.part(signals), tied, take(start, signals))
        block.tolerance, weighing = tolerance_for(task, context.settings), weighing_of(part)
        routes, settles = routes_with_sites_on_z(block, weighing)
        run(block, routes)
        state = state_on_w(part, block.state)
        state.status.masked_fill_(~settles | (state.misfit > 1), Status.UNCONVERGED)
        whole = overwrite(whole, signals, state)

    def resumed(signals: Tensor, old: State) -> State:
        return _solve_in_blocks(task.part(signals), context, Start(scouted=old), dtype)

    def afresh(signals: Tensor, old: State) -> State:
        first = replace(take(start, signals), spent=old.iterations)
        return _solve_in_blocks(task.part(signals), context, first, dtype)

    swept = whole.tied
    whole = try_again(whole, swept & (whole.status == Status.UNCONVERGED), resumed)
    return try_again(whole, ~swept, afresh)


def _solve_in_blocks(task: Task, context: Context, start: Start, dtype: torch.dtype) -> State:
    # Signals that share the factors of F need little memory, and each step bounds its own.
    if task.is_uniform and start.cavity is None and context.tracer is None:
        return _solve_block(task, context, start, dtype)
    parts = []
    for signals in task.blocks():
        try:
            state = _solve_block(task.part(signals), context, take(start, signals), dtype)
        except Contradiction as error:
            raise Contradiction(int(signals[error.args[0]])) from None
        parts.append((signals, state))
    return assemble(parts)


def _solve_block(task: Task, context: Context, start: Start, dtype: torch.dtype) -> State:
    block = begin(task, context, start, dtype=dtype)
    warm = start.cavity is not None
    if start.scouted is not None:
        run(block, [(True, AFTER_TIED)])
    else:
        run(block, routes_for(block, warm))
    noisy = task.is_plain and not block.forms.noiseless
    if noisy and (_is_sound(block.state) & (block.state.source != Source.FULL)).all():
        return block.state  # the usual end, for which a GPU is waited for only once
    state = concluded(block)
    if task.is_scale_free:
        return _unless_shrunk(task, context, state)
    if not (task.is_plain and block.forms.dense):
        return state
    from_greedy = partial(_from_support, block, greedy=True)
    if block.forms.noiseless:
        unproven = (state.status != Status.EXACT) & (context.settings.method == "auto")
        return try_again(state, unproven, from_greedy, _is_exact)
    # Under a faint noise, full sweeps can find the support, but would only blur its posterior.
    faint = is_unresolved(block.task) & ~state.tied
    state = try_again(state, faint, partial(_from_support, block, greedy=False), _is_sound)
    return try_again(state, ~_is_sound(state), from_greedy, _is_sound)


def _is_exact(new: State, old: State) -> Tensor:
    return new.status == Status.EXACT


def _is_sound(new: State, old: State | None = None) -> Tensor:
    return (new.misfit <= 1) & (new.status != Status.UNCONVERGED)


def _from_support(whole: Block, signals: Tensor, old: State, *, greedy: bool) -> State:
    """A second opinion: start from forward selection's support, or from the likeliest columns."""
    context = whole.context
    start = Start(spent=old.iterations)
    block = Block.of(
        whole.forms.part(signals), context, whole.tolerance, start, None, torch.float64
    )
    block.numbers = whole.numbers[signals]
    context.ran("forward selection" if greedy else "least squares")
    last, fits = sweep_on_support(block.task, None if greedy else old.answer.inclusion > 0.5)
    fits = fits & block.open
    state = block.state_at(last, Source.TIED if context.settings.method == "tied" else Source.FULL)
    routes: Routes = [(fits, (Certify(),))]
    if not block.forms.noiseless:
        state.status.masked_fill_(is_unresolved(block.task), Status.SETTLED)
        state.status.masked_fill_(last.residual <= block.tol, Status.CONVERGED)
        routes = [(fits & who, plan) for who, plan in routes_for(block, warm=True)]
    block.write(indices(fits), take(state, indices(fits)))
    run(block, routes)
    return concluded(block)


def _unless_shrunk(task: Task, context: Context, state: State) -> State:
    """Signs say nothing of the size of w, and under full EP it can shrink towards zero.

    The cause is the cap on its sites. Tied EP does not meet that cap, so it gets a try.
    """

    def by_tied_sweeps(signals: Tensor, old: State) -> State:
        tied = context.with_settings(method="tied")
        return solve(task.part(signals), tied, Start(spent=old.iterations))

    def is_better(new: State, old: State) -> Tensor:
        vanished = size_of_nonzeros(task.part(indices(shrunk)), old.answer) < VANISHED
        return _is_sound(new) | over_runs(torch.amax, vanished, task.channels)

    shrunk = (size_of_nonzeros(task, state.answer) < 0.5) & ~state.tied
    shrunk = over_runs(torch.amax, shrunk, task.channels)
    state = try_again(state, shrunk, by_tied_sweeps, is_better)
    vanished = size_of_nonzeros(task, state.answer) < VANISHED
    return replace(state, status=state.status.masked_fill(vanished, Status.UNCONVERGED))


def with_restarts(task: Task, context: Context, state: State) -> State:
    """More tries for the noiseless signals that are not EXACT, each under a jittered prior."""
    generator = torch.Generator(task.y.device).manual_seed(context.settings.seed)
    context = context.with_settings(damping=max(context.settings.damping, 0.5))

    def jittered(signals: Tensor, old: State) -> State:
        part = task.part(signals)
        noise = task.y.real.new_empty(len(signals), task.size[1]).normal_(generator=generator)
        prior = slab_of(part.prior)
        prior = replace(prior, logits=prior.logits + JITTER * noise)
        tried = solve(replace(part, prior=prior), context)
        # The free energy must be that of the prior as given, so the proof is made again.
        start = Start(tried.answer.cavity, old.iterations + tried.iterations, trusted=True)
        block = begin(part, context, start)
        run(block, [(tried.status == Status.EXACT, (Certify(),))])
        return concluded(block)

    for _ in range(context.settings.restarts):
        unproven = task.noiseless[:, None] & (state.status != Status.EXACT)
        state = try_again(state, unproven, jittered, _is_exact)
    return state

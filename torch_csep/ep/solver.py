"""The engine's `solve`: each signal's plan, first in the kernels and then in torch."""

from dataclasses import replace
from itertools import takewhile

import torch
from torch import Tensor

from .compiled.censored import is_censored, sweep_censored
from .compiled.problem import Workspace, covers, overwritten
from .compiled.tied import sweep_tied
from .compiled.working_set import sweep_working_set
from .factors.composite import Lifted
from .factors.measurements import Interval
from .gaussian.choice import Forms
from .linalg.batch import assemble, choose, indices, over_runs, put, take
from .linalg.linear_map import LinearMap
from .linalg.numerics import squared_norm
from .loop.block import Block, Context, plans_of
from .loop.message_passing import pass_messages
from .loop.plans import Plan, plan_for
from .loop.starting import widened
from .loop.stopping import is_unresolved
from .state import Answer, Normals, Solution, Status, Task


class Contradiction(ValueError):
    """No w reproduces a noiseless y. The argument is the index of the signal."""


def solve(
    task: Task,
    context: Context,
    start: Normals | None,
    spent: Tensor | None,
    dtype: torch.dtype = torch.float64,
) -> Solution:
    """Solve all signals, from the cavities `start` and `spent` sweeps.

    The answer's means and variances may come in `dtype`.
    """
    compiled = covers(task)
    # The kernels bound their own memory, so they can take a whole batch that shares F.
    if compiled and task.is_uniform and start is None and context.tracer is None:
        return _solve_block(task, context, start, spent, dtype, compiled)
    parts = []
    for signals in task.blocks():
        try:
            rest = *take((start, spent), signals), dtype, compiled
            parts.append((signals, _solve_block(task.part(signals), context, *rest)))
        except Contradiction as error:
            raise Contradiction(int(signals[error.args[0]])) from None
    if len(parts) == 1:
        return parts[0][1]
    return replace(assemble(parts), owned=False) if parts else Solution.empty(task)


def _solve_block(
    task: Task,
    context: Context,
    start: Normals | None,
    spent: Tensor | None,
    dtype: torch.dtype,
    compiled: bool,
) -> Solution:
    forms, settings = Forms(task, context.settings.method, context.cache), context.settings
    if context.tracer is not None:
        context.tracer.begin_block(len(task.y))
    plans = plans_of(forms, settings, plan_for, start is not None)
    if (first := plans[0][1][0]).form == "messages":
        context.ran("message passing")
        context.ran("certificate")
        tried = pass_messages(forms.task, int(first.share * settings.max_iter), context.tracer)
        spent = tried.iterations if spent is None else spent + tried.iterations
        if (tried.status == Status.EXACT).all():
            return replace(tried, iterations=spent)
        plans = [(who, plan[1:]) for who, plan in plans]
    heads = [(who, _compiled_head(plan)) for who, plan in plans]
    solution, begun, done = None, None, 0
    covered = any(head for _, head in heads) and (compiled or is_censored(task))
    if covered and not forms.whitening(torch.float32).all_seen:
        covered = False
    if covered and task.is_lifted:
        begun = sweep_censored(forms, context, heads, start, spent)
    elif covered:
        workspace, profile = Workspace(task, dtype, spent), forms.profile
        if start is not None:
            workspace.start_from(widened(forms, start), profile)
        for who, head in heads:
            for stage in takewhile(lambda _: workspace.open, head):
                if stage.form == "tied":
                    sweep_tied(forms, context, stage, who, workspace)
                else:
                    sweep_working_set(forms, context, stage, who, workspace, start)
        solution = begun = workspace.solution(profile)
        done = len(task.y) - workspace.open
        if not workspace.open:
            context.calls[:] = workspace.calls
            return solution
    wanted = None if solution is None else solution.status[:, 0] == Status.UNCONVERGED
    parts = []
    for signals in task.blocks(wanted):
        whole = not done and len(signals) == len(task.y)
        block = Block(forms if whole else forms.part(signals), context)
        block.begin(take(start, signals))
        if spent is not None:
            block.iterations = spent[signals]
        if forms.noiseless and task.is_plain and len(wrong := _contradicted(block)):
            raise Contradiction(int(signals[wrong[0]]))
        if context.tracer is not None:
            context.tracer.select(signals)
        part = _finish(block, take(tuple(plans), signals), take(begun, signals))
        if solution is not None:
            solution = overwritten(solution, signals, part)
        else:
            parts.append((signals, part))
    return solution or assemble(parts)


def _compiled_head(plan: Plan) -> Plan:
    """The first stages, as far as the kernels have twins of them."""
    return tuple(takewhile(lambda stage: stage.form in ("tied", "working set"), plan))


def _finish(
    block: Block, plans: tuple[tuple[Tensor | bool, Plan], ...], begun: Solution | None
) -> Solution:
    """Run the stages that the kernels have not, and then seek a second opinion."""
    if begun is not None:
        block.resume(begun)
    for who, plan in plans:
        head = () if begun is None else _compiled_head(plan)
        # The kernels leave to torch what they cannot be sure of.
        for stage in [x for x in head if x.form == "tied"][-1:]:
            block.finish(stage, block.state.sound & who)
        block.run(plan[len(head) :], who)
    if block.task.is_plain and not block.forms.noiseless:
        return _with_second_opinion(block)
    if block.task.is_lifted:
        return _unless_collapsed(block)
    if block.task.is_plain and block.settings.method == "auto":
        state, status = block.state, block.status
        block.certify(block.try_support(status != Status.EXACT, greedy=True))
        block.state, block.status = state, block.status.where(block.status == Status.EXACT, status)
    return block.conclude()


def _with_second_opinion(block: Block) -> Solution:
    """Start again from a support where the sweeps cannot be relied on."""
    solution, faint = block.conclude(), is_unresolved(block.task)
    if not (faint | (solution.misfit > 1) | (solution.status == Status.UNCONVERGED)).any():
        return solution
    for greedy in (False, True):
        doubted = (solution.misfit > 1) | (solution.status == Status.UNCONVERGED)
        doubted = doubted if greedy else faint & ~solution.tied
        if doubted.any() and (moved := block.try_support(doubted, greedy=greedy)).any():
            # Under a faint noise, sweeps would only blur the support's own posterior.
            block.mark(Status.CONVERGED, block.met(block.tol))
            block.mark(Status.SETTLED, moved & faint)
            for who, plan in plans_of(block.forms, block.settings, plan_for, warm=True):
                block.run(plan, moved & who)
            new = block.conclude()
            better = moved & (new.misfit <= 1) & (new.status != Status.UNCONVERGED)
            solution = replace(choose(better, new, solution), iterations=new.iterations)
    return solution


def _unless_collapsed(block: Block) -> Solution:
    """Signs leave the size of w to the prior, and the cap on full EP's sites can wear it away."""
    solution, task, lifted = block.conclude(), block.task, block.task.prior
    assert isinstance(lifted, Lifted)
    if not (isinstance(lifted.likelihood, Interval) and lifted.likelihood.is_scale_free):
        return solution

    def size(answer: Answer) -> Tensor:
        power = (answer.mean**2 + answer.variance) / lifted.unit() ** 2
        return lifted.split(power)[0].sum(-1, True) / lifted.split(answer.inclusion)[0].sum(
            -1, True
        )

    shrunk = over_runs(torch.amax, (size(solution.answer) < 0.5) & ~solution.tied, task.channels)
    if len(signals := indices(shrunk)):
        context = replace(block.context, settings=replace(block.settings, method="tied"))
        old = take(solution, signals)
        new = solve(task.part(signals), context, None, old.iterations)
        solution = put(solution, signals, choose(new.status == Status.CONVERGED, new, old))
    gone = size(solution.answer) < 0.01
    return replace(solution, status=solution.status.masked_fill(gone, Status.UNCONVERGED))


def _contradicted(block: Block) -> Tensor:
    """The signals whose y lies outside the range of F, by far more than its rounding."""
    task = block.task
    if isinstance(task.F, LinearMap):
        outside, share = task.F.outside_range(task.y, task.row_weights), task.F.error**0.5
    else:
        outside, share = block.forms.single_system.leftover, max(1e3 * task.rounding, 1e-10)
    return indices(outside > share**2 * squared_norm(task.y))

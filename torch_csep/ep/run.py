"""The only runner: it takes a block through its plans, a step at a time."""

from dataclasses import replace

import torch
from torch import Tensor

from .compiled.problem import covers
from .compiled.twins import twin_of
from .core import Block, Context, Start, Step, Tolerance
from .factors.learner import Learner
from .gaussian.choice import Forms
from .linalg.batch import cast, chunks, counts_of, everyone, indices, take
from .loop.sweep import Model, Sweep, gaussian_where, starting_sites
from .policy import Plan, Routes, tolerance_for
from .state import Source, State, Status, Task


def begin(
    task: Task,
    context: Context,
    start: Start,
    learner: Learner | None = None,
    dtype: torch.dtype = torch.float64,
) -> Block:
    """A block of these signals. Its answers are wanted in `dtype`."""
    forms = Forms(task, context.settings.method, context.cache)
    if context.tracer is not None:
        context.tracer.begin_block(len(task.y))
    tolerance = Tolerance(0.0, 0.0, 0.0)  # while values are learned, only the plan sets one
    if learner is None:
        tolerance = tolerance_for(forms.task, context.settings)
    return Block.of(forms, context, tolerance, start, learner, state_dtype(task, dtype))


def state_dtype(task: Task, asked: torch.dtype) -> torch.dtype:
    """That of a state's means. The kernels can leave their answers in the user's own."""
    return asked if covers(task) else torch.float64


def run(block: Block, routes: Routes) -> None:
    """Take each signal through its plan, until none is left to improve."""
    provable = block.forms.noiseless or block.learner is not None
    for who, plan in routes:
        for number, step in enumerate(plan):
            if (twin := twin_of(step, block)) is not None:
                twin.run(step, block, who)
            elif not _run_in_torch(step, block, who):
                continue
            status = block.state.status
            if (status == Status.EXACT if provable else status != Status.UNCONVERGED).all():
                return
            if not provable and block.forms.dense and len(block.task.matrix) > 1:
                # Later steps must not factorise the matrices of the signals that are done.
                signals = indices(block.open & who)
                if len(signals) < len(status):
                    _run_part(block, signals, plan[number + 1 :])
                    break


def _run_part(block: Block, signals: Tensor, plan: Plan) -> None:
    if len(signals):
        part = block.part(signals)
        run(part, [(True, plan)])
        block.merge(signals, part)


def _run_in_torch(step: Step, block: Block, who: Tensor | bool) -> bool:
    """Sort its signals by precision, and bound their memory. Returns whether there were any."""
    wanted = step.takes(block)
    if not isinstance(wanted, Tensor):
        return False
    wanted = wanted & who
    single = wanted & step.in_single(block)
    kinds = {torch.float32: single, torch.float64: wanted & ~single}
    counts = counts_of(*kinds.values())
    if not any(counts):
        return False
    block.context.ran(step.name)
    together = block.learner is not None and block.learner.shared
    work = 0 if together else step.work(block)
    for (dtype, kind), count in zip(kinds.items(), counts, strict=True):
        for signals in chunks(indices(kind, count), work, block.task.channels):
            part = block.part(signals)
            step.run(part, dtype)
            block.merge(signals, part)
    return True


def filled(block: Block) -> State:
    """The state, in which a signal without one sound sweep has the moments of its prior."""
    if len(signals := indices(block.state.source == Source.NONE)):
        part = block.part(signals)
        cavity = part.cavities(False)
        never = torch.full_like(part.state.residual, torch.inf)
        sites = starting_sites(Model.of(part.forms.final, part.prior, part.noise_var), cavity)
        source = Source.TIED if block.settings.method == "tied" else Source.FULL
        state = part.state_at(Sweep(sites, cavity, -never, never), source)
        part.write(everyone(signals), state)
        block.merge(signals, part)
    return block.state


def concluded(block: Block) -> State:
    """The answers. A signal that has not converged gets the moments of its Gaussian."""
    if len(signals := indices(block.state.status == Status.UNCONVERGED)):
        state = cast(take(filled(block), signals), torch.float64)
        answer = gaussian_where(state.status == Status.UNCONVERGED, state.answer, state.sites)
        block.write(signals, replace(state, answer=answer))
    return block.state

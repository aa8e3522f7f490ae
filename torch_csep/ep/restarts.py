"""More tries for the noiseless signals that the certificate has not passed."""

from dataclasses import replace

import torch

from .factors.slabs import Gated
from .gaussian.weighting import weighted
from .linalg.batch import indices, put, take, unshare
from .loop.block import Context
from .loop.plans import RETRY_DAMPING
from .solver import solve
from .state import Solution, Status, Task
from .support.certificate import certify

# Each try moves the prior's log-odds by Normal draws of this size.
JITTER = 0.5


def with_restarts(task: Task, context: Context, solution: Solution) -> Solution:
    """Only a certified answer replaces the first."""
    generator = torch.Generator(task.y.device).manual_seed(context.settings.seed)
    damping = max(context.settings.damping, RETRY_DAMPING)
    context = replace(context, settings=replace(context.settings, damping=damping))
    for _ in range(context.settings.restarts):
        signals = indices(task.noiseless & (solution.status[:, 0] != Status.EXACT))
        if not len(signals):
            break
        part, solution = task.part(signals), unshare(solution, len(task.y))
        assert isinstance(part.prior, Gated)
        noise = task.y.real.new_empty(len(signals), task.size[1]).normal_(generator=generator)
        jittered = replace(part.prior, logits=part.prior.logits + JITTER * noise)
        tried = solve(replace(part, prior=jittered), context, None, None)
        sweeps = solution.iterations.index_add(0, signals, tried.iterations)
        if len(won := indices(tried.status == Status.EXACT)):
            # The free energy must be that of the prior as given.
            own, found = weighted(part.part(won)), take(tried, won)
            passed, answer = certify(own, own.count, found.answer.inclusion)
            found = take(replace(found, answer=answer), indices(passed))
            solution = put(solution, signals[won[passed]], found)
        solution = replace(solution, iterations=sweeps)
    return solution

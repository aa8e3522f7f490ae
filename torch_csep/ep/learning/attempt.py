"""EM from one start."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..factors import Factor
from ..factors.learner import Learner
from ..follow import Start, answer_from_start, follow
from ..linalg.batch import unshare
from ..linalg.numerics import squared_norm
from ..problem import Normals, Status, Task
from ..routes import learning_route_for
from ..solve import prepare
from ..stage import Context

# Up to this residual the free energy is good to a few nats. Values that still drift keep it up.
TRUSTED_TOL = 0.05
# The share of `max_iter` that learning may use. Under a likelihood it needs more.
SHARE, COMPOSITE_SHARE = 0.5, 0.75


@dataclass(frozen=True)
class Found:
    """Where one start has led. Each tensor is (B, 1) unless it says otherwise."""

    prior: Factor
    noise_var: Tensor
    cavity: Normals
    iterations: Tensor
    score: Tensor  # the objective, summed if shared, or infinity if nothing converged
    failed: Tensor  # learning diverged, and the values are those that it began with
    easy: Tensor  # no other start was needed, and the score is the free energy itself


def attempt(task: Task, context: Context, learner: Learner, start: Start) -> Found:
    """EM from the values in `task`. A trusted start comes from a support.

    The score is each signal's free energy: infinite unless it can be trusted, and minus that if the
    answer is exact. A signal has failed if its mean is much further from y than zero is.
    """
    limit = int(context.settings.max_iter * (SHARE if task.is_plain else COMPOSITE_SHARE))
    context = replace(context.with_settings(max_iter=limit), learner=learner, dtype=torch.float64)
    prepared, task, context = prepare(task, context)
    route = learning_route_for(prepared, task, context, sparse=start.trusted)
    result = answer_from_start(
        prepared, task, follow(route, prepared, task, context, start), context
    )

    assert result.values is not None
    answer, (prior, noise_var) = result.answer, result.values
    exact = result.status == Status.EXACT
    sane = answer.mean.isfinite().all(-1, keepdim=True)
    if not task.is_lifted:
        sane = exact | (squared_norm(task.residual_of(answer.mean)) <= 2 * squared_norm(task.y))
    near = context.consensus(task, result.residual <= TRUSTED_TOL)
    energy = answer.free_energy.where(sane & near & answer.free_energy.isfinite(), torch.inf)
    # One more step ties shared values together again, and reads exact ones off the solution.
    assert isinstance(prior, Factor)
    prior = prior.refit(answer.cavity.mean, answer.cavity.var, learner, sane, exact)[0]
    noise_var = learner.pool(noise_var * ~exact) if learner.noise else noise_var
    figures = (
        result.iterations,
        energy.masked_fill(exact, -torch.inf),
        ~sane,
        torch.zeros_like(sane),
    )
    return unshare(Found(prior, noise_var, answer.cavity, *figures), len(sane))

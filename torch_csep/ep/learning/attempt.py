"""EM from one start."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core import Context, Start
from ..factors import Factor
from ..factors.learner import Learner
from ..linalg.batch import unshare
from ..loop.sweep import explains_y
from ..policy import learning_routes_for
from ..run import begin, filled, run
from ..state import Normals, Status, Task

# Up to this residual the free energy is good to a few nats. Values that still drift keep it up.
TRUSTED_TOL = 0.05
# The share of `max_iter` that learning may use. Under a likelihood it needs more.
SHARE, COMPOSITE_SHARE = 0.5, 0.75


@dataclass(frozen=True)
class Attempt:
    """Where EM has led. Each tensor is (B, 1) unless it says otherwise."""

    prior: Factor
    noise_var: Tensor
    cavity: Normals
    iterations: Tensor
    energy: Tensor  # the free energy: infinite unless it can be trusted, and minus that if exact
    sane: Tensor  # the mean fits y


def attempt(task: Task, context: Context, learner: Learner, start: Start) -> Attempt:
    """EM from the values in `task`. A trusted start comes from a support."""
    limit = int(context.settings.max_iter * (SHARE if task.is_plain else COMPOSITE_SHARE))
    block = begin(task, context.with_settings(max_iter=limit), start, learner)
    run(block, learning_routes_for(block, learner, sparse=start.trusted))

    state, prior = filled(block), block.prior
    answer = state.answer
    exact = state.status == Status.EXACT
    sane = exact | explains_y(block.forms.tied, answer.mean)
    trusted = sane & block.agreed(state.residual <= TRUSTED_TOL) & answer.free_energy.isfinite()
    energy = answer.free_energy.where(trusted, torch.inf).masked_fill(exact, -torch.inf)
    # One more step ties shared values together again, and reads exact ones off the solution.
    assert isinstance(prior, Factor)
    prior = prior.refit(answer.cavity.mean, answer.cavity.var, learner, sane, exact)[0]
    noise_var = learner.pool(block.noise_var * ~exact) if learner.noise else block.noise_var
    found = Attempt(prior, noise_var, answer.cavity, state.iterations, energy, sane)
    return unshare(found, len(sane))

"""Expectation maximisation, one step after each sweep. Each factor knows its own part."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..factors import Factor
from ..factors.composite import Lifted, slab_of
from ..factors.learner import Learner
from ..gaussian import Direct
from ..linalg.numerics import median, squared_norm
from ..loop.block import Block
from ..loop.sweep import Model, Step, explains_y, marginals
from ..state import Task

# A change of a learned value by this many nats in one sweep counts as a residual of one.
DRIFT = 10.0
# A learned noise below this share of y's power may be none at all, and is put to the proof.
FAINT_NOISE = 1e-3


def signal_power(task: Task, learner: Learner) -> Tensor:
    """(B, 1) the mean square of y."""
    power = learner.pool(squared_norm(task.y)) / learner.pool(task.count).clamp_min(1)
    return power.expand(len(task.y), 1)


@dataclass(frozen=True)
class EM:
    """The `Learning` of a block."""

    learner: Learner

    def step(self, model: Model, step: Step) -> tuple[Model, Step]:
        """The next model, and the step with the figures by which to judge progress.

        The movement of the values counts as a residual too. Signals that share their values are
        judged, and end, together, and one that has diverged has no say in them.
        """
        learner, last, variance, form = self.learner, step.last, step.mean_variance, model.form
        noise_var, residual, sane = model.noise_var, last.residual, None
        if learner.shared:
            sane = explains_y(form, step.mean)
            residual, variance = median(residual.mT), learner.pool(variance, sane)
        assert isinstance(model.prior, Factor)
        prior, drift = model.prior.refit(last.cavity.mean, last.cavity.var, learner, sane)
        if learner.noise and isinstance(form, Direct):
            # E|y - F w|^2 under the Gaussian: the mean's misfit, plus a share of the noise for
            # each degree of freedom that the measurements determine.
            gaussian = marginals(last.sites, last.cavity)
            freedom = (gaussian.var / last.cavity.var).expand(gaussian.mean.shape)
            expected = form.misfit(gaussian.mean) + freedom.sum(-1, keepdim=True) * noise_var
            noise_var = learner.pool(expected, sane) / learner.pool(form.count, sane).clamp_min(1)
            noise_var = noise_var.clamp_min(torch.finfo(noise_var.dtype).tiny)
            drift = torch.maximum(drift, (noise_var / model.noise_var).log().abs())
        judged = torch.maximum(residual, learner.pool(drift) / DRIFT).expand_as(last.residual)
        following = replace(Model.of(form, prior, noise_var), redistribution=model.redistribution)
        return following, replace(step, mean_variance=variance.expand_as(judged), judged=judged)

    def figures(self, model: Model) -> dict[str, Tensor]:
        """The learned values, for a trace."""
        learner, slab = self.learner, slab_of(model.prior)
        noise_var = (model.prior if isinstance(model.prior, Lifted) else model).noise_var
        shown = {
            "rho": slab.logits.sigmoid() if learner.rho else None,
            "scale": slab.unit() if learner.scale else None,
            "noise_std": noise_var.sqrt() if learner.noise else None,
        }
        return {name: x for name, x in shown.items() if x is not None}

    def majority(self, holds: Tensor) -> Tensor:
        """As for `Learner`."""
        return self.learner.majority(holds)

    def is_faint(self, block: Block) -> Tensor:
        """(B, 1) whether a learned noise may be none at all."""
        power = signal_power(block.task, self.learner)
        return ((block.state.noise_var <= FAINT_NOISE * power) | (power == 0)) & self.learner.noise

    def certify(self, block: Block, who: Tensor) -> None:
        """Put to the proof those of these signals that may have no noise."""
        who = who & (self.is_faint(block) | block.forms.noiseless)
        block.certify(who, together=self.learner.shared, redundant=self.learner.noise)

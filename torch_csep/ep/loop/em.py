"""Expectation maximisation, one step after each sweep. Each factor knows its own part."""

from dataclasses import replace

import torch
from torch import Tensor

from ..factors import Factor
from ..factors.composite import Lifted, slab_of
from ..factors.learner import Learner
from ..gaussian import Direct
from ..linalg.numerics import median, squared_norm
from ..problem import Task
from .sweep import Match, Model, explains_y

# A change of a learned value by this many nats in one sweep counts as a residual of one.
DRIFT = 10.0


def signal_power(task: Task, learner: Learner) -> Tensor:
    """(B, 1) the mean square of y."""
    power = learner.pool(squared_norm(task.y)) / learner.pool(task.count).clamp_min(1)
    return power.expand(len(task.y), 1)


def em_step(learner: Learner, model: Model, match: Match) -> tuple[Model, Match]:
    """The next model, and the match with the figures by which to judge progress.

    The movement of the values counts as a residual too. Signals that share their values are
    judged, and end, together, and one that has diverged has no say in them.
    """
    cavity, gaussian, form = match.last.cavity, match.present, model.form
    noise_var, residual, variance, sane = model.noise_var, match.judged, match.mean_variance, None
    if learner.shared:
        sane = explains_y(form, match.wanted.mean)
        residual = median(residual.mT)
        variance = learner.pool(variance, sane)
    assert isinstance(model.prior, Factor)
    prior, drift = model.prior.refit(cavity.mean, cavity.var, learner, sane)
    if learner.noise and isinstance(form, Direct):
        # E|y - F w|^2 under the Gaussian: the mean's misfit, plus a share of the noise for each
        # degree of freedom that the measurements determine.
        freedom = (gaussian.var / cavity.var).expand(gaussian.mean.shape)
        expected = form.misfit(gaussian.mean) + freedom.sum(-1, keepdim=True) * noise_var
        noise_var = learner.pool(expected, sane) / learner.pool(form.count, sane).clamp_min(1)
        noise_var = noise_var.clamp_min(torch.finfo(noise_var.dtype).tiny)
        drift = torch.maximum(drift, (noise_var / model.noise_var).log().abs())
    judged = torch.maximum(residual, learner.pool(drift) / DRIFT).expand_as(match.judged)
    following = replace(Model.of(form, prior, noise_var), redistribution=model.redistribution)
    return following, replace(match, judged=judged, mean_variance=variance.expand_as(judged))


def learned_figures(learner: Learner, model: Model) -> dict[str, Tensor]:
    """The learned values, for a trace."""
    slab = slab_of(model.prior)
    noise_var = (model.prior if isinstance(model.prior, Lifted) else model).noise_var
    return learner.shown(slab.logits, slab.unit(), noise_var)

"""Supports to start from, and the test of whether a mean fits y."""

from typing import TypeVar

import torch
from torch import Tensor

from ..factors import Prior
from ..factors.slabs import NonNegativeSlab
from ..gaussian.system import leftover_of
from ..linalg.numerics import squared_norm
from ..loop.sweep import Sweep
from ..prepared import Prepared
from ..problem import FLAT_CAVITY, Normals, Task, moments_of
from .certificate import precision_of
from .conditional import Conditional, condition
from .greedy import select

Count = TypeVar("Count", bound=int | Tensor)


def resolved_noise(task: Task, noise_var: Tensor) -> Tensor:
    """(B, 1) the noise variance, but at least that of y's own precision."""
    least = precision_of(task) ** 2 * squared_norm(task.y) / task.count.clamp_min(1)
    return torch.maximum(noise_var, least).clamp_min(torch.finfo(least.dtype).tiny ** 0.5)


def allowed_chi_squared(count: Count) -> Count:
    """A sum that so many squared standard Normal draws exceed less than once in a million times."""
    return 4 * count + 20  # type: ignore[return-value]


def allowed_misfit(task: Task, noise_var: Tensor, count: Tensor) -> Tensor:
    """(B, 1) the largest squared norm that so many draws of the noise plausibly have."""
    return allowed_chi_squared(count) * resolved_noise(task, noise_var)


def misfit_of(
    prepared: Prepared, task: Task, mean: Tensor, noise_var: Tensor | None = None
) -> Tensor:
    """(B, 1) the squared norm of y - F mean, over the most that the noise accounts for.

    The task is weighted. Of a tall F only the range counts, since no w could explain the rest.
    Without noise, and under a likelihood, it is zero.
    """
    if task.is_lifted or not task.is_noisy:
        return task.y.real.new_zeros(len(task.y), 1)
    m, n = task.size
    count = min(m, n) if task.mask is None else task.count.clamp_max(n)
    misfit = squared_norm(task.residual_of(mean))
    if m > n and isinstance(task.F, Tensor):
        misfit = misfit - leftover_of(task, prepared.whitening)
    elif m > n:
        count = task.count
    noise_var = resolved_noise(task, task.noise_std**2) if noise_var is None else noise_var
    return misfit / (noise_var * allowed_chi_squared(count))


def greedy_support(task: Task, noise_var: Tensor | None) -> Tensor:
    """(B, N) by forward selection among the columns that the prior allows."""
    prior = task.prior
    possible = torch.atleast_2d(moments_of(prior).inclusion)
    chosen = select(task, possible > 0, noise_var, positive=isinstance(prior, NonNegativeSlab))
    # Columns without a spike belong to any support, unless they are too many to make one.
    ungated = (possible == 1).expand(chosen.shape)
    return chosen | (ungated & (2 * ungated.sum(-1, keepdim=True) < task.count))


def as_sweep(prior: Prior, support: Tensor, given: Conditional) -> Sweep:
    """The posterior on a support, as a sweep whose sites are the slab there and else zero."""
    unit, cavity = prior.unit(), given.cavity
    var = torch.where(support, unit * unit, cavity.var / FLAT_CAVITY)
    tilted = prior.tilt(cavity.mean, cavity.var)
    marginal_var = var * (cavity.var / (var + cavity.var))
    steps = (
        (tilted.mean - given.mean).abs() / unit,
        (tilted.variance - marginal_var).abs() / unit**2,
    )
    residual = torch.maximum(*steps).amax(-1, keepdim=True)
    return Sweep(Normals(torch.zeros_like(given.mean), var), cavity, given.log_evidence, residual)


def sweep_on_support(task: Task, support: Tensor | None) -> tuple[Sweep, Tensor]:
    """The sweep on a support, by default a greedy one, and (B, 1) whether it fits y."""
    noise_var = resolved_noise(task, task.noise_std**2)
    support = greedy_support(task, noise_var) if support is None else support
    given = condition(task, support, torch.atleast_2d(task.prior.unit() ** 2), noise_var)
    # The prior need not be the Normal that `condition` takes it for, so it has the last word.
    mean = task.prior.tilt(given.cavity.mean, given.cavity.var).mean
    misfit = squared_norm(task.residual_of(mean * support))
    return as_sweep(task.prior, support, given), misfit <= allowed_misfit(
        task, noise_var, task.count
    )

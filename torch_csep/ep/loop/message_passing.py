"""Approximate message passing: a search for the support that needs no factorisation of F.

This is AMP (Donoho, Maleki and Montanari, 2009). Were the entries of F independent, tied EP
without noise would come down to

    echo = y - F w + echo * sum(v) / (M s)              w, v: the tilted moments
    mu_i = w_i + f_i' echo / |f_i|^2                    s = |echo|^2 / (M mean |f_i|^2)

On other matrices it may stall or diverge, so only what the certificate then proves is kept.
"""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from ..factors import Prior
from ..gaussian.choice import Forms
from ..gaussian.whitening import normalising_profile
from ..linalg.batch import Stack, cast
from ..linalg.numerics import abs2, half_dof, log_normal, squared_norm
from ..state import FLAT_CAVITY, Normals, Task

# The factorisation saves sweeps, so it earns its cost once F has a signal for so many of its rows.
ROWS_PER_SIGNAL = 64
# Widths of the cavities, in units. At the first over N, few non-zeros are still too small to be
# seen. The second is what float32 resolves.
NARROW, NARROWEST = 0.2, 1e-6
# A signal goes on while its cavity variance falls to this share within so many sweeps.
PROGRESS, PATIENCE = 0.9, 6

# Receives each signal's free energy and residual after every sweep, and how many go on.
Observe = Callable[[Tensor, Tensor, int], None]


def is_worth_trying(forms: Forms) -> bool:
    """For a few noiseless signals on a new F. Uneven columns show that it would fail."""
    task, (m, n) = forms.task, forms.task.size
    suits = forms.dense and forms.noiseless and forms.method != "full" and not task.is_small
    few = ROWS_PER_SIGNAL * len(task.y) <= m * task.F.shape[0]
    if not (suits and few and m < n and forms.cache.is_empty()):
        return False
    power = task.column_power()
    return bool((power > 0).all()) and normalising_profile(power).shape[-1] == 1


def pass_messages(
    task: Task, limit: int, observe: Observe | None
) -> tuple[Normals, Tensor, Tensor]:
    """The last cavities, their (B, 1) width in units, and the (B, 1) sweeps that each needed."""
    assert isinstance(task.F, Tensor)
    m, inputs = (
        task.size[0],
        (Stack.of(task.F, task.owner), task.y, task.column_power(), task.prior),
    )
    F, y, power, prior = cast(inputs, torch.float32)
    total_power = m * power.mean(-1, keepdim=True)
    unit_var = torch.atleast_2d(prior.unit() ** 2).mean(-1, keepdim=True)
    goal, floor = (NARROW / task.size[1]) ** 2 * unit_var, NARROWEST**2 * unit_var

    mean, var = y.new_zeros(len(y), task.size[1]), (FLAT_CAVITY * unit_var).expand(len(y), 1)
    echo, active = torch.zeros_like(y), torch.ones_like(var, dtype=torch.bool)
    sweeps, earlier = torch.zeros_like(var, dtype=torch.long), deque([var], PATIENCE)
    for _ in range(limit):
        tilted = prior.tilt(mean, var)
        reaction = tilted.variance.sum(-1, keepdim=True) / (m * var)
        echo = (y - F.times(tilted.mean)).addcmul_(echo, reaction)
        mean = torch.addcdiv(tilted.mean, F.adjoint_times(echo), power)
        var = torch.maximum(squared_norm(echo) / total_power, floor)
        sweeps += active
        active &= (var > goal) & (var < PROGRESS * earlier[0])
        earlier.append(var)
        left = int(active.sum())
        if observe is not None:
            free_energy = _free_energy(prior, Normals(mean, var), var * total_power / m, m)
            observe(free_energy, (var / unit_var).sqrt(), left)
        if not left:
            break
    return Normals(mean, var), (var / unit_var).sqrt(), sweeps


def _free_energy(prior: Prior, cavity: Normals, echo_var: Tensor, m: int) -> Tensor:
    """(B, 1) Bethe's -log p(y): the marginals' divergence from the prior, less y's log density."""
    tilted, zero = prior.tilt(cavity.mean, cavity.var), cavity.mean.new_zeros(())
    distance = (abs2(cavity.mean - tilted.mean) + tilted.variance) / cavity.var
    log_cavity = log_normal(zero, cavity.var) - half_dof(zero) * distance
    divergence = log_cavity - prior.log_normalizer(cavity.mean, cavity.var)
    return divergence.sum(-1, keepdim=True) - m * log_normal(zero, echo_var)

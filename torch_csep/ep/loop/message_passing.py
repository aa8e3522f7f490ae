"""Approximate message passing: a search for the support that needs no factorisation of F.

This is AMP (Donoho, Maleki and Montanari, 2009). Were the entries of F independent, tied EP
without noise would come down to

    onsager = y - F w + onsager * sum(v) / (M s)           w, v: the tilted moments
    mu_i = w_i + f_i' onsager / |f_i|^2                 s = |onsager|^2 / (M mean |f_i|^2)

On other matrices it may stall or diverge, so only what the certificate then proves is kept.
"""

from collections import deque

import torch
from torch import Tensor

from ..factors import Prior
from ..gaussian.choice import Forms
from ..gaussian.whitening import normalising_profile
from ..linalg.batch import Stack, cast, everyone
from ..linalg.numerics import abs2, half_dof, log_normal, squared_norm
from ..state import FLAT_CAVITY, Normals, Solution, Status, Task
from ..support.certificate import certify
from .trace import Tracer

# The factorisation saves sweeps, so it earns its cost once F has a signal for so many of its rows.
ROWS_PER_SIGNAL = 64


def is_worth_trying(forms: Forms) -> bool:
    """For a few noiseless signals on a new F. Uneven columns show that it would fail."""
    task, (m, n) = forms.task, forms.task.size
    few = ROWS_PER_SIGNAL * len(task.y) <= m * task.F.shape[0]
    if not (few and m < n and forms.cache.is_empty()):
        return False
    power = task.column_power()
    return bool((power > 0).all()) and normalising_profile(power).shape[-1] == 1


def pass_messages(task: Task, limit: int, tracer: Tracer | None) -> Solution:
    """The signals that it proves are EXACT. Of the others, only the count of sweeps is valid."""
    assert isinstance(task.F, Tensor)
    m, inputs = (
        task.size[0],
        (Stack.of(task.F, task.owner), task.y, task.column_power(), task.prior),
    )
    F, y, power, prior = cast(inputs, torch.float32)
    total_power = m * power.mean(-1, keepdim=True)
    unit_var = torch.atleast_2d(prior.unit() ** 2).mean(-1, keepdim=True)
    # In a cavity as narrow as the goal, few non-zeros are too small to be seen. The floor is what
    # float32 resolves.
    goal, floor = (0.2 / task.size[1]) ** 2 * unit_var, 1e-12 * unit_var

    mean, var = y.new_zeros(len(y), task.size[1]), (FLAT_CAVITY * unit_var).expand(len(y), 1)
    onsager, active = torch.zeros_like(y), torch.ones_like(var, dtype=torch.bool)
    sweeps, earlier = torch.zeros_like(var, dtype=torch.long), deque([var], maxlen=6)
    for _ in range(limit):
        tilted = prior.tilt(mean, var)
        reaction = tilted.variance.sum(-1, keepdim=True) / (m * var)
        onsager = (y - F.times(tilted.mean)).addcmul_(onsager, reaction)
        mean = torch.addcdiv(tilted.mean, F.adjoint_times(onsager), power)
        var = torch.maximum(squared_norm(onsager) / total_power, floor)
        sweeps += active
        active &= (var > goal) & (var < 0.9 * earlier[0])
        earlier.append(var)
        left = int(active.sum())
        if tracer is not None:
            energy = _free_energy(prior, Normals(mean, var), var * total_power / m, m)
            width = (var / unit_var).sqrt()
            tracer.report("tied", everyone(y), {"free_energy": energy}, width, left)
        if not left:
            break
    # Were the rank below M, a support that reaches it would leave other columns in its span.
    inclusion = prior.tilt(mean, var).inclusion.double().where(var < 0.01 * unit_var, 1.0)
    passed, answer = certify(task, task.count, inclusion)
    status = torch.where(passed[:, None], Status.EXACT, Status.UNCONVERGED)
    sites, zero = Normals(answer.mean, answer.variance), torch.zeros_like(answer.free_energy)
    return Solution(answer, sites, zero, status, sweeps, zero.bool(), zero)


def _free_energy(prior: Prior, cavity: Normals, onsager_var: Tensor, m: int) -> Tensor:
    """(B, 1) Bethe's -log p(y): the marginals' divergence from the prior, less y's log density."""
    tilted, zero = prior.tilt(cavity.mean, cavity.var), cavity.mean.new_zeros(())
    distance = (abs2(cavity.mean - tilted.mean) + tilted.variance) / cavity.var
    log_cavity = log_normal(zero, cavity.var) - half_dof(zero) * distance
    divergence = log_cavity - prior.log_normalizer(cavity.mean, cavity.var)
    return divergence.sum(-1, keepdim=True) - m * log_normal(zero, onsager_var)

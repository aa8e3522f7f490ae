"""Approximate message passing: a search for the support that needs no factorisation of F.

This is AMP (Donoho, Maleki and Montanari, 2009). Were the entries of F independent, tied EP
without noise would come down to

    onsager = y - F w + onsager * sum(v) / (M s)           w, v: the tilted moments
    mu_i = w_i + f_i' onsager / |f_i|^2                 s = |onsager|^2 / (M mean |f_i|^2)

On other matrices it may stall or diverge, so only what the certificate then proves is kept.
"""

from collections import deque
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..core import HANDOVER_TOL, Block, Step
from ..factors import Prior
from ..gaussian import Form
from ..linalg.batch import Stack, cast
from ..linalg.numerics import abs2, half_dof, log_normal, squared_norm
from ..loop.rule import PROGRESS
from ..state import FLAT_CAVITY, Normals
from ..support.certificate import certify
from .certify import write_exact

# A signal goes on while its cavities narrow noticeably within so many sweeps.
WINDOW = 6
# The smallest of N non-zeros is rarely under this share of the unit, over N.
SMALLEST_SEEN = 0.2


@dataclass(frozen=True)
class MessagePassing(Step):
    """Seek the support without factorising F, and put it to the proof.

    It goes first for a few noiseless signals on a large new F, whose factors cost more than all
    the sweeps. A signal that it does not prove is left as it was.
    """

    share: float  # of `max_iter`

    name: ClassVar[str] = "message passing"

    def run(self, block: Block, dtype: torch.dtype) -> None:
        task, tracer, (m, n) = block.task, block.context.tracer, block.task.size
        inputs = Stack.of(task.matrix, task.owner), task.y, task.column_power(), task.prior
        F, y, power, prior = cast(inputs, torch.float32)
        total_power = m * power.mean(-1, keepdim=True)
        unit_var = torch.atleast_2d(prior.unit() ** 2).mean(-1, keepdim=True)
        # In a cavity as narrow as the goal, few non-zeros are too small to be seen.
        goal = (SMALLEST_SEEN / n) ** 2 * unit_var
        floor = Form.floor * unit_var

        mean = y.new_zeros(len(y), n)
        var = (FLAT_CAVITY * unit_var).expand(len(y), 1)
        onsager = torch.zeros_like(y)
        active = torch.ones_like(var, dtype=torch.bool)
        earlier = deque([var], maxlen=WINDOW)
        for _ in range(int(self.share * block.settings.max_iter)):
            tilted = prior.tilt(mean, var)
            reaction = tilted.variance.sum(-1, keepdim=True) / (m * var)
            onsager = (y - F.times(tilted.mean)).addcmul_(onsager, reaction)
            mean = torch.addcdiv(tilted.mean, F.adjoint_times(onsager), power)
            var = torch.maximum(squared_norm(onsager) / total_power, floor)
            block.state.iterations.add_(active)
            active &= (var > goal) & (var < PROGRESS[0] * earlier[0])
            earlier.append(var)
            left = int(active.sum())
            if tracer is not None:
                energy = _free_energy(prior, Normals(mean, var), var * total_power / m, m)
                width = (var / unit_var).sqrt()
                tracer.report("tied", block.numbers, {"free_energy": energy}, width, left)
            if not left:
                break
        # Were the rank below M, a support that reaches it would leave other columns in its span.
        inclusion = prior.tilt(mean, var).inclusion.double()
        block.context.ran("certificate")
        hopeful = var < HANDOVER_TOL * unit_var
        write_exact(block, *certify(task, task.count, inclusion.where(hopeful, 1.0)))


def _free_energy(prior: Prior, cavity: Normals, onsager_var: Tensor, m: int) -> Tensor:
    """(B, 1) Bethe's -log p(y): the marginals' divergence from the prior, less y's log density."""
    tilted = prior.tilt(cavity.mean, cavity.var)
    zero = cavity.mean.new_zeros(())
    distance = (abs2(cavity.mean - tilted.mean) + tilted.variance) / cavity.var
    log_cavity = log_normal(zero, cavity.var) - half_dof(zero) * distance
    divergence = log_cavity - prior.log_normalizer(cavity.mean, cavity.var)
    return divergence.sum(-1, keepdim=True) - m * log_normal(zero, onsager_var)

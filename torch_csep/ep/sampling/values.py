"""Draw rho, the slab's scale and the noise, where `fit` was not given them.

Their priors are weak and have no units. K expected non-zeros have about the density 1 / (1 + K)^2,
as in `learning`. The slab is Cauchy once its width is integrated out (Zellner and Siow, 1980), and
the noise has the prior 1 / sigma.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..factors.learner import Learner
from ..linalg.batch import everyone
from ..linalg.numerics import abs2, half_dof, squared_norm
from ..problem import Task
from ..support.regression import Values

# Before the data, one non-zero explains about this share of y's power.
TYPICAL_SHARE = 0.1
# On a wide F, rho is cut off at so many non-zeros for each measurement. Beyond that y cannot tell
# which they are, and the chains would wander among supports that are dear to flip.
DENSEST = 0.7
# The least noise, as a share of y's power, that the Gram matrix resolves with room to spare.
LEAST_NOISE = 1e-12


@dataclass(frozen=True)
class _Pool:
    """Sums and draws over the coordinates and signals that share a value."""

    learner: Learner
    members: Tensor
    generator: torch.Generator

    def mean(self, x: Tensor) -> Tensor:
        return self.learner.average(x.transpose(0, 1)).transpose(0, 1)

    def total(self, x: Tensor) -> Tensor:
        return self.mean(x) * self.members

    def gamma(self, shape: Tensor) -> Tensor:
        """One standard Gamma draw for each group."""
        draws: Tensor = torch._standard_gamma(shape.contiguous(), self.generator)
        if (groups := self.learner.groups) is None or shape.shape[-1] == 1:
            return draws
        first = groups.new_zeros(len(groups)).scatter(0, groups, everyone(groups))
        return draws[..., first[groups]]


def redrawn(
    task: Task,
    values: Values,
    member: Tensor,
    w: Tensor,
    misfit: Tensor,
    learner: Learner,
    generator: torch.Generator,
) -> Values:
    """One Gibbs step on the free values, given each chain's draw of w and its misfit."""
    half = half_dof(task.y)
    energy = squared_norm(task.y)[:, None]
    pool = _Pool(learner, learner.members(w.shape[::2], misfit), generator)
    count = pool.total(member.to(misfit.dtype))
    if learner.rho:
        # rho is Beta(1, members * t), with an exponential t.
        rate = 1 + pool.members * pool.mean(softplus(values.logits).expand(w.shape))
        t = pool.gamma(torch.full_like(count, 2.0)) / rate
        zeros = pool.gamma((pool.members * (1 + t) - count).clamp_min(1e-2))
        logits = (pool.gamma(1 + count) / zeros).log().clamp_max(30)
        new, old = (x.sigmoid().mean(-1, keepdim=True) for x in (logits, values.logits))
        m, n = task.size
        allowed = (new <= old.clamp_min(DENSEST * m / n)) | (n <= m)
        values = replace(values, logits=logits.where(allowed, values.logits))
    if learner.scale:
        reach = pool.mean((task.column_power()[:, None] * values.slab_var).expand(w.shape))
        typical = TYPICAL_SHARE * pool.mean(energy.expand(w.shape)) / reach
        typical = typical.where((typical > 0) & (reach > 0), 1.0)
        spread = typical / 2 + half * pool.total(abs2(w) / values.slab_var)
        values = replace(values, slab_var=values.slab_var * spread / pool.gamma(0.5 + half * count))
    if learner.noise:
        misfit, size = (misfit + LEAST_NOISE * energy), task.count[:, None].expand_as(misfit)
        if learner.shared:
            misfit = misfit.sum(0, keepdim=True)
            size = size.sum(0, keepdim=True)
        noise_var = half * misfit / pool.gamma(half * size.clamp_min(1))
        values = replace(values, noise_var=noise_var.where(misfit > 0, values.noise_var))
    return values

"""The backward pass of the working set: one K x K solve for each signal.

Under the posterior, a small change of the log density moves the mean by its covariance with that
change. So for a loss with the slope g in the mean, all that is needed is u = Cov g. With m the
mean, v its variances and r = y - F m, the loss has the same gradient as

    u' F' r / noise_var  +  (u / v)' (the tilted means, at cavities that stay where they are).

The covariance is that of the columns in doubt, and the others enter to first order. A cavity's
variance is taken to move as the noise's does, over the column's squared norm.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..factors.composite import slab_of
from ..gaussian import Form
from ..linalg.batch import Stack, cast, slots_of
from ..linalg.numerics import inner, is_moderate, squared_column_norms, squared_norm
from ..linalg.triangles import diagonal
from ..state import SITE_CAP, Answer, Normals, Task
from ..steps.working_set import DOUBT, SINGLE_RANGE


def loss_through_set(
    task: Task, known: Answer, weights: dict[str, Tensor], weigh: Callable[..., Tensor]
) -> Tensor:
    """A scalar with the gradient of the weighted answer, for a weighted task that has a graph."""
    unit_var = task.prior.unit().detach() ** 2
    resolved = task.reach().detach() < SINGLE_RANGE * task.noise_std.detach() ** 2
    in_range = resolved & is_moderate(unit_var) & is_moderate(task.noise_std.detach() ** 2)
    dtype = torch.float32 if task.is_single and in_range.all() else torch.float64
    task, known, weights = cast(task, dtype), cast(known, dtype), dict(weights)
    F, prior, noise_var = Stack.of(task.matrix, task.owner), slab_of(task.prior), task.noise_std**2
    mean, width = known.mean, known.cavity.var
    variance = known.variance.maximum(Form.floor * width)

    power = F.per_signal(squared_column_norms(F.data))
    growth = noise_var / power.where(power > 0, 1.0)
    growth = growth / growth.detach()
    cavity = Normals(torch.addcmul(mean, known.cavity.mean - mean, growth), width * growth)
    tilted, residual = prior.fast_tilt(cavity.mean, cavity.var), task.y - F.times(mean)
    slope = weights.pop("mean", mean.new_zeros(())).to(dtype).expand_as(mean)
    of_energy = weights.pop("free_energy", None)

    loss, of_cavity = mean.new_zeros(()), mean.new_zeros(())
    if weights:  # the other outputs follow the mean by way of the cavity
        centre = cavity.mean.detach().requires_grad_()
        moved = Normals(centre + (cavity.mean - centre.detach()), cavity.var)
        loss = weigh(weights, Answer(*prior.tilt(moved.mean, moved.var), loss, moved))
        of_cavity = torch.autograd.grad(loss, centre, retain_graph=True, materialize_grads=True)[0]
        of_cavity = of_cavity * width / variance

    with torch.no_grad():
        site_var = variance / (1 - variance / width).maximum(
            variance / (SITE_CAP * unit_var.to(dtype))
        )
        index, used = slots_of(site_var * power > DOUBT * noise_var)
        root = site_var.gather(1, index).sqrt() * used
        columns = F.holding(F.data.mT.contiguous())
        scaled = columns.rows(index) * (root / noise_var.sqrt())[..., None]
        precision = scaled @ scaled.mT
        diagonal(precision).add_(1)
        factor = torch.linalg.cholesky_ex(precision).L
        outside = variance.scatter(1, index, variance.gather(1, index) * ~used)

        def on_set(x: Tensor) -> Tensor:
            solved = torch.cholesky_solve((root * x.gather(1, index))[..., None], factor)
            return torch.zeros_like(x).scatter_(1, index, root * solved[..., 0])

        def left_by(u: Tensor) -> Tensor:
            return slope + of_cavity - F.adjoint_times(F.times(u) / noise_var)

        u = outside * left_by(on_set(slope + of_cavity))
        u = u + on_set(left_by(u))
    loss = loss + (F.times(u) * residual / noise_var).sum()
    loss = loss + ((u / variance - of_cavity) * tilted.mean).sum()
    if of_energy is None:
        return loss

    # The free energy is stationary, so its slope is the posterior's mean of that of -log p(y, w).
    chosen = F.holding(F.data.mT.contiguous()).rows(index) * root[..., None]
    spread = (torch.cholesky_solve(chosen, factor) * chosen).sum((1, 2))[:, None]
    spread = spread + inner(
        outside / width * noise_var.detach(), power / power.detach().where(power > 0, 1.0)
    )
    energy = ((squared_norm(residual) + spread) / noise_var + task.count * noise_var.log()) / 2
    log_prior = prior.log_normalizer(known.cavity.mean, width).sum(-1, keepdim=True)
    return loss + (of_energy * (energy - log_prior - task.log_jacobian())).sum()

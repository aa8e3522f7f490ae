"""The backward pass through an answer's covariance: one small factorisation for each signal.

Under the posterior, a small change of the log density moves the mean by its covariance with that
change. So for a loss with the slope g in the mean, all that is needed is u = Cov g. With m the
mean, v its variances and r = y - F m, the loss has the same gradient as

    u' F' r / noise_var  +  (u / v)' (the tilted means, at cavities that stay where they are).

The covariance is that of the columns in doubt, and the others enter to first order. At a fixed
point, a marginal that is wider than its cavity has a site of negative precision.
For a mixture of sweeps that would be unstable, so there the sites keep their cap. A cavity's
variance is taken to move as the noise's does, over the column's squared norm.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..factors.composite import slab_of
from ..gaussian import Form
from ..gaussian.weighting import level_and_weights
from ..kernels import kernels_for
from ..kernels.adjoints import LIMITS, SetPoint
from ..linalg.batch import Stack, assemble, cast, chunks_by_size, slots_of, take
from ..linalg.numerics import squared_norm
from ..linalg.triangles import apply, diagonal, invert_triangle
from ..prepared import Prepared
from ..problem import SITE_CAP, Status, Task
from ..result import Result
from .slopes import Named, slopes_of_tilt, through_tilt


def pull_back_set(
    prepared: Prepared, task: Task, known: Result, slopes: Named, names: list[str], slots: int
) -> Named:
    """The gradient of each named input, from the `slopes` in any fields but the free energy.

    The task is not weighted, so that its signals share F whatever their masks. `slots` is the room
    that their sets had, or zero if that is not known.
    """
    answer, F = known.answer, Stack.of(task.matrix, task.owner)
    slope = slopes["mean"] if "mean" in slopes else answer.mean.new_zeros(1, 1)
    point = _point_of(prepared, task, known, slope)
    precision, grads = point.precision_of_rows, {}
    if others := {name: x for name, x in slopes.items() if name != "mean"}:
        # They are functions of the cavity, whose mean moves with the posterior's.
        wanted = [name for name in names if name.startswith("prior.")]
        grads = slopes_of_tilt(task, answer, [*wanted, "cavity.mean", "cavity.var"], others)
        of_cavity, of_var = grads.pop("cavity.mean"), grads.pop("cavity.var")
        through_cavity = of_cavity * point.cavity_var / _variance_of(point)
        point = point._replace(slope=point.slope + through_cavity)
    kernels = kernels_for(task)
    found = kernels and kernels.set_adjoint(prepared, task, point, slots)
    of_mean, skew = found or set_adjoint(prepared, task, point)

    u = of_mean * answer.variance
    of_mean = of_mean - through_cavity if others else of_mean
    of_width = of_mean * skew  # in the log of each cavity's variance
    if others:
        of_width += of_cavity * (point.cavity - answer.mean)
        of_width += of_var * point.cavity_var / (of_width.shape[-1] // of_var.shape[-1])
    for name, x in through_tilt(task, answer, names, of_mean).items():
        grads[name] = x.sum_to_size(grads[name].shape) + grads[name] if others else x
    image = F.times(u)
    grads["y"] = image * precision
    if "noise_std" not in names and "F" not in names:
        return grads
    residual = task.residual_of(answer.mean)
    if task.has_even_rows and "F" not in names:
        of_log = (grads["y"] * residual).sum(-1, keepdim=True) - of_width.sum(-1, keepdim=True)
        return grads | {"noise_std": -2 * of_log / task.noise_std}
    of_strength = (-of_width / point.strength).where(point.strength > 0, 0.0)
    of_precision = image * residual + F.holding(F.data.square()).times(of_strength)
    grads["noise_std"] = (-2 * precision * of_precision / task.noise_std).where(
        task.noise_std > 0, 0.0
    )
    if "F" in names:
        grads["F"] = F.outer(precision * residual, u) - F.outer(grads["y"], answer.mean.double())
        grads["F"] += 2 * F.data * F.outer(precision.expand_as(image), of_strength)
    return grads


def _point_of(prepared: Prepared, task: Task, known: Result, slope: Tensor) -> SetPoint:
    if task.has_even_rows:
        precision = task.noise_std**-2
        strength = task.per_signal(prepared.power) * precision
    else:
        level, weights = level_and_weights(task)
        precision = (weights / level) ** 2
        squares = Stack.of(prepared.F.square(), task.owner)
        strength = squares.adjoint_times(precision.expand_as(task.y))
    at_fixed_point = (known.status == Status.CONVERGED) | known.tied  # or at least no mixture
    answer = known.answer
    cavity = answer.cavity.mean, answer.cavity.var
    return SetPoint(answer.variance, *cavity, slope, precision, strength, at_fixed_point)


def _variance_of(point: SetPoint) -> Tensor:
    return point.variance.maximum(Form.floor * point.cavity_var)


@dataclass(frozen=True)
class _Set:
    """The columns in doubt, for some signals that have about as many."""

    signals: Tensor
    index: Tensor  # (B, K)
    std: Tensor  # (B, K) their standard deviations, or zero in an empty slot
    root: Tensor  # (B, K, K) R, with R' R their covariance in units of those


def _sets_of(task: Task, point: SetPoint) -> tuple[list[_Set], Tensor]:
    """The factorised sets, and (B, N) the variances of the columns that are not in doubt."""
    variance, columns = _variance_of(point), Stack.of(task.matrix.mT.contiguous(), task.owner)
    own = 1 - variance / point.cavity_var  # the share of the precision that the site gives
    capped = own.maximum(variance / (SITE_CAP * task.prior.unit() ** 2))
    doubted, sets = variance * point.strength > LIMITS.doubt * capped, []
    for signals in chunks_by_size(doubted.sum(-1), task.beside_matrix(2 * task.size[0])):
        index, used = slots_of(doubted[signals])
        std, share, safe = (x[signals[:, None], index] for x in (variance.sqrt(), own, capped))
        rows, precision, free = take(
            (columns, point.precision_of_rows, point.at_fixed_point), signals
        )
        scaled = rows.rows(index).mul_((std * used)[..., None]).mul_(precision.sqrt()[:, None])
        block, negative, safe = scaled @ scaled.mT, free & used & (share < 0), safe.where(used, 1.0)
        if negative.any():
            trial = torch.diag_embed((LIMITS.stable_up_to * share).where(negative, safe))
            negative &= torch.linalg.cholesky_ex(block + trial).info[:, None] == 0
        diagonal(block).add_((LIMITS.uncapped * share).where(negative, safe))
        sets.append(
            _Set(signals, index, std * used, invert_triangle(torch.linalg.cholesky_ex(block).L))
        )
    return sets, variance * ~doubted


def set_adjoint(prepared: Prepared, task: Task, point: SetPoint) -> tuple[Tensor, Tensor]:
    """What the kernels of this name do. Each result is (B, N).

    The first is Cov slope over the variances. It takes the set, then the others, then the set
    again. The second is half the slope of each tilted variance in its cavity's mean.
    """
    point, F = cast(point, torch.float64), Stack.of(task.matrix, task.owner)
    (sets, outside), slope = _sets_of(task, point), point.slope.expand_as(point.cavity)

    def on_set(x: Tensor) -> Tensor:
        result = torch.zeros_like(x)
        for own in sets:
            places = own.signals[:, None], own.index
            result[places] = own.std * apply(own.root.mT, apply(own.root, own.std * x[places]))
        return result

    def left_by(u: Tensor) -> Tensor:
        return slope - F.adjoint_times(F.times(u) * point.precision_of_rows)

    u = outside * left_by(on_set(slope))
    step, prior = LIMITS.difference * point.cavity_var.sqrt(), slab_of(task.prior)
    above, below = (
        prior.fast_tilt(point.cavity + x, point.cavity_var).variance for x in (step, -step)
    )
    return (u + on_set(left_by(u))) / _variance_of(point), (above - below) / (4 * step)


def free_energy_of(prepared: Prepared, task: Task, known: Result) -> Tensor:
    """(B, 1) with the gradient of the free energy, for a task that has a graph.

    That gradient is the posterior's mean of the one of -log p(y, w). Only F and a noise for each
    row need the covariance. A longer column does the same as a wider slab, and its length is passed
    on that way.
    """
    answer, (level, weights) = cast(known.answer, torch.float64), level_and_weights(task)
    weights, F = weights / level, Stack.of(task.matrix, task.owner)
    outside, prior, mean = answer.variance, slab_of(task.prior), answer.mean
    spread: Tensor | float = 0.0
    if F.data.requires_grad or (task.noise_std.requires_grad and task.noise_std.shape[-1] > 1):
        with torch.no_grad():
            sets, outside = _sets_of(
                task, cast(_point_of(prepared, task, known, mean), torch.float64)
            )
        power = F.holding(F.data**2).adjoint_times((weights * level).square().expand_as(task.y))
        power = power.where(power > 0, 1.0)
        length, spreads = (power / power.detach()).sqrt(), []
        for own in sets:
            columns, rows = take((F.holding(F.data.mT), weights), own.signals)
            std = own.std / length[own.signals[:, None], own.index]
            chosen = columns.rows(own.index) * std[..., None] * rows[:, None]
            spreads.append((own.signals, (own.root @ chosen).square().sum((1, 2))[:, None]))
        spread, prior, mean = assemble(spreads), prior.in_units_of(1 / length), mean / length
    freedom = (outside / answer.cavity.var).sum(-1, keepdim=True) * (level.detach() / level) ** 2
    misfit = squared_norm(task.residual_of(mean) * weights) + spread + freedom
    log_weights = weights.where(weights > 0, 1.0).log().expand_as(task.y)
    log_prior = prior.log_normalizer(answer.cavity.mean, answer.cavity.var)
    return misfit / 2 - log_weights.sum(-1, keepdim=True) - log_prior.sum(-1, keepdim=True)

"""The solvers and their adjoints in Triton: which problems they know, and their operators."""

from typing import Any, NamedTuple

import numpy as np
import torch
import triton
from torch import Tensor

from ...annealing import Schedule, room_of
from ...factors.composite import slab_of
from ...gaussian.tied import TiedForm
from ...linalg.native import custom_op
from ...linalg.numerics import log_gaussian, squared_norm
from ...prepared import Prepared
from ...problem import Task
from ...result import Result
from ...stage import Context, Stage
from ...support.start import allowed_chi_squared
from .. import FAMILIES, adjoints, fields_of
from ..adjoints import SetPoint, TiedPoint, TiedSlopes
from .moving_set import anneal_set, anneal_set_back
from .tied import ROWS, sweep_tied, sweep_tied_back

# The fewest and the most places that a set has in a kernel.
FEWEST_SLOTS, MOST_SLOTS = 32, 128


class Factors(NamedTuple):
    """The factors of `Whitening` for one matrix, in float32."""

    transform: Tensor
    basis: Tensor  # with orthonormal rows
    gain: Tensor
    columns: Tensor  # (3, N) their profile, scales and squared norms


class Stopping(NamedTuple):
    """A `Tolerance`, and the count of sweeps that no signal may pass."""

    noise_share: float
    tightest: float
    loosest: float
    limit: float


class Stepping(NamedTuple):
    """The rest of a tied `Stage`, and its `StepRule`."""

    least_tol: float
    most_sweeps: float
    first_step: float
    largest_step: float
    patience: float
    resting: float


def tied(
    prepared: Prepared,
    task: Task,
    start: Result | None,
    stage: Stage,
    context: Context,
    single: bool,
) -> Result | None:
    """Tied sweeps from a cold start, on one matrix."""
    if not (single and _is_known(task, context) and len(prepared.F) == 1 and prepared.all_seen):
        return None
    if start is not None and start.residual.isfinite().any():
        return None
    context.ran("tied, triton")
    (m, n), white, rule = task.size, prepared.whitening, stage.rule(task, context, TiedForm)
    steps = stage.tol, min(stage.most_sweeps, context.settings.max_iter), rule.first, rule.largest
    given = task.y, *_model(task), _spent(start), prepared.derived(_factors)
    own = _stopping(stage, context), Stepping(*steps, rule.patience, rule.resting), stage.final
    checks = prepared.derived(_checks, stage.doubts)
    result = Result.of(triton_tied(*given, checks, *own, white.profile.shape[-1]))

    noise_var, leftover = given[1], prepared.leftover(task)
    if leftover is not None and m <= n:
        result.misfit.add_(leftover)
    result.misfit.div_(noise_var * allowed_chi_squared(min(m, n)))
    if context.settings.evidence:
        result.answer.free_energy.sub_(white.log_jacobian)
        if leftover is not None:
            spare = m - white.gain.count_nonzero()
            outside = log_gaussian(leftover / noise_var, spare * noise_var.log(), spare, 0.5)
            result.answer.free_energy.sub_(outside)
    return result


def full(*_: object, **__: object) -> None:
    """Full sweeps are batched factorisations, which torch does well on a GPU."""


def moving_set(
    prepared: Prepared,
    task: Task,
    start: Result | None,
    stage: Stage,
    context: Context,
    single: bool,
) -> Result | None:
    """Annealed EP on all columns. It takes the sets that fit the room in `context.cache`."""
    if not (single and _is_known(task, context) and 0 < context.cache.slots <= MOST_SLOTS):
        return None
    context.ran("set, triton")
    overlaps = squared_norm(task.y), task.as_map().adjoint_times(task.y)
    matrices = prepared.gram(torch.float32), prepared.per_power, task.owner, room_of(task)
    own = _stopping(stage, context), stage.schedule(context), stage.final
    sizes = task.size[0], _slots(context.cache.slots)
    given = *overlaps, *_model(task), _spent(start), *matrices, *own, *sizes
    return Result.of(triton_set(*given))


def tied_adjoint(
    prepared: Prepared, task: Task, point: TiedPoint, with_F: bool
) -> TiedSlopes | None:
    """As `tied_adjoint` in gradients/tied.py."""
    if not task.is_single:
        return None
    return TiedSlopes(*triton_tied_slopes(*_model(task), prepared.derived(_factors), point))


def set_adjoint(prepared: Prepared, task: Task, point: SetPoint, slots: int) -> list[Tensor] | None:
    """As `set_adjoint` in gradients/covariance.py, after a launch with so many slots."""
    if not slots:
        return None
    gram = prepared.gram(torch.float32), prepared.per_power
    # A mixture of sweeps has more columns in doubt than any one of them had members.
    return triton_set_slopes(*_model(task), *gram, point, _slots(min(2 * slots, MOST_SLOTS)))


def _is_known(task: Task, context: Context) -> bool:
    plain = task.is_plain and task.row_weights is None and task.is_single and task.is_noisy
    return plain and context.dtype == torch.float32 and not (context.learner or context.tracer)


def _model(task: Task) -> tuple[Tensor, list[Tensor], int]:
    slab = slab_of(task.prior)
    return task.noise_std.square(), fields_of(slab), FAMILIES.index(type(slab))


def _spent(start: Result | None) -> list[Tensor]:
    return [] if start is None else [start.iterations]


def _stopping(stage: Stage, context: Context) -> Stopping:
    x = context.tolerance
    return Stopping(x.noise_share, x.tightest, x.loosest, stage.limit(context.settings))


def _slots(room: int) -> int:
    return max(FEWEST_SLOTS, triton.next_power_of_2(room))


def _factors(prepared: Prepared) -> Factors:
    white = prepared.whitening
    columns = torch.cat(torch.broadcast_tensors(white.profile, white.scales, prepared.power))
    basis = white.basis[0] * white.profile.sqrt()
    return Factors(
        *(x.float().contiguous() for x in (white.transform[0], basis, white.gain, columns))
    )


def _checks(prepared: Prepared, doubts: bool) -> list[Tensor]:
    """The doubted columns and the fewest non-zeros, or zeros if any answer will do."""
    if doubts and (least := prepared.verdict.least_nonzeros) is not None:
        return [prepared.verdict.doubted.float(), least.float()]
    return [torch.zeros_like(prepared.power, dtype=torch.float32)] * 2


def _launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """On the device of the tensors. Lanes that are masked off may hold NaN, which is no fault."""
    device = arguments[0].device
    if device.type == "cpu" and isinstance(kernel, triton.runtime.JITFunction):
        raise RuntimeError(
            "TORCH_CSEP_KERNELS=triton runs on CPU tensors only in Triton's interpreter. Set "
            "TRITON_INTERPRET=1 before Python starts."
        )
    with (
        torch.cuda.device(device.index if device.type == "cuda" else -1),
        np.errstate(all="ignore"),
    ):
        kernel[(programs,)](*arguments, **constants, num_stages=1)


def _stacked(
    noise_var: Tensor, prior: list[Tensor], family: int
) -> tuple[Tensor, list[int], dict[str, int]]:
    """The prior as one tensor, the strides of the noise and of that, and the kind of slab."""
    fields = torch.stack(torch.broadcast_tensors(*prior)).float()
    strides = [_stride(noise_var, 0), *(_stride(fields, dim) for dim in range(3))]
    return fields, strides, {"FAMILY": family, "PARTS": len(prior) // 3}


def _stride(x: Tensor, dim: int) -> int:
    return x.stride(dim) * (x.shape[dim] > 1)


def _blank(like: Tensor, spent: list[Tensor], n: int, var_width: int) -> list[Tensor]:
    result = Result.blank(like, n, torch.float32, var_width)
    for sweeps in spent:
        result.iterations.copy_(sweeps)
    return list(result.tensors().values())


def _set_sizes(n: int, slots: int) -> dict[str, int]:
    width = triton.next_power_of_2(max(n, FEWEST_SLOTS))
    return {"N": n, "WIDTH": width, "SLOTS": slots, "num_warps": max(slots // 16, width // 128)}


@custom_op
def triton_tied(
    y: Tensor,
    noise_var: Tensor,
    prior: list[Tensor],
    family: int,
    spent: list[Tensor],
    factors: Factors,
    checks: list[Tensor],
    stopping: Stopping,
    stepping: Stepping,
    final: bool,
    var_width: int,
) -> list[Tensor]:
    """The tensors of a `Result`: see `sweep_tied`."""
    (count, m), (rows, n) = y.shape, factors.basis.shape
    fields, strides, kind = _stacked(noise_var, prior, family)
    out = _blank(y, spent, n, var_width)
    work = [fields.new_empty(count, size) for size in (rows, rows, n)]
    given = y.contiguous(), noise_var, fields, *factors, *checks, *out, *work, count, *strides
    limits = *stopping[:3], stepping.least_tol, int(stopping.limit), int(stepping.most_sweeps)
    sizes = {"M": m, "R": rows, "N": n, "VAR_WIDTH": var_width, "FINAL": final}
    _launch(
        sweep_tied, triton.cdiv(count, ROWS.value), *given, *limits, *stepping[2:], **sizes, **kind
    )
    return out


@custom_op
def triton_tied_slopes(
    noise_var: Tensor, prior: list[Tensor], family: int, factors: Factors, point: TiedPoint
) -> list[Tensor]:
    """The fields of `TiedSlopes`."""
    count, (rows, n), rule = len(point.cavity), factors.basis.shape, adjoints.RULE
    fields, strides, kind = _stacked(noise_var, prior, family)
    point = point._replace(
        slope=point.slope.float(), cavity=point.cavity.float(), site=point.site.float()
    )
    out = [fields.new_empty(count, size) for size in adjoints.tied_sizes(rows, n, with_F=True)]
    given = noise_var, fields, *factors[1:], *(x.contiguous() for x in point)
    steps = rule.first, rule.largest, adjoints.STEPS, adjoints.DIVERGED
    arguments = *given, fields.new_empty(count, 7, n), *out, count, *strides, *steps
    sizes = {"R": rows, "N": n, "VAR_WIDTH": point.site_var.shape[-1]}
    _launch(sweep_tied_back, triton.cdiv(count, ROWS.value), *arguments, **sizes, **kind)
    return out


@custom_op
def triton_set(
    square: Tensor,
    overlap: Tensor,
    noise_var: Tensor,
    prior: list[Tensor],
    family: int,
    spent: list[Tensor],
    gram: Tensor,
    per_power: Tensor,
    owner: Tensor,
    room: Tensor,
    stopping: Stopping,
    schedule: Schedule,
    final: bool,
    rows: int,
    slots: int,
) -> list[Tensor]:
    """The tensors of a `Result`, whose misfit is left at zero: see `anneal_set`."""
    count, n = overlap.shape
    fields, (by_noise, *strides), kind = _stacked(noise_var, prior, family)
    out = _blank(square, spent, n, n)
    given = (
        x.contiguous() for x in (square, overlap, noise_var, fields, gram, per_power, owner, room)
    )
    work = owner.new_empty(count, slots, dtype=torch.int32), fields.new_empty(count, 7, n)
    strides = [int(by_noise > 0), int(len(room) > 1), *strides]
    numbers = *strides, float(rows), *stopping[:3], int(stopping.limit)
    sizes = _set_sizes(n, slots) | {"FINAL": final}
    _launch(anneal_set, count, *given, *out[:-1], *work, *numbers, *schedule, **sizes, **kind)
    return out


@custom_op
def triton_set_slopes(
    noise_var: Tensor,
    prior: list[Tensor],
    family: int,
    gram: Tensor,
    per_power: Tensor,
    point: SetPoint,
    slots: int,
) -> list[Tensor]:
    """What `set_adjoint` returns."""
    count, n = point.cavity.shape
    fields, strides, kind = _stacked(noise_var, prior, family)
    at = (x.expand(count, n).contiguous() for x in (*point[:3], point.slope.float()))
    out = [noise_var.new_empty(count, n) for _ in range(2)]
    work = fields.new_empty(count, slots, dtype=torch.int32), fields.new_empty(count, 5, n)
    given = noise_var, fields, gram.contiguous(), per_power.contiguous(), *at
    rest = point.at_fixed_point.contiguous(), *out, *work, *strides, *adjoints.LIMITS[:3]
    sizes = _set_sizes(n, slots)
    _launch(anneal_set_back, count, *given, *rest, **sizes, **kind)
    return out

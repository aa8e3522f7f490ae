"""A task and its prepared F, as the C++ kernels read them. Fields have the names used there."""

from typing import Any, NamedTuple

from torch import Tensor

from ...factors.composite import slab_of
from ...prepared import Prepared
from ...problem import FINE_SPAN, FLAT_CAVITY, SITE_CAP, WIDE_SPAN, Task
from ...support.certificate import precision_of
from .. import FAMILIES, fields_of
from .factors import pack, padded_columns

# A signal makes about so many products with F, by which the count of threads is chosen.
PRODUCTS = 10
# The bytes in one row of a packed panel.
LINE = 64


class Signals(NamedTuple):
    """With the prior, this is `Problem` in C++. The kernels work on w / sqrt(profile)."""

    y: Tensor
    noise_var: Tensor
    owner: Tensor
    power: Tensor
    scales: Tensor
    profile: Tensor
    measurements: Tensor | None  # if not M
    leftover: Tensor | None  # if not zero
    log_jacobian: Tensor | None  # likewise


class Kind(NamedTuple):
    """The family of the slab, and the precision of the data and of the kernel."""

    family: float
    rounding: float
    precision: float
    single: float


class Factors(NamedTuple):
    """The factors of `Whitening`, packed for products in both directions."""

    forward: Tensor
    backward: Tensor
    basis_columns: Tensor
    transform: Tensor
    gain: Tensor


def whitened_signals(prepared: Prepared, task: Task) -> Signals:
    """The signals as the kernels that work on the factors of F read them."""
    white = prepared.whitening
    log_jacobian = task.per_signal(white.log_jacobian)
    if task.row_weights is not None:
        log_jacobian = log_jacobian + task.log_jacobian()
    leftover = prepared.leftover(task) if task.is_noisy and not task.is_lifted else None
    return _signals(prepared, task, white.scales, white.profile, leftover, log_jacobian)


def plain_signals(prepared: Prepared, task: Task) -> Signals:
    """The signals as the kernels that work on the normalised columns of F read them."""
    log_jacobian = None if task.row_weights is None else task.log_jacobian()
    return _signals(prepared, task, prepared.per_power, prepared.per_power, None, log_jacobian)


def _signals(
    prepared: Prepared, task: Task, scales: Tensor, profile: Tensor, *terms: Tensor | None
) -> Signals:
    count = None if task.mask is None else task.count
    noise_var, owner = task.noise_std.square(), task.owner[:, None]
    return Signals(task.y, noise_var, owner, prepared.power, scales, profile, count, *terms)


def prior_and_kind(task: Task, single: bool) -> tuple[list[Tensor], Kind]:
    """The two arguments that follow the signals."""
    slab = slab_of(task.prior)
    kind = Kind(FAMILIES.index(type(slab)), task.rounding, precision_of(task), single)
    return fields_of(slab), kind


def problem_of(signals: Signals, prior: list[Tensor], kind: Kind) -> dict[str, Any]:
    """Inside an operator: what `Problem` reads, and the limits of a variance."""
    (count, m), (matrices, n) = signals.y.shape, signals.power.shape
    arguments = {"signals": count, "matrices": matrices, "m": m, "n": n, "logits": prior[0]}
    arguments |= {
        "fine_span": FINE_SPAN,
        "wide_span": WIDE_SPAN,
        "cap": SITE_CAP,
        "flat": FLAT_CAVITY,
    }
    arguments |= {"measurements": m, "leftover": 0, "log_jacobian": 0}
    for number, x in enumerate(prior[1:]):
        component, field = divmod(number, 3)
        arguments[f"{('weight', 'loc', 'scale')[field]}{component}"] = x
    return arguments | named(signals, kind)


def named(*groups: Any) -> dict[str, Any]:
    """The fields of these named tuples that are not None."""
    return {name: x for group in groups for name, x in group._asdict().items() if x is not None}


def work_of(problem: dict[str, Any]) -> int:
    """About the count of multiplications that a kernel makes."""
    return int(PRODUCTS * problem["signals"] * problem["m"] * problem["n"])


def factors_of(prepared: Prepared, single: bool) -> Factors:
    """The factors of F in the kernels' layout. `Prepared.derived` keeps them."""
    white = prepared.whitening
    (forward,), (backward,) = (pack(white.basis, white.profile, x, single) for x in (True, False))
    panels = forward.view(len(forward), -1, white.basis.shape[-1], LINE // forward.itemsize)
    transform = transform_of(prepared, transposed=True, single=False)
    return Factors(forward, backward, panels.transpose(1, 2).flatten(1), transform, white.gain)


def transform_of(prepared: Prepared, transposed: bool, single: bool) -> Tensor:
    """The packed transform of the rows."""
    transform = prepared.whitening.transform
    return pack(transform, transform.new_ones(1, 1), transposed, single)[0]


def columns_of(prepared: Prepared) -> Tensor:
    """The columns of F in the kernels' layout. `Prepared.derived` keeps them."""
    return padded_columns(prepared.F)

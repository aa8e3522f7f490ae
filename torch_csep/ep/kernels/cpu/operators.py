"""The operators that run the solvers and their adjoints in C++."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...annealing import RANGE, Schedule
from ...factors.composite import ROOM
from ...factors.learner import RAREST
from ...gaussian import Form
from ...linalg.native import call, custom_op
from ...loop.em import DRIFT
from ...result import Result
from ...support import certificate
from .. import adjoints
from .arguments import Factors, Kind, Signals, named, problem_of, work_of

# A record of the trace holds a sweep's number, its signal, and these.
TRACED = "residual", "free_energy", "logit", "growth", "noise_var"


class Start(NamedTuple):
    """Those fields of a `Result` that a kernel begins with. All are None for a cold start."""

    iterations: Tensor | None = None
    residual: Tensor | None = None
    cavity: Tensor | None = None
    cavity_var: Tensor | None = None
    site: Tensor | None = None  # for held sweeps
    site_var: Tensor | None = None


class Stopping(NamedTuple):
    """What `StepArguments` reads in C++. If `narrow`, the means and variances are in float32."""

    noise_share: float
    tightest: float
    loosest: float
    limit: float
    final: float
    evidence: float
    traced: float
    narrow: float


class Sweeping(NamedTuple):
    """What `SweepArguments` reads in C++, and the options of single kernels."""

    first_step: float
    largest_step: float
    patience: float
    resting: float
    least_tol: float
    single_tol: float
    most_sweeps: float
    floor: float
    may_round: float
    hold: float
    redistribution: float


class Learning(NamedTuple):
    """What `Learner` reads in C++."""

    learn_rho: float = 0
    learn_scale: float = 0
    learn_noise: float = 0
    learn_shared: float = 0
    parsimony: float = 0


class Checks(NamedTuple):
    """What judges a tied answer: the verdict on F, or without noise the certificate."""

    doubted: Tensor | None = None
    least_nonzeros: Tensor | None = None
    columns: Tensor | None = None
    probes: Tensor | None = None


class Edges(NamedTuple):
    """What `Censoring` reads in C++. All are None without a likelihood."""

    edge: Tensor | None = None
    side: Tensor | None = None
    z_noise_var: Tensor | None = None
    z_mask: Tensor | None = None
    z_unit: Tensor | None = None
    transform_forth: Tensor | None = None
    transform_back: Tensor | None = None


def _blank(
    y: Tensor, start: Start, stopping: Stopping, width: int, var_width: int
) -> dict[str, Tensor]:
    dtype = torch.float32 if stopping.narrow else torch.float64
    given = named(start)
    var_width = max([var_width, *(x.shape[-1] for name, x in given.items() if "var" in name)])
    out = Result.blank(y, width, dtype, var_width).tensors()
    for name, x in given.items():
        out[name].copy_(x)
    return out


def _solved(kernel: str, arguments: dict[str, Any], out: dict[str, Tensor]) -> list[Tensor]:
    """The tensors of a `Result`, the trace, and the learned logit, growth and noise if any."""
    learned = {}
    if "parsimony" in arguments:
        learned = {f"new_{x}": torch.ones_like(out["misfit"]) for x in TRACED[2:]}
    arguments = out | arguments | learned | {"rarest": RAREST, "drift": DRIFT}
    trace = call(kernel, arguments["single"], work_of(arguments), arguments)
    return [*out.values(), out["misfit"].new_tensor(trace.tolist()), *learned.values()]


def _sweeps(factors: Factors, learning: Learning, *groups: Any) -> dict[str, Any]:
    learned = named(learning) if any(learning) else {}
    return named(factors, *groups) | learned | {"rows": factors.gain.shape[-1]}


@custom_op
def tied_sweeps(
    signals: Signals,
    prior: list[Tensor],
    kind: Kind,
    start: Start,
    stopping: Stopping,
    sweeping: Sweeping,
    learning: Learning,
    factors: Factors,
    checks: Checks,
    edges: Edges,
    discrete: bool,
) -> list[Tensor]:
    """Without noise it tries the certificate at once, and leaves only hard proofs to torch."""
    arguments = problem_of(signals, prior, kind)
    arguments |= _sweeps(factors, learning, stopping, sweeping, checks, edges)
    m, n = arguments["m"], arguments["n"]
    if checks.probes is not None:
        limits = ("LIKELY", "ROUNDINGS", "ROUNDS", "POINT_CAVITY", "NEAR_SPAN", "FAINT")
        arguments |= {x.lower(): getattr(certificate, x) for x in limits} | {"discrete": discrete}
    if edges.edge is None:
        return _solved(
            "tied", arguments, _blank(signals.y, start, stopping, n, signals.profile.shape[-1])
        )
    out = _blank(signals.y, start, stopping, n + m, n + m)
    arguments |= {"room": ROOM, "fine_span": torch.inf, "wide_span": torch.inf}
    arguments |= {f"z_{name}": x[:, n:] for name, x in out.items()}
    return _solved("tied", arguments | {name: x[:, :n] for name, x in out.items()}, out)


@custom_op
def full_sweeps(
    signals: Signals,
    prior: list[Tensor],
    kind: Kind,
    start: Start,
    stopping: Stopping,
    sweeping: Sweeping,
    learning: Learning,
    factors: Factors,
    basis: Tensor,
) -> list[Tensor]:
    """Full or held sweeps, one signal at a time."""
    arguments = problem_of(signals, prior, kind) | _sweeps(factors, learning, stopping, sweeping)
    arguments["basis"], n = basis.contiguous().flatten(1), arguments["n"]
    return _solved("full", arguments, _blank(signals.y, start, stopping, n, n))


@custom_op
def annealed_set(
    signals: Signals,
    prior: list[Tensor],
    kind: Kind,
    start: Start,
    stopping: Stopping,
    schedule: Schedule,
    gram: Tensor,
    overlap: Tensor,
    room: Tensor,
) -> list[Tensor]:
    """`overlap` is y F, and `gram` is that of `Prepared`. The misfit is left at zero."""
    arguments = problem_of(signals, prior, kind) | named(stopping, schedule)
    arguments |= {"gram": gram.flatten(1), "overlap": overlap, "room": room}
    arguments |= {"floor": Form.floor, "single_range": RANGE[gram.dtype]}
    n = arguments["n"]
    return _solved("moving_set", arguments, _blank(signals.y, start, stopping, n, n))


@custom_op
def tied_slopes(
    signals: Signals,
    prior: list[Tensor],
    kind: Kind,
    factors: Factors,
    point: adjoints.TiedPoint,
    with_F: bool,
) -> list[Tensor]:
    """The fields of `TiedSlopes`."""
    arguments = problem_of(signals, prior, kind) | named(factors, point)
    rule, rows, n = adjoints.RULE, factors.gain.shape[-1], arguments["n"]
    sizes = zip(adjoints.TiedSlopes._fields, adjoints.tied_sizes(rows, n, with_F), strict=False)
    out = {
        name: point.cavity.new_empty(
            len(signals.y), size, dtype=torch.float64 if size == 1 else None
        )
        for name, size in sizes
    }
    arguments |= {"first_step": rule.first, "largest_step": rule.largest, "patience": rule.patience}
    arguments |= {"resting": 0, "steps": adjoints.STEPS, "diverged": adjoints.DIVERGED}
    arguments |= {"rows": rows, "may_round": point.cavity.dtype == torch.float32}
    call("tied_adjoint", True, work_of(arguments), arguments | out)
    return list(out.values())


@custom_op
def set_slopes(
    signals: Signals, prior: list[Tensor], kind: Kind, columns: Tensor, point: adjoints.SetPoint
) -> list[Tensor]:
    """What `set_adjoint` in gradients/covariance.py returns."""
    arguments = problem_of(signals, prior, kind) | named(point, adjoints.LIMITS)
    out = {name: signals.y.new_empty(point.cavity.shape) for name in ("of_mean", "skews")}
    arguments |= {"columns": columns, "floor": Form.floor}
    call("set_adjoint", False, work_of(arguments), arguments | out)
    return list(out.values())

"""The solvers and their adjoints in C++: which problems they know, and what they are told."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...annealing import room_of
from ...factors.composite import Lifted, slab_of
from ...factors.measurements import Interval, Unchanged
from ...factors.slabs import GaussianSlab
from ...gaussian import COARSE_TOL, Form
from ...gaussian.full import LEAST_NULLITY, CovarianceForm
from ...gaussian.lifted import TiedLiftedForm
from ...gaussian.tied import TiedForm
from ...linalg.batch import take
from ...linalg.numerics import probes
from ...prepared import Prepared
from ...problem import Task
from ...result import Result
from ...stage import Context, Stage
from ...support import certificate
from ..adjoints import SetPoint, TiedPoint, TiedSlopes
from . import operators
from .arguments import (
    columns_of,
    factors_of,
    plain_signals,
    prior_and_kind,
    transform_of,
    whitened_signals,
)
from .operators import TRACED, Checks, Edges, Learning, Start, Stopping, Sweeping

# Beyond so many whitened rows, LAPACK's factorisations are the faster ones for full sweeps.
MOST_ROWS = 128


def tied(
    prepared: Prepared,
    task: Task,
    start: Result | None,
    stage: Stage,
    context: Context,
    single: bool,
) -> Result | None:
    """Tied sweeps: plain, with EM, or under a likelihood that has one edge for each measurement."""
    learner, edges = context.learner, Edges()
    if learner is not None:
        across_matrices = learner.shared and not task.is_uniform
        if task.is_lifted or across_matrices or not (task.is_noisy and _can_learn(task, context)):
            return None
    if not prepared.all_seen:
        return None
    signals, form = whitened_signals(prepared, task), TiedForm
    if isinstance(task.prior, Lifted):
        if (edges := _edges(prepared, task.prior, single)).edge is None:
            return None
        signals = signals._replace(noise_var=task.prior.noise_var.amin(-1, keepdim=True))
        form = TiedLiftedForm  # type: ignore[assignment]
    sweeping = _sweeping(task, stage, context, form)
    if task.is_lifted and task.is_gaussian:
        sweeping = sweeping._replace(single_tol=CovarianceForm.single_tol)
    if single and sweeping.single_tol == math.inf:
        return None

    checks, discrete = Checks(), False
    context.ran("tied, compiled")
    if not task.is_noisy:
        directions = probes(task.y, certificate.SPAN_PROBES, task.size[0])
        checks = Checks(columns=prepared.derived(columns_of), probes=directions)
        discrete = certificate.is_discrete(task)
        context.ran("certificate, compiled")
    elif stage.doubts and (verdict := prepared.verdict).least_nonzeros is not None:
        checks = Checks(verdict.doubted, verdict.least_nonzeros)
    given = *prior_and_kind(task, single), _start(start), _stopping(stage, context), sweeping
    own = _learning(context), prepared.derived(factors_of, single), checks, edges, discrete
    return _result(operators.tied_sweeps(signals, *given, *own), task, "tied", context)


def full(
    prepared: Prepared, task: Task, start: Result, stage: Stage, context: Context, single: bool
) -> Result | None:
    """Full and held sweeps."""
    learner, holds = context.learner, stage.solver == "held"
    if task.is_lifted or context.settings.method == "tied" or min(task.size) > MOST_ROWS:
        return None
    shares_values = learner is not None and learner.shared and len(task.y) > 1
    if shares_values or not (_can_learn(task, context) and prepared.all_seen):
        return None
    if single and (holds or not context.settings.cheapest):
        return None
    white = prepared.whitening
    sweeping = _sweeping(task, stage, context, CovarianceForm)
    if task.size[1] - white.gain.shape[-1] >= LEAST_NULLITY:
        sweeping = sweeping._replace(redistribution=stage.redistribution)
    context.ran(f"{stage.solver}, compiled")
    given = *prior_and_kind(task, single), _start(start, holds), _stopping(stage, context), sweeping
    own = _learning(context), prepared.derived(factors_of, single), white.basis
    found = operators.full_sweeps(whitened_signals(prepared, task), *given, *own)
    return _result(found, task, stage.solver, context)


def moving_set(
    prepared: Prepared,
    task: Task,
    start: Result | None,
    stage: Stage,
    context: Context,
    single: bool,
) -> Result | None:
    """Annealed EP on all columns."""
    if single and not task.is_single:
        return None
    context.ran("set, compiled")
    begun = Start(None if start is None else start.iterations)
    given = *prior_and_kind(task, single), begun, _stopping(stage, context)
    gram = prepared.gram(torch.float32 if single else torch.float64)
    own = stage.schedule(context), gram, task.as_map().adjoint_times(task.y)
    found = operators.annealed_set(plain_signals(prepared, task), *given, *own, room_of(task))
    return _result(found, task, "full", context)


def tied_adjoint(prepared: Prepared, task: Task, point: TiedPoint, with_F: bool) -> TiedSlopes:
    """As `tied_adjoint` in gradients/tied.py."""
    given = whitened_signals(prepared, task), *prior_and_kind(task, True)
    return TiedSlopes(
        *operators.tied_slopes(*given, prepared.derived(factors_of, True), point, with_F)
    )


def set_adjoint(prepared: Prepared, task: Task, point: SetPoint, slots: int) -> list[Tensor]:
    """As `set_adjoint` in gradients/covariance.py. It has room for any set."""
    # The task is not weighted, so its noise may differ by row. The kernel reads that of `point`.
    signals = plain_signals(prepared, replace(task, noise_std=task.noise_std[:, :1]))
    given = signals, *prior_and_kind(task, False)
    return operators.set_slopes(*given, prepared.derived(columns_of), point)


def _start(start: Result | None, holds: bool = False) -> Start:
    if start is None:
        return Start()
    if not start.residual.isfinite().any():
        return Start(start.iterations)
    cavity, sites = start.answer.cavity, (start.sites.mean, start.sites.var) if holds else ()
    return Start(start.iterations, start.residual, cavity.mean, cavity.var, *sites)


def _stopping(stage: Stage, context: Context) -> Stopping:
    tolerance, settings = context.tolerance, context.settings
    limits = tolerance.noise_share, tolerance.tightest, tolerance.loosest, stage.limit(settings)
    wanted = settings.evidence, context.tracer is not None, context.dtype == torch.float32
    return Stopping(*limits, stage.final, *wanted)


def _sweeping(task: Task, stage: Stage, context: Context, form: type[Form]) -> Sweeping:
    rule = stage.rule(task, context, form)
    steps = rule.first, rule.largest, rule.patience, rule.resting
    limits = stage.tol, form.single_tol, stage.most_sweeps, form.floor
    # Four digits will do in a product if the sweeps stop early, and the data are no finer.
    stops_early = stage.tol > COARSE_TOL or (stage.final and rule.resting > 0)
    may_round = stops_early and (task.is_single or not task.is_noisy)
    return Sweeping(*steps, *limits, may_round, stage.solver == "held", 0)


def _can_learn(task: Task, context: Context) -> bool:
    """Whether no more is learned than one rho, one scale and one noise level."""
    learner = context.learner
    return learner is None or (learner.groups is None and isinstance(task.prior, GaussianSlab))


def _learning(context: Context) -> Learning:
    x = context.learner
    return Learning() if x is None else Learning(x.rho, x.scale, x.noise, x.shared, x.parsimony)


def _edges(prepared: Prepared, lifted: Lifted, single: bool) -> Edges:
    """Each measurement's edge and its side of it, or nothing for another kind of likelihood."""
    if isinstance(lifted.likelihood, Unchanged):
        edge, side = lifted.y, lifted.y.new_zeros(1, 1)
    elif isinstance(lifted.likelihood, Interval):
        low, high = lifted.likelihood.low, lifted.likelihood.high
        if not ((low == high) | (low.isinf() ^ high.isinf())).all():
            return Edges()
        edge, side = low.where(low.isfinite(), high), high.isinf().long() - low.isinf().long()
    else:
        return Edges()
    transforms = (prepared.derived(transform_of, x, single) for x in (True, False))
    return Edges(edge, side, lifted.noise_var, lifted.mask, lifted.unit()[:, -1:], *transforms)


def _result(found: list[Tensor], task: Task, phase: str, context: Context) -> Result:
    """The `Result` in an operator's outputs. Its trace is reported on the way."""
    learner = context.learner
    learned = len(TRACED[2:]) if learner is not None and learner.free_values else 0
    *fields, trace = found[: len(found) - learned]
    if context.tracer is not None and len(trace):
        _report(trace.view(-1, 2 + len(TRACED)), task, phase, context)
    if learner is None or not learned:
        return Result.of(fields)
    slab, (logit, growth, noise_var) = slab_of(task.prior), found[-learned:]
    slab = replace(slab, logits=logit) if learner.rho else slab
    return replace(Result.of(fields), values=(slab.rescaled(growth.sqrt()), noise_var))


def _report(records: Tensor, task: Task, phase: str, context: Context) -> None:
    """Report the sweeps in order."""
    assert context.tracer is not None and task.numbers is not None
    records = records[records[:, 1].argsort()]
    records = records[records[:, 0].argsort(stable=True)]
    unit = slab_of(task.prior).unit()
    counts = records[:, 0].unique_consecutive(return_counts=True)[1].tolist()
    for sweep, going in zip(records.split(counts), [*counts[1:], 0], strict=True):
        _, signals, residual, energy, logit, growth, noise_var = sweep.split(1, -1)
        signals, shown = signals[:, 0].long(), {}
        if context.learner is not None:
            shown = context.learner.shown(logit, take(unit, signals) * growth.sqrt(), noise_var)
        figures = shown | {"free_energy": energy}
        context.tracer.report(phase, task.numbers[signals], figures, residual, going)

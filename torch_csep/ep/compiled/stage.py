"""Hand one stage to its kernel, and report its sweeps."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..factors.composite import innermost
from ..gaussian.choice import Forms
from ..linalg.batch import take
from ..linalg.native import call, views_of
from ..loop.block import Context
from ..loop.plans import Stage
from ..loop.stopping import tolerance_rule
from ..loop.trace import Tracer
from ..state import Task
from .problem import Workspace


def run_stage(
    forms: Forms,
    context: Context,
    stage: Stage,
    who: Tensor | bool,
    workspace: Workspace,
    arguments_for: Callable[[torch.dtype], dict[str, Any]],
) -> None:
    """In single precision, and then in double for the signals that need it."""
    task, settings = forms.task, context.settings
    share, tightest, loosest = tolerance_rule(task, settings)
    damping = max(settings.damping, stage.damping)
    options = {
        "who": who,
        "near": stage.near,
        "least_power": stage.least_power,
        "restart": stage.restart,
        "least_tol": stage.least_tol,
        "single": stage.single,
        "slack": stage.slack,
        "noise_share": share,
        "tightest": tightest,
        "loosest": loosest,
        "damping": damping,
        "patience": stage.patience / (1 - damping),
        "residual_progress": stage.progress[0],
        "variance_progress": stage.progress[1],
        "limit": int(stage.share * settings.max_iter),
        "most": stage.most,
        "keep_best": stage.keep_best,
        "final": stage.status is not None,
        "evidence": settings.evidence,
        "traced": context.tracer is not None,
    }
    for dtype in (torch.float32, torch.float64)[stage.single > 1 :]:
        kernel, arguments = f"{stage.form}{8 * dtype.itemsize}", options | arguments_for(dtype)
        workspace.calls.append((kernel, arguments))
        work = 10 * workspace.open * task.size[0] * task.size[1]
        result = call(kernel, work, views_of(arguments | workspace.arrays))
        (taken, passed, left), trace = result[-3:], result[:-3]
        workspace.open = int(left)
        for name in (stage.form, "certificate")[: bool(taken) * (1 + stage.certify)]:
            context.ran(f"{name}, compiled")
        if context.tracer is not None and len(trace):
            records = torch.frombuffer(trace, dtype=torch.float64).view(-1, 7)
            phase = "tied" if stage.form == "tied" else "full"
            _report(context.tracer, phase, records, task, arguments)
        if not passed:
            return


def _report(tracer: Tracer, phase: str, records: Tensor, task: Task, given: dict[str, Any]) -> None:
    """Report the sweeps in order. A record is a sweep's number, its signal, and its figures."""
    records, unit = records[records[:, 1].argsort()], innermost(task.prior).unit()
    records = records[records[:, 0].argsort(stable=True)]
    counts = records[:, 0].unique_consecutive(return_counts=True)[1].tolist()
    for sweep, going in zip(records.split(counts), [*counts[1:], 0], strict=True):
        _, signals, residual, energy, logit, growth, noise_var = sweep.split(1, -1)
        signals = signals[:, 0].long()
        values = {
            "rho": logit.sigmoid(),
            "scale": take(unit, signals) * growth.sqrt(),
            "noise_std": noise_var.sqrt(),
        }
        shown = {k: x for k, x in values.items() if f"learn_{k.removesuffix('_std')}" in given}
        tracer.report(phase, signals, shown | {"free_energy": energy}, residual, going)

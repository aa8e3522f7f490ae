"""A stage of tied sweeps in C++, with its certificate."""

from typing import Any

import torch
from torch import Tensor

from ..factors.composite import innermost
from ..gaussian.choice import Forms
from ..gaussian.tied import TiedForm
from ..gaussian.whitening import Whitening
from ..linalg.native import call, pack, padded, views_of
from ..linalg.numerics import probes
from ..loop.block import Context
from ..loop.plans import Stage
from ..loop.stopping import tolerance_rule
from ..loop.trace import Tracer
from ..state import FLAT_CAVITY, SITE_CAP, Task
from ..support import certificate
from .problem import Workspace, arguments_of, once


def sweep_tied(
    forms: Forms,
    context: Context,
    stage: Stage,
    who: Tensor | bool,
    workspace: Workspace,
    extra: dict[str, Any] | None = None,
) -> None:
    """Run the stage in single precision, and then in double for the signals that need it."""
    task, settings = forms.task, context.settings
    share, tightest, loosest = tolerance_rule(task, settings)
    damping = max(settings.damping, stage.damping)
    options = {
        "who": who,
        "near": stage.near,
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
        "floor": TiedForm.floor,
        "cap": SITE_CAP,
        "flat": FLAT_CAVITY,
    }
    for dtype in (torch.float32, torch.float64)[stage.single > 1 :]:
        white = forms.whitening(dtype)
        arguments = arguments_of(forms, white) | _matrices(white, dtype) | options | (extra or {})
        if stage.certify:
            arguments |= _certificate(forms, white)
        work = 10 * workspace.open * task.size[0] * task.size[1]
        workspace.calls.append((kernel := f"tied{8 * dtype.itemsize}", arguments))
        *trace, taken, passed, left = call(kernel, work, views_of(arguments | workspace.arrays))
        workspace.open = int(left)
        if taken:
            context.ran("tied, compiled")
        if taken and stage.certify:
            context.ran("certificate, compiled")
        if context.tracer is not None and trace:
            _report(context.tracer, task.y.new_tensor(trace).view(-1, 7), task, extra or {})
        if not passed:
            return


def packed_basis(white: Whitening, dtype: torch.dtype) -> dict[str, Any]:
    """The orthonormal basis, for products in both directions."""

    def prepare() -> dict[str, Any]:
        return {
            "forward": pack(white.basis, dtype, white.profile, transposed=True),
            "backward": pack(white.basis, dtype, white.profile),
        }

    return once(white, dtype, prepare)


def _matrices(white: Whitening, dtype: torch.dtype) -> dict[str, Any]:
    def rows() -> dict[str, Any]:
        transform = pack(white.transform, torch.float64, transposed=True)
        return {"transform": transform, "gain": white.gain, "rows": white.gain.shape[-1]}

    return packed_basis(white, dtype) | once(white, "rows", rows)


def _certificate(forms: Forms, white: Whitening) -> dict[str, Any]:
    def prepare() -> dict[str, Any]:
        task = forms.task
        assert isinstance(task.F, Tensor)
        return {
            "columns": padded(task.F.mT).contiguous().flatten(1),
            "probes": probes(task.y, certificate.SPAN_PROBES, task.size[0]),
            "discrete": certificate.is_discrete(task),
            "likely": certificate.LIKELY,
            "roundings": certificate.ROUNDINGS,
            "rounds": certificate.ROUNDS,
            "point_cavity": certificate.POINT_CAVITY,
        }

    return once(white, "certificate", prepare)


def _report(tracer: Tracer, records: Tensor, task: Task, learning: dict[str, Any]) -> None:
    """Report the sweeps in order. A record is a sweep's number, its signal, and its figures."""
    records = records[records[:, 1].argsort()]
    records = records[records[:, 0].argsort(stable=True)]
    counts = records[:, 0].unique_consecutive(return_counts=True)[1].tolist()
    for sweep, going in zip(records.split(counts), [*counts[1:], 0], strict=True):
        _, signals, residual, energy, logit, growth, noise_var = sweep.split(1, -1)
        signals = signals[:, 0].long()
        unit = innermost(task.prior).unit()
        values = {
            "rho": logit.sigmoid(),
            "scale": (unit if len(unit) == 1 else unit[signals]) * growth.sqrt(),
            "noise_std": noise_var.sqrt(),
        }
        shown = {k: x for k, x in values.items() if f"learn_{k.removesuffix('_std')}" in learning}
        tracer.report("tied", signals, shown | {"free_energy": energy}, residual, going)

"""Tied sweeps in C++ under a likelihood that only tells on which side of an edge x lies."""

from dataclasses import replace

import torch
from torch import Tensor

from ..factors.composite import ROOM, Lifted
from ..factors.measurements import Interval
from ..gaussian.choice import Forms
from ..gaussian.lifted import TiedLiftedForm
from ..linalg.native import pack
from ..loop.block import Context
from ..loop.plans import Plan
from ..loop.starting import lifted_start
from ..state import Normals, Solution, Task
from .problem import Workspace, covers, once
from .tied import sweep_tied


def is_censored(task: Task) -> bool:
    """Whether the kernels know the prior, and no measurement lies between two different edges."""
    lifted = task.prior
    if not (isinstance(lifted, Lifted) and isinstance(lifted.likelihood, Interval)):
        return False
    low, high = lifted.likelihood.low, lifted.likelihood.high
    simple = covers(replace(task, prior=lifted.prior))
    return simple and bool(((low == high) | (low.isinf() ^ high.isinf())).all())


def sweep_censored(
    forms: Forms,
    context: Context,
    plans: list[tuple[Tensor | bool, Plan]],
    start: Normals | None,
    spent: Tensor | None,
) -> Solution:
    """The last sweep of these stages, on all N + M coordinates. Torch must draw the conclusions."""
    task, lifted, white = forms.task, forms.task.prior, forms.whitening()
    assert isinstance(lifted, Lifted) and isinstance(lifted.likelihood, Interval)
    (m, n), low, high = task.size, lifted.likelihood.low, lifted.likelihood.high
    first, workspace = lifted_start(task, start), Workspace(task, torch.float64, spent)
    if start is not None:
        workspace.start_from(start, forms.profile)
    cavity, site, variances = (task.y.new_zeros(len(task.y), size) for size in (m, m, 2))
    arguments = once(
        white, "back", lambda: {"transform_back": pack(white.transform, torch.float64)}
    )
    arguments = arguments | {
        "edge": low.where(low.isfinite(), high),
        "side": high.isinf().long() - low.isinf().long(),
        "z_noise_var": lifted.noise_var,
        "z_mask": lifted.mask,
        "z_unit": lifted.unit()[:, n : n + 1],
        "z_start": torch.cat([first.mean[:, n:], first.var[:, n : n + 1]], -1),
        "z_cavity": cavity,
        "z_site": site,
        "z_variances": variances,
        "room": ROOM,
        "floor": TiedLiftedForm.floor,
        "noise_std": lifted.noise_var.amin(-1, keepdim=True).sqrt(),
        "fine_span": torch.inf,
        "wide_span": torch.inf,
    }
    for who, head in plans:
        for stage in head:
            damping = max(stage.damping, TiedLiftedForm.least_damping)
            stage = replace(stage, damping=damping, keep_best=False, status=None)
            sweep_tied(forms, context, stage, who, workspace, arguments)
    found = workspace.solution(forms.profile)

    def joined(w: Normals, mean: Tensor, var: Tensor) -> Normals:
        return Normals(lifted.join(w.mean, mean), lifted.join(w.var, var))

    cavities = joined(found.answer.cavity, cavity, variances[:, 1:])
    sites = joined(found.sites, site, variances[:, :1])
    return replace(found, answer=replace(found.answer, cavity=cavities), sites=sites)

"""The cavities that a warm start begins with."""

import torch
from torch import Tensor

from ..factors.composite import Lifted
from ..gaussian.choice import Forms
from ..linalg.batch import Stack, unshare
from ..state import FLAT_CAVITY, Normals, Task
from .plans import HANDOVER_TOL
from .sweep import Model


def widened(forms: Forms, cavity: Normals) -> Normals:
    """Earlier cavities, wider by as much as they fail to explain this y."""
    task, m = forms.task, forms.task.count
    model, cavity = Model.of(forms.final, task.prior, forms.noise_var), unshare(cavity, len(task.y))
    guess = task.prior.tilt(cavity.mean, cavity.var.clamp(model.floor, model.flat))
    excess = (forms.direct.misfit(guess.mean) - 2 * m * forms.noise_var).clamp_min(0)
    doubt = (excess / (m * task.column_power())).nan_to_num(0.0, 0.0)
    return Normals(cavity.mean, cavity.var + doubt)


def lifted_start(task: Task, start: Normals | None) -> Normals:
    """Under a likelihood: these cavities of w, or flat ones, and those of z that they predict."""
    lifted = task.prior
    assert isinstance(lifted, Lifted)
    if start is None:
        flat = FLAT_CAVITY * lifted.split(lifted.unit())[0] ** 2
        start = Normals(torch.zeros_like(flat), flat)
    start = unshare(start, len(task.y))
    mean, variance, _ = lifted.prior.tilt(start.mean, start.var)
    F = Stack.of(task.F, task.owner) if isinstance(task.F, Tensor) else task.F
    # The start may come from other measurements, so it is not fully trusted.
    doubt = (lifted.power * (variance + HANDOVER_TOL * mean * mean)).sum(-1, keepdim=True)
    return Normals(lifted.join(start.mean, F.times(mean)), lifted.join(start.var, doubt))

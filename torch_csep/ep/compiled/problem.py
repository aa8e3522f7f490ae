"""A block as the kernels read it."""

from typing import Any

import torch
from torch import Tensor

from ..factors import Prior
from ..factors.composite import slab_of
from ..factors.slabs import GaussianSlab, MixtureSlab, NonNegativeSlab
from ..gaussian.choice import Forms
from ..gaussian.whitening import ColumnNorms
from ..linalg.batch import named_tensors
from ..linalg.native import has_address, is_readable, pack, padded
from ..state import FINE_SPAN, WIDE_SPAN, State, Task
from ..support import gram
from ..support.certificate import precision_of

Arguments = dict[str, Any]

FAMILIES: dict[type, int] = {GaussianSlab: 0, NonNegativeSlab: 1, MixtureSlab: 2}
MOST_COMPONENTS = 8


def covers(task: Task) -> bool:
    """Whether the kernels know this kind of problem."""
    prior = task.prior
    few = not isinstance(prior, MixtureSlab) or len(prior.scale) <= MOST_COMPONENTS
    if not (type(prior) in FAMILIES and few and is_readable(task.F)):
        return False
    return all(map(has_address, named_tensors(task).values()))


def whitened_arguments(forms: Forms, prior: Prior, noise_var: Tensor) -> Arguments:
    """What `Problem` reads in C++, for the kernels that work on the factors of F."""
    white = forms.whitening
    log_jacobian = forms.per_signal(white.log_jacobian)
    if forms.task.row_weights is not None:
        log_jacobian = log_jacobian + forms.task.log_jacobian()
    own = {"profile": white.profile, "log_jacobian": log_jacobian, "leftover": forms.leftover}
    return problem_arguments(forms.task, white, prior, noise_var) | own


def problem_arguments(task: Task, norms: ColumnNorms, prior: Prior, noise_var: Tensor) -> Arguments:
    """The same for the kernels that work on F itself, with columns of a norm of about one."""
    slab = slab_of(prior)
    arguments = {
        "signals": len(task.y),
        "matrices": len(task.matrix),
        "m": task.size[0],
        "n": task.size[1],
        "owner": task.owner[:, None],
        "y": task.y,
        "noise_var": noise_var,
        "measurements": task.size[0] if task.mask is None else task.count,
        "leftover": 0,
        "log_jacobian": 0 if task.row_weights is None else task.log_jacobian(),
        "profile": norms.scales,
        "scales": norms.scales,
        "power": norms.power,
        "rounding": task.rounding,
        "precision": precision_of(task),
        "fine_span": FINE_SPAN,
        "wide_span": WIDE_SPAN,
        "family": FAMILIES[type(slab)],
        "logits": slab.logits,
    }
    fields = vars(slab)
    components = [(1.0, fields["loc"], fields["scale"])]
    if isinstance(slab, MixtureSlab):
        components = list(zip(slab.weights, slab.loc, slab.scale, strict=True))  # type: ignore[arg-type]
    for k, (weight, loc, scale) in enumerate(components):
        arguments |= {f"weight{k}": weight, f"loc{k}": loc, f"scale{k}": scale}
    return arguments


def gram_arguments(forms: Forms, prior: Prior, dtype: torch.dtype) -> Arguments:
    """What `Problem` and `Gram` read in C++."""
    task, norms = forms.task, forms.norms
    packed = norms.once(("F", dtype), lambda: {"F": pack(task.matrix, dtype, norms.scales)})
    own = {"leftover": forms.unexplainable, "gram_elements": gram.MOST_ELEMENTS}
    arguments = problem_arguments(task, norms, prior, forms.noise_var)
    return arguments | own | packed | column_arguments(task, norms)


def column_arguments(task: Task, norms: ColumnNorms) -> Arguments:
    """The columns of F, each in a row."""
    return norms.once(
        "columns", lambda: {"columns": padded(task.matrix.mT).contiguous().flatten(1)}
    )


def state_arguments(state: State) -> Arguments:
    """What `State` reads and writes in C++."""
    answer = state.answer
    return {
        "mean": answer.mean,
        "variance": answer.variance,
        "inclusion": answer.inclusion,
        "free_energy": answer.free_energy,
        "cavity": answer.cavity.mean,
        "cavity_var": answer.cavity.var,
        "site": state.sites.mean,
        "site_var": state.sites.var,
        "residual": state.residual,
        "status": state.status,
        "iterations": state.iterations,
        "source": state.source,
        "misfit": state.misfit,
    }

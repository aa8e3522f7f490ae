"""A block as the kernels read it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..factors import Prior
from ..factors.composite import slab_of
from ..factors.slabs import GaussianSlab, MixtureSlab, NonNegativeSlab
from ..gaussian.choice import Forms
from ..gaussian.system import leftover_of
from ..gaussian.whitening import Whitening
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


def problem_arguments(forms: Forms, white: Whitening, prior: Prior, noise_var: Tensor) -> Arguments:
    """What `Problem` reads in C++."""
    task, slab = forms.task, slab_of(prior)
    log_jacobian = forms.per_signal(white.log_jacobian)
    if task.row_weights is not None:
        log_jacobian = log_jacobian + task.log_jacobian()
    arguments = {
        "signals": len(task.y),
        "matrices": len(task.matrix),
        "m": task.size[0],
        "n": task.size[1],
        "owner": task.owner[:, None],
        "y": task.y,
        "noise_var": noise_var,
        "measurements": task.size[0] if task.mask is None else task.count,
        "leftover": 0.0 if forms.noiseless or white.full_rank else leftover_of(task, white),
        "log_jacobian": log_jacobian,
        "profile": white.profile,
        "scales": white.scales,
        "power": white.power,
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
    """What `Problem` and `Gram` read in C++. These scale the columns to a norm of about one."""
    task, white = forms.task, forms.whitening()
    packed = once(white, ("F", dtype), lambda: {"F": pack(task.matrix, dtype, white.scales)})
    own = {"profile": white.scales, "log_jacobian": task.log_jacobian()}
    arguments = problem_arguments(forms, white, prior, forms.noise_var) | own | packed
    return arguments | column_arguments(task, white) | {"gram_elements": gram.MOST_ELEMENTS}


def column_arguments(task: Task, white: Whitening) -> Arguments:
    """The columns of F, each in a row."""
    return once(
        white, "columns", lambda: {"columns": padded(task.matrix.mT).contiguous().flatten(1)}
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


def once(white: Whitening, key: object, prepare: Callable[[], Arguments]) -> Arguments:
    """Arguments that depend only on F, kept with its factorisation."""
    if key not in white.prepared:
        white.prepared[key] = prepare()
    return white.prepared[key]

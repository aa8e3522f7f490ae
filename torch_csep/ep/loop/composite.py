"""The schedule under a likelihood or a shared support, where no support can be put to the test."""

import torch
from torch import Tensor

from ..factors.composite import Lifted
from ..linalg.batch import Stack, over_runs, unshare
from ..state import FLAT_CAVITY, Normals
from .block import Block
from .tuning import HANDOVER_TOL, HEAVY_DAMPING


def begin(block: Block, start: Normals | None) -> None:
    """Begin at these cavities of w. Those of z are then what w predicts."""
    task, lifted = block.task, block.task.prior
    if not isinstance(lifted, Lifted):
        if start is not None:
            block.warm_start(start)
        return
    if start is None:
        flat = FLAT_CAVITY * lifted.split(lifted.unit())[0] ** 2
        start = Normals(torch.zeros_like(flat), flat)
    start = unshare(start, len(task.y))
    mean, variance, _ = lifted.prior.tilt(start.mean, start.var)
    F = Stack.of(task.F, task.owner) if isinstance(task.F, Tensor) else task.F
    # The start may come from other measurements, so it is not fully trusted.
    doubt = (lifted.power * (variance + HANDOVER_TOL * mean * mean)).sum(-1, keepdim=True)
    block.begin_at(Normals(lifted.join(start.mean, F.times(mean)), lifted.join(start.var, doubt)))


def sweep(block: Block, tol: Tensor | float, most: int) -> None:
    """Tied sweeps, then full ones where they are asked for or needed, each with a second try."""
    method, everybody = block.settings.method, block.open
    if method == "tied":
        enough = everybody
    elif block.thrifty:
        enough = everybody & ~over_runs(torch.amax, block.forms.coherent, block.task.channels)
    else:
        enough = ~everybody
    block.sweep_tied(enough, tol, most=most)
    block.restart((retry := enough & block.open & ~block.met(tol)) & ~block.met(1.0))
    block.sweep_tied(retry, tol, least_damping=HEAVY_DAMPING, most=most)
    if method == "tied":
        return
    if method == "auto":
        block.sweep_tied(~enough, HANDOVER_TOL, share=0.5, most=most)
    rest = block.open & ~(enough & block.met(tol))
    block.restart(rest & ~block.met(10 * HANDOVER_TOL) & (block.state.phase > 0))
    block.sweep_full(rest, tol, most=most)
    block.sweep_full(rest & ~block.met(tol), tol, least_damping=HEAVY_DAMPING, most=most)

"""The schedule of each method, as docs/method.md describes it, and the engine's `solve`."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..linalg.batch import assemble, choose, indices, take
from ..linalg.linear_map import LinearMap
from ..linalg.numerics import squared_norm
from ..state import Normals, Solution, Status, Task
from . import composite
from .block import Block, Context
from .message_passing import is_worth_trying
from .stopping import is_unresolved
from .sweep import LinearisedSweep
from .tuning import COARSE_TOL, HANDOVER_TOL, HEAVY_DAMPING, RETRY_DAMPING, precisions

# Without noise, this mostly reveals the support.
REVEALING_TOL = 3e-3
# By default, a signal that takes more tied sweeps than this stops at so many times its tolerance.
PROMPT, SLOW_TOL = 18, 3.0
# The cheap route makes full sweeps only while they make quick progress.
BRIEFLY: dict[str, Any] = {"least_damping": RETRY_DAMPING, "patience": 2, "progress": (0.5, 0.9)}
# Many similar columns can overshoot together at first. A signal that is still this far off goes on.
OVERSHOT, GENTLY = 0.3, BRIEFLY | {"least_damping": HEAVY_DAMPING, "patience": 3}
# Near a fixed point, eight cheap sweeps cost about one factorisation. Further off, they run away.
POLISHING = LinearisedSweep(count=8, least_damping=0.3, below=0.1, patience=4)
# Without noise the work lies in the search. Two are safe anywhere, and find more supports.
SEARCHING = LinearisedSweep(count=2, least_damping=0.5, below=math.inf, patience=3)


class Contradiction(ValueError):
    """No w reproduces a noiseless y. The argument is the index of the signal."""


def solve(task: Task, context: Context, start: Normals | None, spent: Tensor | None) -> Solution:
    """Solve all signals, a block at a time, from the cavities `start` and `spent` sweeps."""
    parts = []
    for signals in task.blocks():
        block = Block(task.part(signals), context)
        if spent is not None:
            block.iterations = spent[signals]
        if not task.is_plain:
            composite.begin(block, take(start, signals))
        elif start is not None:
            block.warm_start(take(start, signals))
        elif is_worth_trying(block.forms):
            _try_without_factorising(block)
            if (block.status == Status.EXACT).all():
                parts.append((signals, block.conclude()))
                continue
        if block.forms.noiseless and len(wrong := _contradicted(block)):
            raise Contradiction(int(signals[wrong[0]]))
        schedule = _noiseless if block.forms.noiseless else _noisy
        schedule = schedule if task.is_plain else _composite
        parts.append((signals, schedule(block, warm=start is not None)))
    if len(parts) == 1:
        return parts[0][1]
    return assemble(parts) if parts else Solution.empty(task)


def _try_without_factorising(block: Block) -> None:
    """Message passing, of which only what the certificate proves is kept."""
    block.pass_messages(share=0.25)
    # Were the rank below M, a support that reaches it would leave other columns in its span.
    block.certify(block.met(10 * HANDOVER_TOL), rank=block.task.size[0])
    block.restart(block.status != Status.EXACT)


def _tied(block: Block, who: Tensor) -> None:
    """Single precision first, then double, then more damping for the signals that are slow."""
    tol, noiseless = block.tol, block.forms.noiseless
    coarse, loose = tol.clamp_min(COARSE_TOL), block.settings.adaptive and not noiseless
    most = PROMPT if loose else block.limit
    block.sweep_tied(who, coarse, torch.float32, most=most, keep_best=False)
    if noiseless:
        block.certify()
    if loose:  # a slow signal has mostly arrived, but for one or two doubtful coordinates
        block.tol = tol = tol.where(block.met(coarse) | ~who, SLOW_TOL * tol)
    if not (who & block.open & ~block.met(tol)).any():
        return
    block.sweep_tied(who & block.met(coarse) & ~block.met(tol), tol)
    retry = who & block.open & ~block.met(tol)
    block.restart(retry & ~block.met(1.0))
    block.sweep_tied(retry, tol, least_damping=RETRY_DAMPING)
    if noiseless:
        block.certify()


def _noiseless(block: Block, *, warm: bool) -> Solution:
    """Search for the support, and put it to the proof after each phase."""
    method, tol, coarse = block.settings.method, block.tol, block.tol.clamp_min(COARSE_TOL)
    if warm:  # the start may be the solution, from whose narrow cavities sweeps would only stray
        block.certify_start()
    if method == "tied":
        _tied(block, block.open)
    else:
        if method == "auto":
            _tied_start(block, block.open, tol.clamp_min(REVEALING_TOL))
            block.certify()
            if (block.status == Status.EXACT).all():
                return block.conclude()
            _tied_start(block, near := block.open & block.met(REVEALING_TOL), coarse)
            block.certify(near)
            block.restart(block.open & ~block.met(HANDOVER_TOL))
        searching = block.open
        block.sweep_full(
            searching, coarse, redistribution=redistribution(block), linearised=SEARCHING
        )
        block.certify(searching)
        # Redistribution moves the fixed point, so what has converged with it must do so without.
        unproven = block.open & block.met(coarse)
        block.sweep_full(unproven, tol)
        block.certify(unproven)
    # A signal that oscillates has not been recovered and must say so, so nothing is held here.
    block.mark(Status.CONVERGED)
    if method == "auto":
        block.certify_greedy()
    return block.conclude()


def _noisy(block: Block, *, warm: bool) -> Solution:
    """Sweep, and start again from a support where the sweeps cannot be relied on."""
    _sweep_noisy(block, warm=warm)
    solution, faint = block.conclude(), is_unresolved(block.task)
    if not (faint | (solution.misfit > 1) | (solution.status == Status.UNCONVERGED)).any():
        return solution
    for greedy in (False, True):
        doubted = (solution.misfit > 1) | (solution.status == Status.UNCONVERGED)
        doubted = doubted if greedy else faint & ~solution.tied
        if doubted.any() and (moved := block.try_support(doubted, greedy=greedy)).any():
            # Under a faint noise, sweeps would only blur the support's own posterior.
            block.mark(Status.CONVERGED)
            block.mark(Status.SETTLED, moved & faint)
            block.mark(Status.SETTLED, ~moved)  # which spares them more sweeps
            _sweep_noisy(block, warm=True)
            new = block.conclude()
            better = moved & (new.misfit <= 1) & (new.status != Status.UNCONVERGED)
            solution = replace(choose(better, new, solution), iterations=new.iterations)
    return solution


def _composite(block: Block, *, warm: bool) -> Solution:
    composite.sweep(block, block.tol, block.limit)
    block.mark(Status.CONVERGED)
    if not block.forms.noiseless:
        _settle(block)
    return block.conclude()


def _sweep_noisy(block: Block, *, warm: bool) -> None:
    tol = block.tol
    if block.settings.method == "tied" or block.thrifty:
        _frugal(block)
    else:
        if block.settings.method == "auto" and not warm:
            _tied_start(block, block.open, tol.clamp_min(HANDOVER_TOL))
            block.restart(block.open & ~block.met(tol.clamp_min(HANDOVER_TOL)))
        block.sweep_full(block.open, tol, linearised=POLISHING)
        block.sweep_full(~block.met(tol), tol, least_damping=RETRY_DAMPING)
    block.mark(Status.CONVERGED)
    _settle(block)


def _frugal(block: Block) -> None:
    """Tied sweeps. If allowed, a few full ones serve coherent columns and what tied EP fails on."""
    forms = block.forms
    coherent = (
        forms.coherent if forms.dense and not block.task.is_small else torch.zeros_like(block.open)
    )
    _tied(block, ~coherent)
    if not (rest := block.open & (coherent | ~block.met(block.tol))).any():
        return
    if block.thrifty:
        block.restart(rest & (block.state.phase > 0) & ~block.met(1.0))
        for precision, who in precisions(block.tol):
            block.sweep_full(rest & who, block.tol, precision=precision, **BRIEFLY)
        block.sweep_full(rest & ~block.met(OVERSHOT), block.tol, **GENTLY)
    else:
        precision = torch.float32 if block.tol.min() >= COARSE_TOL else torch.float64
        block.sweep_tied(coherent, block.tol, precision, least_damping=HEAVY_DAMPING)


def _settle(block: Block) -> None:
    """Hold the variances that will not stop moving, and converge the means.

    Held variances are too narrow for some coordinates, whose means then overshoot. So the damping
    is heavier, and heavier again for the signals that still do not settle.
    """
    for damping in (0.6, 0.9):
        if not block.open.any():
            return
        block.sweep_held(block.open, block.tol, least_damping=damping)
        block.mark(Status.SETTLED)


def _tied_start(block: Block, who: Tensor, tol: Tensor | float) -> None:
    """Tied sweeps in single precision, which leave at least half of all sweeps to full EP."""
    if block.limit > 1:
        block.sweep_tied(who, tol, torch.float32, share=0.5, keep_best=False)


def redistribution(block: Block) -> float:
    """The share of the variance lost to the cap that goes to the other coordinates.

    The cap makes full EP overconfident, and without noise that locks in wrong supports. Handing
    the variance on doubles the recovery rate just above the threshold. In a null space of under
    ten dimensions it overshoots instead.
    """
    wide = block.forms.noiseless and block.open.any()
    return 0.7 if wide and block.task.size[1] - block.forms.system.target.shape[-1] >= 10 else 0.0


def _contradicted(block: Block) -> Tensor:
    """The signals whose y lies outside the range of F, by far more than its rounding."""
    task = block.task
    if (block.status == Status.EXACT).all():
        return indices(block.open)
    if isinstance(task.F, LinearMap):
        outside, share = task.F.outside_range(task.y, task.row_weights), task.F.error**0.5
    else:
        outside, share = block.forms.rough_system.leftover, max(1e3 * task.rounding, 1e-10)
    return indices(outside > share**2 * squared_norm(task.y))

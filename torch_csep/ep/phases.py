"""The phases of each method, in order. `block.py` runs them."""

import math
from dataclasses import dataclass, replace

import torch

# What float32 reaches with room to spare. Without noise it also reveals the support.
COARSE_TOL = 1e-4
# With noise, the fixed points of tied and full EP differ by more than this anyway.
HANDOVER_TOL = 1e-2
# The cap on site variances makes full EP overconfident, and without noise that locks in wrong
# supports. Handing this share of the lost variance to the other coordinates doubles the recovery
# rate just above the threshold. In a null space of fewer dimensions it overshoots instead.
REFUND, ROOM_FOR_REFUND = 0.7, 10
# Sweeps that have stalled get a second try with this much damping.
RETRY_DAMPING = 0.5
# With noise, a signal that needs many tied sweeps is usually swinging, and keeps the whole batch
# waiting. So their damping grows by this much in each sweep.
CREEP = 0.015
# Held variances are too narrow for some coordinates, whose means then overshoot. So the
# damping is heavier, and heavier again for the signals that still do not settle.
HELD_DAMPINGS = (0.6, 0.9)


@dataclass(frozen=True)
class CheapSweeps:
    """Sweeps on a first-order expansion, after each factorisation. See `linearised.py`."""

    count: int
    damping: float  # with less, they amplify the error of the expansion
    below: float  # the largest residual at which they are made
    patience: int  # factorisations without progress after which a signal has stalled


# Near a fixed point, eight cost about as much as a factorisation. Further off, they run away.
POLISHING = CheapSweeps(count=8, damping=0.3, below=0.1, patience=4)
# Without noise the work lies in the search. Two are safe anywhere, and find more supports.
SEARCHING = CheapSweeps(count=2, damping=0.5, below=math.inf, patience=3)


@dataclass(frozen=True)
class Phase:
    """A run of sweeps, for the signals that are not exact and have not yet met its `tol`."""

    name: str  # "tied", "full", or "held" for sweeps that leave the site variances alone
    tol: float
    precision: torch.dtype = torch.float64
    least_damping: float = 0.0
    creep: float = 0.0  # the damping is at least this times the sweep's number, up to RETRY_DAMPING
    cheap: CheapSweeps | None = None
    refund: float = 0.0  # see REFUND. It changes the fixed point
    careful: bool = True  # a signal that stalls goes back to its best sites
    budget: float = 1.0  # the share of all sweeps that may be spent by its end
    everyone: bool = False  # the residuals so far were those of another fixed point
    only_below: float = math.inf  # signals with a larger residual sit this phase out
    restart_above: float = math.inf  # signals with a larger residual begin afresh


def plan(method: str, tol: float, *, noiseless: bool, learning: bool, warm: bool) -> list[Phase]:
    """The phases that seek a fixed point."""
    coarse, creep = max(tol, COARSE_TOL), 0.0 if noiseless or learning else CREEP
    if method == "tied":
        return [
            Phase("tied", coarse, torch.float32, creep=creep, careful=False),
            Phase("tied", tol, only_below=HANDOVER_TOL),
            Phase("tied", tol, least_damping=RETRY_DAMPING, restart_above=1.0),
        ]
    if noiseless:
        first = Phase("full", coarse, refund=REFUND, cheap=None if learning else SEARCHING)
        second = Phase("full", tol, everyone=True, only_below=coarse)
    else:
        first = Phase("full", tol, cheap=None if learning else POLISHING)
        second = Phase("full", tol, least_damping=RETRY_DAMPING)
    full = [first] if learning else [first, second]
    if method == "full" or (warm and not noiseless):
        return full
    handover = max(tol, HANDOVER_TOL)
    tied = Phase(
        "tied",
        coarse if noiseless or learning else handover,
        torch.float32,
        creep=creep,
        careful=False,
        budget=0.5,
    )
    return [tied, replace(first, everyone=True, restart_above=handover), *full[1:]]


def settling(tol: float) -> list[Phase]:
    """The phases for noisy signals whose variances will not stop moving."""
    return [Phase("held", tol, least_damping=damping) for damping in HELD_DAMPINGS]

"""The routes, as data. `plan_for` chooses one, and `Block.run` or the kernels carry it out."""

import math
import sys
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

from ..state import Settings, Status
from .sweep import LinearisedSweep

# What float32 reaches with room to spare. Its rounding is larger in full sweeps.
COARSE_TOL, COARSE_FULL_TOL = 1e-4, 2e-3
# With noise, the fixed points of tied and full EP differ by more than this anyway.
HANDOVER_TOL = 1e-2
# For a second try, and for coherent columns or a second try under a likelihood.
RETRY_DAMPING, HEAVY_DAMPING = 0.5, 0.7


@dataclass(frozen=True)
class Stage:
    """Sweeps of one kind, for the signals that have no status yet."""

    form: Literal["messages", "tied", "working set", "full", "held", "none"]

    # Which signals take part, by the residual that they come with.
    near: float = math.inf
    far: float = 0.0
    faint: bool = False  # only those whose learned noise may be none at all
    least_power: float = -math.inf  # by which y exceeds the noise, in noise variances
    restart: float = math.inf  # above this residual, a signal starts afresh

    # How they sweep.
    damping: float = 0.0  # the least, whatever the user asks for
    single: float = math.inf  # float32 serves signals of at least this tolerance
    redistribution: float = 0.0
    linearised: LinearisedSweep | None = None
    greedy_only: bool = False  # leave a signal open if its support is large, or needs a swap

    # When they stop: at `slack` times their own tolerance, but not below `least_tol`.
    slack: float = 1.0
    least_tol: float = 0.0
    most: int = sys.maxsize  # sweeps
    share: float = 1.0  # of `max_iter`, earlier stages included
    # A signal has stalled after so many sweeps without progress, counted as if undamped. More
    # would recover a few more signals at the very threshold, and raise the cost of every failure.
    patience: float = 14
    # Progress is a fall of the residual, or of the mean variance, to this share of its best so far.
    # Near the recovery threshold only the variance falls, slowly, for a hundred sweeps or more.
    progress: tuple[float, float] = (0.9, 0.97)
    keep_best: bool = True  # end on the sweep with the least residual, and not on the last

    # What follows.
    certify: bool = False
    status: Status | None = Status.CONVERGED  # for those that met `slack` times their tolerance


Plan = tuple[Stage, ...]


@dataclass(frozen=True)
class Traits:
    """What a route depends on. Each is a property of one signal and its matrix."""

    noiseless: bool
    coherent: bool  # tied EP is known to do badly on these columns
    cheapest: bool  # the route need not reach the fixed point of full EP
    composite: bool  # there is a likelihood or a shared support
    warm: bool
    unfactorised: bool  # F is large and new, and too few signals share it to repay its factors
    correlated: bool  # many columns share a few factors
    wide: bool  # there are many columns for each row


TIED = Stage("tied", single=0.0, least_tol=COARSE_TOL, keep_best=False)
# It only prepares full sweeps, and leaves them at least half of the budget.
TIED_START = replace(TIED, least_tol=HANDOVER_TOL, share=0.5, status=None)
# The cheapest route makes full sweeps only while they make quick progress.
QUICK_FULL = Stage("full", damping=RETRY_DAMPING, patience=2, progress=(0.5, 0.9))
# Forward selection can take one column for the sum of two. A few tied sweeps make other mistakes,
# and give the working set a second support to start from. A faint signal needs none.
SCOUT = replace(TIED_START, least_power=100.0, damping=RETRY_DAMPING, share=0.25, most=20)
WORKING_SET = Stage(
    "working set", damping=0.5, single=COARSE_FULL_TOL, slack=2.0, patience=3, progress=(0.7, 0.0)
)
# Without noise, the cap on a site's variance makes full EP overconfident and locks in wrong
# supports. Handing the lost variance on doubles the recovery rate just above the threshold.
SUPPORT_SEARCH = Stage("full", least_tol=COARSE_TOL, redistribution=0.7, certify=True, status=None)
# Held variances are too narrow for some coordinates, whose means overshoot unless well damped.
SETTLING = tuple(Stage("held", damping=x, status=Status.SETTLED) for x in (0.6, 0.9))


@lru_cache(maxsize=64)
def plan_for(traits: Traits, settings: Settings) -> Plan:
    """The stages of a solve under known values."""
    method = settings.method
    if traits.composite:
        return _composite(traits, method) + (() if traits.noiseless else SETTLING)
    if traits.noiseless:
        # A signal that oscillates has not been recovered and must say so, so nothing is held.
        # A warm start may be the solution, from whose narrow cavities sweeps would only stray.
        proof = (Stage("none", certify=True, status=None),) * traits.warm
        messages = (Stage("messages", share=0.25),) * traits.unfactorised
        return (proof or messages) + _noiseless(method)
    if method != "tied" and not traits.cheapest:
        # Near a fixed point, eight linearised sweeps cost about one factorisation.
        linearised = LinearisedSweep(count=8, least_damping=0.3, below=0.1, patience=4)
        start = (TIED_START,) * (method == "auto" and not traits.warm)
        full = Stage("full", restart=HANDOVER_TOL if start else math.inf, linearised=linearised)
        return (*start, full, Stage("full", damping=RETRY_DAMPING), *SETTLING)
    # By default, a slow signal has mostly arrived, but for one or two doubtful coordinates.
    slack, most = (3.0, 18) if settings.adaptive and not traits.coherent else (1.0, sys.maxsize)
    heavy = Stage("tied", damping=HEAVY_DAMPING, single=COARSE_TOL)
    first = (heavy,) * (method == "tied") if traits.coherent else _tied(slack, most)
    # Many similar columns can overshoot together at first. A signal that is still far off goes on.
    full_sweeps = (
        replace(QUICK_FULL, restart=1.0, single=COARSE_FULL_TOL),
        replace(QUICK_FULL, far=0.3, damping=HEAVY_DAMPING, patience=3),
    )
    rest = full_sweeps * (method == "auto") + SETTLING
    # Where columns share no factors, an easy support needs no second start.
    greedy = (replace(WORKING_SET, greedy_only=True),) * (not traits.correlated)
    scout = (*greedy, SCOUT) * (traits.coherent and not traits.warm)
    # Among very many correlated columns, quite other sets fit too, and a working set is too sure.
    narrow = (*scout, WORKING_SET) * (method == "auto" and not (traits.correlated and traits.wide))
    return first + narrow + tuple(replace(x, slack=slack) for x in rest)


def _tied(slack: float = 1.0, most: int = sys.maxsize) -> Plan:
    """Single precision first, then double, then more damping for the signals that are slow."""
    retry = Stage("tied", restart=1.0, damping=RETRY_DAMPING, single=COARSE_TOL, slack=slack)
    return replace(TIED, most=most), Stage("tied", near=COARSE_TOL), retry


def _noiseless(method: str) -> Plan:
    """Search for the support, and put it to the proof after each stage."""
    if method == "tied":
        return tuple(replace(x, certify=True) for x in _tied())
    revealing = replace(TIED_START, least_tol=3e-3, certify=True)
    start = revealing, replace(revealing, near=revealing.least_tol, least_tol=COARSE_TOL)
    # Two linearised sweeps are safe anywhere, and find more supports.
    linearised = LinearisedSweep(count=2, least_damping=0.5, below=math.inf, patience=3)
    search = replace(SUPPORT_SEARCH, linearised=linearised)
    # Redistribution moves the fixed point, so what has converged with it must do so without.
    last = Stage("full", near=COARSE_TOL, certify=True)
    if method == "full":
        return search, last
    return *start, replace(search, restart=HANDOVER_TOL), last


def _composite(traits: Traits, method: str) -> Plan:
    """Tied sweeps, then full ones where they are asked for or needed, each with a second try."""
    tied = Stage("tied"), Stage("tied", restart=1.0, damping=HEAVY_DAMPING)
    full = Stage("full", restart=10 * HANDOVER_TOL), Stage("full", damping=HEAVY_DAMPING)
    if method == "tied":
        return tied
    if traits.cheapest and not traits.coherent:
        return tied + full
    start = Stage("tied", least_tol=HANDOVER_TOL, share=0.5, status=None)
    return (start,) * (method == "auto") + full


def learning_plan_for(traits: Traits, settings: Settings) -> Plan:
    """The stages of one start of `fit`, with an EM step in each sweep. A warm one is sparse."""
    # EM that still moves after so many sweeps drifts along a direction that y does not determine.
    most, method = 120, settings.method

    def stage(base: Stage, tol: float = COARSE_TOL, most: int = most) -> Stage:
        changes = {"least_tol": tol, "slack": 0.0, "most": most, "keep_best": False}
        return replace(base, **changes, certify=not traits.composite, status=None)  # type: ignore[arg-type]

    if traits.composite:
        return tuple(stage(x, max(x.least_tol, 3e-4)) for x in _composite(traits, method))
    if method == "tied":
        retry = Stage("tied", restart=1.0, damping=RETRY_DAMPING)
        return stage(TIED), stage(retry, most=most // 2)
    if not traits.cheapest:
        start = (stage(TIED),) * (method == "auto" and not traits.warm)
        full = SUPPORT_SEARCH if traits.noiseless else Stage("full")
        return *start, stage(replace(full, restart=HANDOVER_TOL if start else math.inf))
    # The values are learned until they move by 3% in a sweep, but a faint noise may still be on
    # its way to zero. Tied EP suits a dense prior on any columns, and a sparse one on unlike ones.
    tol = 3e-3
    if traits.coherent and traits.warm:
        return (
            stage(Stage("full", damping=RETRY_DAMPING, single=COARSE_FULL_TOL), tol, most // 6),
        )
    return stage(TIED, tol, most // 2), stage(replace(TIED, faint=True), most=most // 2)

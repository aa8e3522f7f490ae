"""Which solvers a signal goes through, and how far.

A route is a sequence of stages, each for the signals that the earlier ones have left open. It
depends on F, the model and the options, and never on the other signals or on the backend.

    no noise                          tied, certificate, full, certificate
    tiny, or a tol under 0.01         full, held, from the start that a cheaper solver gives
    F does not suit tied EP           set, full, held
    otherwise                         tied, settle, set, full, held
"""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from .annealing import QUICK
from .factors.slabs import Gated
from .gaussian import COARSE_TOL
from .gaussian.matrix_free import coherence_of
from .gaussian.whitening import Recipe
from .linalg.batch import cast
from .linalg.linear_map import LinearMap
from .loop.rule import PATIENCE
from .prepared import Prepared
from .problem import Settings, Task
from .solvers.moving_set import WIDEST
from .stage import HANDOVER_TOL, Context, Stage, Tolerance, is_unresolved

Route = tuple[Stage, ...]

# A full sweep costs about min(M, N)^2 N. Below the first bound that is so little that tied sweeps
# are no use even as a start. Below the second, tied EP is clearly worse than full EP, and the
# default `tol` is that of full EP's fixed point. Below the third, it is so in double precision.
LEAST_WORK, TINY_WORK, SMALL_WORK = 10**4, 2**17, 2**20
# With so many columns for each row, full EP's own error dwarfs what its last sweeps would change.
VERY_WIDE = 4
# Up to this coherence of an operator, tied EP comes close to full EP.
COHERENT = 0.1

# On the cheapest route a signal stops at this share of its noise level, or once it is at rest. Tied
# EP differs from full EP by a good part of that level anyway.
CHEAP = Tolerance(noise_share=0.2, tightest=1e-7, loosest=HANDOVER_TOL, resting=0.03)
# A tolerance is so much looser for who gives a loose `tol`, or asks for tied EP on a large problem.
# It is so much tighter under a likelihood, where steps say less about the way that is left.
LOOSER = 3.0
# Tied EP stops here without noise, and on its way to a fixed point full EP at this share of it.
NOISELESS_TOL, FINE_SHARE = 1e-5, 0.01
# At this residual the support of a noiseless signal has mostly shown, and learned values have
# mostly settled.
ROUGH_TOL = 3e-3
# Many similar columns overshoot together, unless their first steps are small.
CAREFUL_STEP = 0.3

# Tied sweeps that only prepare others, and leave them at least half of the budget.
TIED_START = Stage("tied", final=False, tol=HANDOVER_TOL, share=0.5)
# A few of them show which columns of a very wide F belong in the set's pool.
TIED_FOR_POOL = replace(TIED_START, first_step=0.5, most_sweeps=10)
# Tied sweeps that are meant to be the answer may stall for longer, since what follows costs more.
TIED = Stage("tied", doubts=True, patience=2 * PATIENCE)
SET, FULL, CERTIFICATE = Stage("set"), Stage("full"), Stage("certificate")
QUICK_SET = Stage("set", annealing=QUICK)
HELD = Stage("held", first_step=CAREFUL_STEP)
# What follows tied sweeps on the cheapest route. Full sweeps go on only while they make progress.
AFTER_TIED = SET, Stage("full", first_step=CAREFUL_STEP, patience=2, restart_above=1.0), HELD
# Without noise, the cap on a site's variance makes full EP overconfident and locks in wrong
# supports. Handing the lost variance on doubles the recovery rate just above the threshold.
SUPPORT_SEARCH = Stage("full", final=False, tol=COARSE_TOL, redistribution=0.7)
# EM that still moves after so many sweeps drifts along a direction that y does not determine.
EM_SWEEPS = 120


def is_small(m: int, n: int, work: int = SMALL_WORK) -> bool:
    """Whether full sweeps are cheap."""
    return min(m, n) ** 2 * n < work


def is_cheapest(task: Task, settings: Settings) -> bool:
    """Whether the signals take the cheapest route that comes close to full EP."""
    if not (settings.cheapest and task.is_noisy):
        return False
    m, n = task.size
    if settings.adaptive and is_small(m, n, TINY_WORK) and n < VERY_WIDE * m:
        return False
    return not is_small(*task.size) or (task.is_single and task.is_sparse_linear)


def is_coherent(F: Tensor | LinearMap) -> bool:
    """Whether one large (M, N) matrix does not suit tied EP."""
    if is_small(*F.shape):
        return False
    if isinstance(F, LinearMap):
        return coherence_of(F) > COHERENT
    recipe = Recipe(0.0, spectral=True, equalise=True)
    return bool(Prepared(cast(F[None].cpu(), torch.float64), recipe).verdict.untied)


def tolerance_for(task: Task, settings: Settings) -> Tolerance:
    """The user's `tol`, or by default one that follows each signal's noise."""
    tol = settings.tol
    cheapest = is_cheapest(task, settings)
    if not settings.adaptive:
        if not (cheapest and task.is_plain):
            return Tolerance(0.0, tol, tol)
        loosened = CHEAP.times(min(tol / HANDOVER_TOL, LOOSER))
        return replace(loosened, resting=min(loosened.resting, tol))
    if not (cheapest or settings.method == "tied"):
        follows_noise = task.is_plain and task.is_noisy
        return Tolerance(FINE_SHARE, 0.0, tol) if follows_noise else Tolerance(0.0, tol, tol)
    if not task.is_plain:
        # Signs leave w uncertain even without noise.
        tightest = COARSE_TOL if task.is_scale_free else NOISELESS_TOL
        return replace(CHEAP.times(1 / LOOSER), tightest=tightest, resting=0.0)
    if not task.is_noisy:
        return Tolerance(0.0, NOISELESS_TOL, NOISELESS_TOL)
    cheap = CHEAP if task.is_single else replace(CHEAP, tightest=CHEAP.tightest**2)
    if cheapest:
        return cheap
    # Tied sweeps were asked for. On a small problem, a few more of them cost nothing.
    return replace(cheap, resting=CHEAP.loosest) if is_small(*task.size) else cheap.times(LOOSER)


def route_for(prepared: Prepared, task: Task, context: Context, warm: bool) -> Route:
    """The route of a weighted task under known values. `warm` signals come with cavities."""
    settings = context.settings
    held = (HELD,) if task.is_noisy else ()  # a noiseless signal that oscillates must say so
    if task.is_plain and not task.is_noisy:
        return _noiseless(settings.method, warm)
    if settings.method == "full":
        return FULL, *held
    if not isinstance(task.F, Tensor):
        return Stage("tied"), *held
    if not task.is_noisy:  # the channels of a shared support have no certificate
        from_tied = TIED_START, replace(FULL, restart_above=HANDOVER_TOL)
        return (Stage("tied"),) if settings.method == "tied" else from_tied
    cheapest = is_cheapest(task, settings) and not is_small(*task.size, TINY_WORK)
    if settings.method == "auto" and not cheapest:
        return *_start_of_full(prepared, task, context, warm), HELD
    if settings.method == "tied":
        careful = (Stage("tied", first_step=CAREFUL_STEP),)
        first: dict[str, Route] = {
            "tied": (Stage("tied"),),
            "short": careful,
            "structured": careful,
        }
        return *_by_verdict(prepared, task, first), HELD
    if not task.is_plain:
        suited = context.consensus(task, task.per_signal(~prepared.verdict.untied))
        tied = Stage("tied", doubts=True), replace(FULL, restart_above=1.0)
        if suited.all():
            return *tied, HELD
        return (
            *only(suited, tied),
            *only(~suited, _start_of_full(prepared, task, context, warm)),
            HELD,
        )
    pool = (TIED_FOR_POOL,) if task.size[1] > WIDEST and not warm else ()
    first = {"tied": (TIED, Stage("settle")), "short": (*pool, QUICK_SET), "structured": pool}
    return *_by_verdict(prepared, task, first), *AFTER_TIED


def _by_verdict(prepared: Prepared, task: Task, routes: Mapping[str, Route]) -> Route:
    """Each signal takes the route for the kind of its matrix."""
    route: Route = ()
    for kind, who in prepared.verdict.kinds.items():
        route += routes[kind] if who is None else only(task.per_signal(who), routes[kind])
    return route


def _start_of_full(prepared: Prepared, task: Task, context: Context, warm: bool) -> Route:
    """The stages that end at the fixed point of full EP."""
    if task.is_plain and (warm or is_small(*task.size, LEAST_WORK)):
        return (FULL,)
    arrived = max(context.tolerance.resting, HANDOVER_TOL)
    from_tied = TIED_START, replace(FULL, restart_above=arrived)
    structured = task.per_signal(prepared.verdict.structured)
    if not (isinstance(task.prior, Gated) and structured.any()):
        return from_tied
    return *only(~structured, from_tied), *only(structured, (replace(SET, final=False), FULL))


def _noiseless(method: str, warm: bool) -> Route:
    """Search for the support, and put it to the proof after each stage."""
    rough = replace(TIED_START, tol=ROUGH_TOL)
    coarse = replace(TIED_START, tol=COARSE_TOL, only_within=ROUGH_TOL)
    resumed = replace(SUPPORT_SEARCH, restart_above=HANDOVER_TOL)
    # Redistribution moves the fixed point, so what has converged with it must do so without.
    last = replace(FULL, only_within=COARSE_TOL)
    searches = {
        "tied": _each_certified(
            Stage("tied", tol=COARSE_TOL), Stage("tied", only_within=COARSE_TOL)
        ),
        "full": _each_certified(SUPPORT_SEARCH, last),
        # Rough sweeps show most supports, and a backend that can prove one cheaply does so there.
        # In general a proof that fails costs more than the coarse sweeps do.
        "auto": (rough, *_each_certified(coarse, resumed, last)),
    }
    # A warm start may be the solution, from whose narrow cavities sweeps would only stray.
    return (CERTIFICATE, *searches[method]) if warm else searches[method]


def weighs_shared_rows(task: Task, settings: Settings) -> bool:
    """Whether noisy signals have masks or noise of their own, but may share the factors of F."""
    real = task.is_sparse_linear and not task.y.is_complex()
    if not (task.has_own_rows and real and len(task.matrix) == 1):
        return False
    noisy = task.noise_std > 0 if task.mask is None else (task.noise_std > 0) | ~task.mask
    return is_cheapest(task, settings) and not is_small(*task.size, TINY_WORK) and bool(noisy.all())


def learning_route_for(prepared: Prepared, task: Task, context: Context, sparse: bool) -> Route:
    """The route of one start of `fit`, with a step of EM in each sweep.

    A `sparse` start comes from a support, which may prove itself at once. Under a faint noise,
    sweeps would only blur its posterior.
    """
    route = *_learning_sweeps(prepared, task, context, sparse), CERTIFICATE
    if not sparse:
        return route
    assert context.learner is not None
    return CERTIFICATE, *only(context.learner.total(~is_unresolved(task)) > 0, route)


def _learning_sweeps(prepared: Prepared, task: Task, context: Context, sparse: bool) -> Route:
    method, cheapest = context.settings.method, is_cheapest(task, context.settings)
    tied = Stage("tied", final=False, tol=COARSE_TOL, most_sweeps=EM_SWEEPS)
    full = replace(tied, solver="full")
    if task.is_plain and not task.is_noisy:
        full = replace(full, redistribution=SUPPORT_SEARCH.redistribution)
    if method == "tied":
        return (tied,)
    if method == "full" or (sparse and not cheapest):
        return (full,)
    if not task.is_plain:
        # The values and the likelihood's sites can swing together, which only small steps calm.
        start = replace(tied, tol=ROUGH_TOL, share=0.5)
        calm = replace(full, largest_step=CAREFUL_STEP)
        return start, replace(full, restart_above=0.1), calm
    if not cheapest:
        return tied, CERTIFICATE, replace(full, restart_above=HANDOVER_TOL)
    # The values are learned until they hardly move, but a faint noise may still be on its way to
    # zero. Tied sweeps learn them nearly as well as full ones, even on similar columns. There, data
    # in double precision get a few full ones from a sparse start.
    tied = replace(tied, most_sweeps=EM_SWEEPS // 2)
    brief = replace(full, tol=ROUGH_TOL, first_step=0.5, most_sweeps=EM_SWEEPS // 6)
    usual = replace(tied, tol=ROUGH_TOL), replace(tied, only_faint=True)
    if task.is_single or not sparse:
        return usual
    untied = context.consensus(task, task.per_signal(prepared.verdict.untied))
    return *only(untied, (brief,)), *only(~untied, usual)


def _each_certified(*stages: Stage) -> Route:
    return tuple(x for stage in stages for x in (stage, CERTIFICATE))


def only(who: Tensor, route: Route) -> Route:
    """The route for only these (B or 1, 1) signals."""
    return tuple(replace(x, who=who if x.who is None else who & x.who) for x in route)

"""Which steps a signal takes, and how far: every plan, and every threshold that chooses one.

A plan is a sequence of steps, each for the signals that the earlier ones have left open. It knows
nothing of the backend that runs it.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .core import HANDOVER_TOL, Block, Step, Tolerance, is_unresolved
from .factors.composite import innermost
from .factors.learner import Learner
from .factors.slabs import Gated
from .gaussian import COARSE_TOL
from .gaussian.choice import Forms
from .gaussian.matrix_free import coherence_of
from .gaussian.weighting import Weighing
from .gaussian.whitening import Recipe, whiten
from .linalg.batch import cast, integers_in
from .linalg.linear_map import LinearMap
from .state import Settings, Task, moments_of
from .steps.certify import Certify, CheckRange
from .steps.sweeps import Full, Held, Tied
from .steps.working_set import WorkingSet, suits_working_set

Plan = tuple[Step, ...]
# Plans, each with the (B, 1) signals that take it, or True for all.
Routes = list[tuple[Tensor | bool, Plan]]

# A full sweep costs about min(M, N)^2 N. Below the first bound that is so little that tied sweeps
# are no use even as a start. Below the second, tied EP is clearly worse than full EP. Below the
# third, data in double precision are taken all the way to the fixed point of full EP.
LEAST_WORK, TINY_WORK, SMALL_WORK = 10**4, 2**17, 2**20
# Up to this coherence tied EP comes close to full EP: see `benchmarks.scaling`.
COHERENT = 0.1
# On correlated columns, tied EP falls behind if fewer non-zeros than this are expected.
FEW = 15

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
TIED_START = Tied(final=False, tol=HANDOVER_TOL, share=0.5)
# A few tied sweeps make other mistakes than forward selection does, and so give the working set a
# second start. A faint signal needs none.
SCOUT = replace(TIED_START, first_step=0.5, most_sweeps=14, least_power=100.0)
# Tied sweeps that are meant to be the answer may stall for longer, since what follows costs more.
PATIENT = Tied(patience=2 * Tied.patience, doubts_twins=True)
HELD = Held(first_step=CAREFUL_STEP)
# What follows on the cheapest route: full sweeps for as long as they make quick progress.
LAST_RESORTS = Full(first_step=CAREFUL_STEP, patience=2, restart_above=1.0), HELD
AFTER_TIED = WorkingSet(), *LAST_RESORTS
# Without noise, the cap on a site's variance makes full EP overconfident and locks in wrong
# supports. Handing the lost variance on doubles the recovery rate just above the threshold.
SUPPORT_SEARCH = Full(final=False, tol=COARSE_TOL, redistribution=0.7)
# EM that still moves after so many sweeps drifts along a direction that y does not determine.
EM_SWEEPS = 120


def is_small(m: int, n: int, work: int = SMALL_WORK) -> bool:
    """Whether full sweeps are cheap."""
    return min(m, n) ** 2 * n < work


def is_cheapest(task: Task, settings: Settings) -> bool:
    """Whether a block takes the cheapest route that comes close to full EP."""
    if not (settings.cheapest and task.is_noisy):
        return False
    if not is_small(*task.size):
        return True
    return task.is_single and suits_working_set(task)


def is_coherent(F: Tensor | LinearMap) -> bool:
    """Whether the columns of one large (M, N) matrix resemble each other more than by chance."""
    if is_small(*F.shape):
        return False
    if isinstance(F, LinearMap):
        return coherence_of(F) > COHERENT
    recipe = Recipe(0.0, spectral=True, equalise=True)
    return bool(whiten(cast(F[None].cpu(), torch.float64), recipe).coherence > COHERENT)


def correlated(forms: Forms) -> Tensor:
    """(B or 1, 1) whether a dense F has under half the effective rank of a random one."""
    task = forms.task
    rank = forms.per_signal(forms.whitening.effective_rank)
    return rank * (1 / task.count + 1 / task.size[1]) < 0.5


def resembling(forms: Forms) -> Tensor:
    """(B or 1, 1) whether each column of a dense F has a near twin."""
    return forms.per_signal(forms.whitening.coherence > COHERENT)


def coherent(forms: Forms) -> Tensor:
    """(B or 1, 1) the signals whose dense F may need a variance for each coordinate.

    Factors that many columns share do no harm, unless the non-zeros are few.
    """
    if forms.method == "tied" and not (forms.task.is_lifted and forms.task.is_gaussian):
        return resembling(forms)
    return resembling(forms) | (correlated(forms) & _expects_few(forms.task))


def _expects_few(task: Task) -> Tensor:
    prior = innermost(task.prior)
    rho = prior.logits.sigmoid() if isinstance(prior, Gated) else moments_of(prior).inclusion
    return torch.atleast_2d(rho).mean(-1, keepdim=True) * task.size[1] < FEW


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
    if cheapest:
        return CHEAP
    # Tied sweeps were asked for. On a small problem, a few more of them cost nothing.
    return replace(CHEAP, resting=CHEAP.loosest) if is_small(*task.size) else CHEAP.times(LOOSER)


def routes_for(block: Block, warm: bool) -> Routes:
    """The plans of a solve under known values. `warm` signals come with cavities."""
    task, forms, method = block.task, block.forms, block.settings.method
    held = () if forms.noiseless else (HELD,)  # a noiseless signal that oscillates must say so
    if task.is_plain and forms.noiseless:
        return [(True, _noiseless(forms, warm))]
    if method == "tied":
        if forms.noiseless or not forms.dense:
            return [(True, (Tied(), *held))]
        return _either(coherent(forms), (Tied(first_step=CAREFUL_STEP), *held), (Tied(), *held))
    arrived = max(block.tolerance.resting, HANDOVER_TOL)
    exact: Plan = (TIED_START, Full(restart_above=arrived), *held)
    if method == "full" or (task.is_plain and (warm or is_small(*task.size, LEAST_WORK))):
        exact = (Full(), *held)
    if is_small(*task.size, TINY_WORK) or not is_cheapest(task, block.settings):
        return [(True, exact)]
    if not task.is_plain:
        unlike = block.agreed(~coherent(forms))
        return _either(unlike, (Tied(doubts_twins=True), Full(restart_above=1.0), *held), exact)
    twins, factors = resembling(forms), correlated(forms)
    scouted: Plan = AFTER_TIED if warm else (SCOUT, *AFTER_TIED)
    return _first_that_holds(
        # Where columns share no factors, a support of few columns needs no scout.
        (twins & ~factors & (not warm), (WorkingSet(), *scouted)),
        (twins, scouted),
        (factors & _expects_few(task), (replace(PATIENT, least_nonzeros=FEW), *AFTER_TIED)),
        otherwise=(PATIENT, *AFTER_TIED),
    )


def weighs_shared_rows(task: Task, settings: Settings) -> bool:
    """Whether noisy signals have masks or noise of their own, but may share the factors of F."""
    if settings.method != "auto":
        return False
    if not (task.has_own_rows and suits_working_set(task) and len(task.matrix) == 1):
        return False
    noisy = task.noise_std > 0 if task.mask is None else (task.noise_std > 0) | ~task.mask
    return is_cheapest(task, settings) and not is_small(*task.size, TINY_WORK) and bool(noisy.all())


def routes_with_sites_on_z(block: Block, weighing: Weighing) -> tuple[Routes, Tensor]:
    """Their tied sweeps, and (B, 1) the signals for which those may be the answer."""
    settles = weighing.at_random & ~coherent(block.forms)
    routes = _either(settles, (PATIENT,), (replace(SCOUT, least_power=-math.inf),))
    return [(weighing.mild & who, plan) for who, plan in routes], settles


def _noiseless(forms: Forms, warm: bool) -> Plan:
    """Search for the support, and put it to the proof after each step."""
    # A warm start may be the solution, from whose narrow cavities sweeps would only stray.
    first = (Certify(),) if warm else ()
    rough = replace(TIED_START, tol=ROUGH_TOL)
    coarse = replace(TIED_START, tol=COARSE_TOL, only_within=ROUGH_TOL)
    resumed = replace(SUPPORT_SEARCH, restart_above=HANDOVER_TOL)
    # Redistribution moves the fixed point, so what has converged with it must do so without.
    last = Full(only_within=COARSE_TOL)
    searches = {
        "tied": _each_certified((Tied(tol=COARSE_TOL), Tied(only_within=COARSE_TOL))),
        "full": _each_certified((SUPPORT_SEARCH, last)),
        # Rough sweeps show most supports, and a backend that can prove one cheaply does so there.
        # In general a proof that fails costs more than the coarse sweeps do.
        "auto": (rough, *_each_certified((coarse, resumed, last))),
    }
    return (*first, CheckRange(), *searches[forms.method])


def learning_routes_for(block: Block, learner: Learner, sparse: bool) -> Routes:
    """The plans of one start of `fit`, with a step of EM in each sweep.

    A `sparse` start comes from a support, which may prove itself at once. Under a faint noise,
    sweeps would only blur its posterior.
    """
    routes = [(who, (*plan, Certify())) for who, plan in _learning_sweeps(block, sparse)]
    if not sparse:
        return routes
    resolved = learner.total(~is_unresolved(block.task)) > 0
    return [(True, (Certify(),)), *((resolved & who, plan) for who, plan in routes)]


def _learning_sweeps(block: Block, sparse: bool) -> Routes:
    task, method = block.task, block.settings.method
    cheapest = is_cheapest(task, block.settings)
    tied = Tied(final=False, tol=COARSE_TOL, most_sweeps=EM_SWEEPS)
    full = Full(final=False, tol=COARSE_TOL, most_sweeps=EM_SWEEPS)
    if task.is_plain and block.forms.noiseless:
        full = replace(full, redistribution=SUPPORT_SEARCH.redistribution)
    if method == "tied":
        return [(True, (tied,))]
    if method == "full" or (sparse and not cheapest):
        return [(True, (full,))]
    if not task.is_plain:
        # The values and the likelihood's sites can swing together, which only small steps calm.
        start = replace(tied, tol=ROUGH_TOL, share=0.5)
        calm = replace(full, largest_step=CAREFUL_STEP)
        return [(True, (start, replace(full, restart_above=0.1), calm))]
    if not cheapest:
        return [(True, (tied, Certify(), replace(full, restart_above=HANDOVER_TOL)))]
    # The values are learned until they hardly move, but a faint noise may still be on its way to
    # zero. Tied sweeps learn them nearly as well as full ones, even on similar columns. There, data
    # in double precision get a few full ones from a sparse start.
    tied = replace(tied, most_sweeps=EM_SWEEPS // 2)
    brief = replace(full, tol=ROUGH_TOL, first_step=0.5, most_sweeps=EM_SWEEPS // 6)
    usual = replace(tied, tol=ROUGH_TOL), replace(tied, only_faint=True)
    if task.is_single or not sparse:
        return [(True, usual)]
    return _either(block.agreed(coherent(block.forms)), (brief,), usual)


def _each_certified(steps: Plan) -> Plan:
    return tuple(x for step in steps for x in (step, Certify()))


def _either(who: Tensor, theirs: Plan, others: Plan) -> Routes:
    return _first_that_holds((who, theirs), otherwise=others)


def _first_that_holds(*choices: tuple[Tensor, Plan], otherwise: Plan) -> Routes:
    """Give each signal the plan of the first (B or 1, 1) condition that holds for it."""
    conditions = torch.broadcast_tensors(*(holds for holds, _ in choices))
    choice = (torch.cat(conditions, -1).cumsum(-1) == 0).sum(-1, keepdim=True)
    plans = [*(plan for _, plan in choices), otherwise]
    taken = sorted(set(integers_in(choice.flatten())))
    return [(len(taken) == 1 or choice == number, plans[number]) for number in taken]

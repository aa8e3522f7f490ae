"""The gradient of a fixed point, as that of one scalar.

The sites x solve x = U(x, p), where U is one undamped sweep and p stands for all inputs. For a
loss L(x, p), the derivative that includes the movement of x is

    dL/dp = partial_p [L + l' U],    where    (I - partial_x U') l = partial_x L.

GMRES finds l, or a few damped steps come near it if a rough gradient will do. No sweep of the
forward pass is stored, so memory does not depend on their number.
"""

import warnings
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..core import Context
from ..factors import Tilted
from ..gaussian import COARSE_TOL, Form, Response
from ..gaussian.choice import Forms
from ..gaussian.full import CovarianceForm
from ..gaussian.linearised import LinearisedForm
from ..gaussian.system import SystemForm
from ..gaussian.tied import TiedForm
from ..gaussian.weighting import weighted
from ..linalg.batch import cast, map_tensors, named_tensors
from ..linalg.krylov import gmres
from ..linalg.numerics import half_dof, inner, is_moderate
from ..loop.rule import STRIDE
from ..loop.sweep import (
    Model,
    Sweep,
    answer_from,
    cavities,
    gaussian_where,
    reachable,
    site_variance,
    sites_for,
)
from ..policy import is_cheapest, tolerance_for
from ..state import Answer, ConvergenceWarning, Normals, Settings, State, Status, Task
from ..steps.working_set import suits_working_set
from ..support.certificate import Columns, exact_answer, least_squares
from .tied import Solver, TiedJacobian, damped_steps, solve_tied

# Search directions kept by GMRES, for full and for tied sites, and how often it restarts.
RESTART, TIED_RESTART, CYCLES = 80, 32, 8
# Bounds on the share of the right-hand side that it may leave unsolved.
TIGHTEST, LOOSEST = 1e-11, 0.02
# With tied sites that share is so many times the forward pass's residual, and by default no less
# than this.
TIED_SLACK, TIED_TOL = 5, 1e-3
# If a signal's N x N matrices would have more elements than this, they are never formed.
MOST_COUPLING_ELEMENTS = 2**26

INEXACT = "Some gradients are inexact: EP's fixed point is nearly singular. Raise noise_std."

Named = dict[str, Tensor]


def _weigh(weights: Named, answer: Answer) -> Tensor:
    """(B, 1) whose gradient is the product of `weights` with the answer's Jacobian."""
    outputs = named_tensors(answer)
    return torch.stack([inner(x, outputs[name]).double() for name, x in weights.items()]).sum(0)


def loss_at_exact(task: Task, context: Context, known: State, weights: Named) -> Tensor:
    """Least squares on the support."""
    task = weighted(task)
    columns = Columns.of(task)
    seen = columns.power > 0
    w, _, pivots = least_squares(columns, task.y[:, None], seen & (known.answer.inclusion > 0.5))
    answer = exact_answer(task.prior, w, seen, pivots.log().sum(-1, keepdim=True))
    return _weigh(weights, answer).sum()


def loss_at_fixed_point(
    task: Task, context: Context, known: State, weights: Named, tied: bool
) -> Tensor:
    """L + l' U from the module's docstring. Signals that are not CONVERGED hold their variances."""
    forms = Forms(task, "tied" if tied else context.settings.method, context.cache)
    model = Model.of(forms.final, task.prior, forms.noise_var)
    free = known.status == Status.CONVERGED
    tol = adjoint_tolerance(forms, context, known)
    simple = isinstance(model.form, TiedForm) and task.is_plain and not task.y.is_complex()
    if simple and forms.whitening.all_seen:
        if may_be_rough(task, context.settings):
            return _tied(forms, model, known, weights, free, tol, damped_steps)[0].sum()
        solver = partial(gmres, restart=TIED_RESTART, cycles=CYCLES, stride=2 * STRIDE)
        losses, left = _tied(forms, model, known, weights, free, tol, solver)
    else:
        losses, left = _general(forms, model, known, weights, free, tol)
    if (free[:: task.channels] & (left > 3 * LOOSEST)).any():
        warnings.warn(INEXACT, ConvergenceWarning, stacklevel=2)
    return losses.sum()


def may_be_rough(task: Task, settings: Settings) -> bool:
    """Whether the forward pass stops so early that the backward pass may be approximate too."""
    return is_cheapest(task, settings) and suits_working_set(task)


def adjoint_tolerance(forms: Forms, context: Context, known: State) -> Tensor:
    """(B, 1) near that of the forward pass, as far as double precision allows."""
    settings = context.settings
    reached = known.residual * (known.status == Status.CONVERGED)
    if forms.method == "tied" and forms.task.is_plain:
        tightest = TIED_TOL if settings.adaptive else max(TIGHTEST, settings.tol)
        return (TIED_SLACK * reached).clamp(tightest, 2 * LOOSEST)
    tol = tolerance_for(forms.task, settings).of(forms.task).detach()
    return tol.maximum(reached).clamp(TIGHTEST, LOOSEST)


def _swept(
    model: Model, sites: Normals, response: Response, known: State, weights: Named, free: Tensor
) -> tuple[Tensor, Sweep, Tilted, Normals]:
    """The loss, the sweep, its tilt and the next sites, all as functions of these sites."""
    cavity = cavities(model, sites, response)
    cavity = Normals(cavity.mean, cavity.var.clone())  # a node that the mean does not depend on
    last = Sweep(sites, cavity, response.log_evidence, known.residual)
    tilted = model.tilt(cavity)
    answer = answer_from(model.prior, last, "free_energy" in weights, tilted)
    answer = gaussian_where(known.status == Status.UNCONVERGED, answer, sites)
    target = reachable(model, cavity, tilted)
    site_var = site_variance(model, cavity, target).where(free, sites.var.detach())
    return _weigh(weights, answer), last, tilted, sites_for(model, cavity, target, site_var)


def _tied(
    forms: Forms,
    model: Model,
    known: State,
    weights: Named,
    free: Tensor,
    tol: Tensor,
    solver: Solver,
) -> tuple[Tensor, Tensor]:
    """With the adjoint written out, and in single precision where the forward pass had no more."""
    coarse = (tol >= TIED_SLACK * COARSE_TOL) & is_moderate(known.answer.cavity.var)
    single = forms.task.is_single and bool(coarse.all())
    dtype = torch.float32 if single else torch.float64
    model, anchor = cast((model, known.sites), dtype)
    assert isinstance(model.form, TiedForm)
    form = replace(model.form, evidence="free_energy" in weights)
    leaves = tuple(x.detach().requires_grad_() for x in (anchor.mean, form.tie(anchor.var)))
    sites = Normals(leaves[0], leaves[1] * form.system.profile)
    response = _respond(form, model.noise_var, anchor, sites)
    loss, last, tilted, update = _swept(model, sites, response, known, weights, free)
    if weights.keys() == {"free_energy"} and (free & (sites.var < model.cap / 2)).all():
        return loss, torch.zeros_like(known.residual)  # it is stationary in the sites
    slopes = torch.autograd.grad(loss.sum(), leaves, retain_graph=True, materialize_grads=True)
    jacobian = TiedJacobian.of(form, model, last, tilted, free)
    (of_mean, of_tie), left = solve_tied(form, jacobian, last.cavity.var, slopes, tol, solver)
    moved = inner(of_mean, update.mean) + of_tie * free * form.tie(update.var)
    return loss + moved, left


def _general(
    forms: Forms, model: Model, known: State, weights: Named, free: Tensor, tol: Tensor
) -> tuple[Tensor, Tensor]:
    """With autograd's own products."""
    anchor = cast(known.sites, torch.float64)
    run = forms.task.channels
    anchor = Normals(anchor.mean, anchor.var.expand(anchor.mean.shape))
    # In these units a move of any site has an effect of the same order.
    var_unit = anchor.var + known.answer.cavity.var.minimum(model.unit_var.detach())
    units = Normals(var_unit.sqrt(), var_unit)
    move = torch.zeros_like(_pack(anchor, units)).requires_grad_()
    sites = map_tensors(torch.add, anchor, _unpack(move, units, anchor.mean.is_complex()))
    response = _respond(model.form, model.noise_var, anchor, sites)
    loss, _, _, following = _swept(model, sites, response, known, weights, free)
    update = _pack(following, units)

    def product(v: Tensor) -> Tensor:
        (moved,) = torch.autograd.grad(update, move, v.view_as(move), retain_graph=True)
        return v - moved.view_as(v)

    (slope,) = torch.autograd.grad(loss.sum(), move, retain_graph=True, materialize_grads=True)
    slope = slope.reshape(-1, run * move.shape[-1])  # the equations of channels are coupled
    restart = min(slope.shape[-1], TIED_RESTART if forms.method == "tied" else RESTART)
    multiplier, left = gmres(product, slope, tol[::run], restart, CYCLES)
    return loss + inner(multiplier.view_as(update), update), left


def _respond(form: Form, noise_var: Tensor, anchor: Normals, sites: Normals) -> Response:
    """The response at `sites`, in a graph whose derivative in the sites is cheap to repeat."""
    drift = form.system.drift if isinstance(form, SystemForm) else None
    expand = anchor.var.shape[-1] ** 2 <= MOST_COUPLING_ELEMENTS and isinstance(
        form, CovarianceForm
    )
    at = anchor if expand else sites
    # Where y has a part outside the range of F, moving F tilts the posterior by exp(field' w).
    field = None if drift is None else drift / noise_var
    tilted = at if field is None else Normals(at.mean + at.var * field, at.var)
    if expand and isinstance(form, CovarianceForm):
        base, projected = form.respond_with_projection(tilted, noise_var)
    else:
        base = form.respond(tilted, noise_var)
    if field is not None:
        log_evidence = base.log_evidence
        if log_evidence is not None:
            log_evidence = log_evidence + 2 * half_dof(field) * inner(field, at.mean)
        base = replace(base, score=base.score + field, log_evidence=log_evidence)
    if expand:
        return LinearisedForm.of(anchor, base, projected).respond(sites, noise_var)
    return base


def _pack(sites: Normals, units: Normals) -> Tensor:
    mean = sites.mean / units.mean
    parts = (mean.real, mean.imag) if mean.is_complex() else (mean,)
    return torch.cat([*parts, sites.var / units.var], -1)


def _unpack(flat: Tensor, units: Normals, is_complex: bool) -> Normals:
    *mean, var = flat.chunk(3 if is_complex else 2, -1)
    return Normals((torch.complex(*mean) if is_complex else mean[0]) * units.mean, var * units.var)

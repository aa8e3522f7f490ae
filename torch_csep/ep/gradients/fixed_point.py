"""The gradient of a fixed point, as that of one scalar.

The sites x solve x = U(x, p), where U is one undamped sweep and p stands for all inputs. For a
loss L(x, p), the derivative that includes the movement of x is

    dL/dp = partial_p [L + l' U],    where    (I - partial_x U') l = partial_x L.

GMRES finds l. No sweep of the forward pass is stored, so memory does not depend on their number.
"""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from ..gaussian import Form, Response
from ..gaussian.full import CovarianceForm
from ..gaussian.linearised import LinearisedForm
from ..gaussian.system import SystemForm
from ..gaussian.weighting import weighted
from ..linalg.batch import cast, map_tensors, named_tensors
from ..linalg.krylov import gmres
from ..linalg.numerics import half_dof, inner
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
from ..problem import ConvergenceWarning, Normals, Status, Task
from ..result import Answer, Result
from ..routes import tolerance_for
from ..stage import Context
from ..support.certificate import Columns, exact_answer, least_squares
from .slopes import Named

# Search directions kept by GMRES, for full and for tied sites, and how often it restarts.
RESTART, TIED_RESTART, CYCLES = 80, 32, 8
# Bounds on the share of the right-hand side that it may leave unsolved.
TIGHTEST, LOOSEST = 1e-11, 0.02
# With tied sites and no `tol`, it is no less than this.
TIED_TOL = 1e-3
# If a signal's N x N matrices would have more elements than this, they are never formed.
MOST_COUPLING_ELEMENTS = 2**26

INEXACT = "Some gradients are inexact: EP's fixed point is nearly singular. Raise noise_std."


def _weigh(weights: Named, answer: Answer) -> Tensor:
    """(B, 1) whose gradient is the product of `weights` with the answer's Jacobian."""
    outputs = named_tensors(answer)
    return torch.stack([inner(x, outputs[name]).double() for name, x in weights.items()]).sum(0)


def loss_at_exact(task: Task, context: Context, known: Result, weights: Named) -> Tensor:
    """Least squares on the support."""
    task = weighted(task)
    columns = Columns.of(task)
    seen = columns.power > 0
    w, _, pivots = least_squares(columns, task.y[:, None], seen & (known.answer.inclusion > 0.5))
    answer = exact_answer(task.prior, w[:, 0], seen, pivots.log().sum(-1, keepdim=True))
    return _weigh(weights, answer).sum()


def loss_at_fixed_point(
    task: Task, context: Context, known: Result, weights: Named, tied: bool
) -> Tensor:
    """L + l' U from the module's docstring. Signals that are not CONVERGED hold their variances."""
    settings, task, run = context.settings, weighted(task), task.channels
    tied = tied or settings.method == "tied"
    form = context.cache.prepared(task, settings.method).form(task, tied)
    model = Model.of(form, task.prior, task.noise_std**2)
    free = known.status == Status.CONVERGED
    tol = tolerance_for(task, settings).of(task).detach().maximum(known.residual * free)
    tol = tol.clamp(TIED_TOL if tied and settings.adaptive else TIGHTEST, LOOSEST)

    anchor = cast(known.sites, torch.float64)
    anchor = Normals(anchor.mean, anchor.var.expand(anchor.mean.shape))
    # In these units a move of any site has an effect of the same order.
    var_unit = anchor.var + known.answer.cavity.var.minimum(model.unit_var.detach())
    units = Normals(var_unit.sqrt(), var_unit)
    move = torch.zeros_like(_pack(anchor, units)).requires_grad_()
    sites = map_tensors(torch.add, anchor, _unpack(move, units, anchor.mean.is_complex()))
    response = _respond(model.form, model.noise_var, anchor, sites)
    cavity = cavities(model, sites, response)
    tilted = model.tilt(cavity)
    last = Sweep(sites, cavity, response.log_evidence, known.residual)
    answer = answer_from(model.prior, last, "free_energy" in weights, tilted)
    loss = _weigh(weights, gaussian_where(known.status == Status.UNCONVERGED, answer, sites))
    target = reachable(model, cavity, tilted)
    site_var = site_variance(model, cavity, target).where(free, sites.var.detach())
    update = _pack(sites_for(model, cavity, target, site_var), units)

    def product(v: Tensor) -> Tensor:
        (moved,) = torch.autograd.grad(update, move, v.view_as(move), retain_graph=True)
        return v - moved.view_as(v)

    (slope,) = torch.autograd.grad(loss.sum(), move, retain_graph=True, materialize_grads=True)
    slope = slope.reshape(-1, run * move.shape[-1])  # the equations of channels are coupled
    restart = min(slope.shape[-1], TIED_RESTART if tied else RESTART)
    multiplier, left = gmres(product, slope, tol[::run], restart, CYCLES)
    if (free[::run] & (left > 3 * LOOSEST)).any():
        warnings.warn(INEXACT, ConvergenceWarning, stacklevel=2)
    return (loss + inner(multiplier.view_as(update), update)).sum()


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

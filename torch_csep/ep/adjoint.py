"""Derivatives of the answer, by implicit differentiation of the fixed point.

The sites x solve x = U(x, p), where U is one undamped sweep and p stands for all inputs. For a
loss L(x, p), the derivative that includes the movement of x is

    dL/dp = partial_p [L + l' U],    where    (I - partial_x U') l = partial_x L.

GMRES finds l. Plain iteration would diverge wherever EP needed damping. No sweep of the forward
pass is stored, so memory does not depend on their number.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .batch import chunks, indices, map_tensors, take, tensors
from .certificate import Columns, exact_answer, least_squares
from .forms import Forms, Options
from .full import CovarianceForm
from .gaussian import Form, Normals, Response
from .krylov import gmres
from .linearised import LinearisedForm
from .numerics import half_dof, inner
from .outcome import Answer, ConvergenceWarning, Outcome, Status, answer_from
from .sweep import Model, Sweep, cavities, reachable, sites_for
from .task import Task

# Search directions kept by GMRES, for full and for tied sites, and how often it restarts.
RESTART, TIED_RESTART, CYCLES = 80, 20, 8
# The adjoint solve aims for the forward tolerance, but no lower than this.
FINEST_TOL = 1e-11
# A converged signal whose adjoint residual stays above this gets a warning.
POOR_ADJOINT = 1e-2
# Elements in the N x N matrices of a chunk. If one signal has more, they are never formed.
COUPLING_ELEMENTS, MOST_COUPLING_ELEMENTS = 2**20, 2**26


@dataclass(frozen=True)
class Result:
    """All that is differentiable: the answer, and the cavities that define the marginals."""

    answer: Answer
    cavity: Normals


def attach_gradients(task: Task, options: Options, outcome: Outcome) -> Result:
    """The outcome's values, as functions of the task's tensors."""
    result = Result(outcome.answer, outcome.last.cavity)
    inputs = tensors(task)
    if not (torch.is_grad_enabled() and any(x.requires_grad for x in inputs)):
        return result
    values = iter(_Implicit.apply(map_tensors(Tensor.detach, task), options, outcome, *inputs))
    return map_tensors(lambda _: next(values), result)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, task: Task, options: Options, outcome: Outcome, *_: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.solved = task, options, outcome
        return tuple(x.clone() for x in tensors(Result(outcome.answer, outcome.last.cavity)))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "torch_csep has no second derivatives, so it cannot run a backward pass with "
                "create_graph=True. Use a first-order method, or difference the gradient."
            )
        task, options, outcome = ctx.solved
        with torch.enable_grad(), torch.autocast(task.y.device.type, enabled=False):
            return (
                None,
                None,
                None,
                *_pull_back(task, options, outcome, grads, ctx.needs_input_grad[3:]),
            )


def _pull_back(
    task: Task,
    options: Options,
    outcome: Outcome,
    grads: tuple[Tensor, ...],
    needed: tuple[bool, ...],
) -> list[Tensor | None]:
    """Accumulate the gradient of each needed input, a chunk of signals at a time."""
    inputs, (m, n) = tensors(task), task.size
    totals = [torch.zeros_like(x) if need else None for x, need in zip(inputs, needed, strict=True)]
    exact = outcome.status == Status.EXACT
    swept = ~exact & outcome.answer.free_energy[:, 0].isfinite()
    work = TIED_RESTART * max(m, n) if options.method == "tied" else max(m, n) * n
    for wanted, each in ((exact, m * min(m, n)), (swept, work)):
        for rows in (
            part for block in task.blocks(wanted) for part in chunks(block, each, COUPLING_ELEMENTS)
        ):
            flags = iter(needed)
            part = map_tensors(
                lambda x, flags=flags: x.detach().requires_grad_(next(flags)), task.part(rows)
            )
            weights, known = take((grads, outcome), rows)
            if wanted is exact:
                loss = _weigh(weights, _at_exact(part, known))
            else:
                loss = _at_fixed_point(part, options, known, weights)
            if loss.requires_grad:
                loss.backward()
            for whole, leaf, total in zip(inputs, tensors(part), totals, strict=True):
                if total is not None and leaf.grad is not None:
                    places = task.owner[rows].unique() if whole is task.F else rows
                    total.index_add_(0, places[:1] * 0 if len(whole) == 1 else places, leaf.grad)
    return totals


def _weigh(weights: tuple[Tensor, ...], result: Result) -> Tensor:
    """The scalar whose gradient is the product of `weights` with the result's Jacobian."""
    terms = (inner(weight, x).sum() for weight, x in zip(weights, tensors(result), strict=True))
    return torch.stack(list(terms)).sum()


def _at_exact(task: Task, known: Outcome) -> Result:
    """Least squares on the support."""
    columns = Columns.of(task)
    seen = columns.power > 0
    w, _, pivots = least_squares(columns, task.y[:, None], seen & (known.answer.inclusion > 0.5))
    return Result(*exact_answer(task.prior, w, seen, pivots.log().sum(-1, keepdim=True)))


def _at_fixed_point(
    task: Task, options: Options, known: Outcome, weights: tuple[Tensor, ...]
) -> Tensor:
    """L + l' U from the module's docstring. Signals that are not CONVERGED hold their variances."""
    forms, anchor = Forms(task, options), known.last.sites
    model = Model.of(forms.final, task.prior, forms.noise_var)
    # In these units a move of any site has an effect of the same order.
    var_unit = anchor.var + known.last.cavity.var.minimum(model.unit_var.detach())
    units = Normals(var_unit.sqrt(), var_unit)
    move = torch.zeros_like(_pack(anchor, units)).requires_grad_()
    sites = map_tensors(torch.add, anchor, _unpack(move, units, anchor.mean.is_complex()))

    response = _respond(forms, anchor, sites)
    cavity = cavities(model, sites, response)
    last = Sweep(sites, cavity, response.log_evidence, known.last.residual)
    loss = _weigh(weights, Result(answer_from(task.prior, last, known.status), cavity))
    target = reachable(model, cavity, task.prior.tilt(cavity.mean, cavity.var))
    free = (known.status == Status.CONVERGED)[:, None]
    site_var = sites_for(model, cavity, target).var.where(free, anchor.var)
    update = _pack(sites_for(model, cavity, target, site_var), units)

    def product(v: Tensor) -> Tensor:
        return v - torch.autograd.grad(update, move, v, retain_graph=True)[0]

    (slope,) = torch.autograd.grad(loss, move, retain_graph=True)
    restart = min(move.shape[-1], TIED_RESTART if options.method == "tied" else RESTART)
    adjoint, left = gmres(product, slope, max(options.tol, FINEST_TOL), restart, CYCLES)
    if len(indices(free & (left > max(POOR_ADJOINT, options.tol)))):
        message = (
            "Some gradients are inexact: EP's fixed point is nearly singular. Raise noise_std."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return loss + (adjoint * update).sum()


def _respond(forms: Forms, anchor: Normals, sites: Normals) -> Response:
    """The response at `sites`, in a graph whose derivative in the sites is cheap to repeat."""
    form: Form = forms.final
    noise_var, drift = forms.noise_var, forms.system.drift if forms.dense else None
    expand = (
        isinstance(form, CovarianceForm) and anchor.var.shape[-1] ** 2 <= MOST_COUPLING_ELEMENTS
    )
    at = anchor if expand else sites
    # Where y has a part outside the range of F, moving F tilts the posterior by exp(field' w).
    field = torch.zeros_like(at.mean) if drift is None else drift / noise_var
    tilted = Normals(at.mean + at.var * field, at.var)
    if expand:
        assert isinstance(form, CovarianceForm)
        base, projected = form.respond_with_projection(tilted, noise_var)
    else:
        base = form.respond(tilted, noise_var)
    log_evidence = base.log_evidence + 2 * half_dof(field) * inner(field, at.mean)
    base = replace(base, pull=base.pull + field, log_evidence=log_evidence)
    if expand:
        assert isinstance(form, CovarianceForm)
        return LinearisedForm.of(form.system, anchor, base, projected).respond(sites, noise_var)
    return base


def _pack(sites: Normals, units: Normals) -> Tensor:
    mean = sites.mean / units.mean
    parts = (mean.real, mean.imag) if mean.is_complex() else (mean,)
    return torch.cat([*parts, sites.var / units.var], -1)


def _unpack(flat: Tensor, units: Normals, is_complex: bool) -> Normals:
    *mean, var = flat.chunk(3 if is_complex else 2, -1)
    return Normals((torch.complex(*mean) if is_complex else mean[0]) * units.mean, var * units.var)

"""The answer as a node of autograd's graph.

The sites x solve x = U(x, p), where U is one undamped sweep and p stands for all inputs. For a
loss L(x, p), the derivative that includes the movement of x is

    dL/dp = partial_p [L + l' U],    where    (I - partial_x U') l = partial_x L.

GMRES finds l. Plain iteration would diverge wherever EP needed damping. No sweep of the forward
pass is stored, so memory does not depend on their number.
"""

import warnings
import weakref
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..compiled.problem import covers
from ..core import Context
from ..factors import Tilted
from ..factors.slabs import Gated
from ..gaussian import COARSE_TOL, Form, Response
from ..gaussian.choice import Forms
from ..gaussian.full import CovarianceForm
from ..gaussian.linearised import LinearisedForm
from ..gaussian.system import SystemForm
from ..gaussian.tied import TiedForm
from ..gaussian.weighting import weighted
from ..gaussian.whitening import WhiteningCache
from ..linalg.batch import (
    cast,
    chunks,
    counts_of,
    indices,
    map_tensors,
    modules_of,
    named_tensors,
    take,
    with_tensors,
)
from ..linalg.krylov import gmres
from ..linalg.native import is_readable
from ..linalg.numerics import half_dof, inner, is_moderate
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
from ..state import Answer, ConvergenceWarning, Normals, State, Status, Task
from ..steps.working_set import suits_working_set
from ..support.certificate import Columns, exact_answer, least_squares
from .compiled import pull_back_compiled, suits_kernels
from .tied import solve_tied
from .working_set import loss_through_set

# Search directions kept by GMRES, for full and for tied sites, and how often it restarts.
RESTART, TIED_RESTART, CYCLES = 80, 32, 8
# Bounds on the share of the right-hand side that it may leave unsolved.
TIGHTEST, LOOSEST = 1e-11, 0.02
# With tied sites that share is so many times the forward pass's residual, and by default no less
# than this.
TIED_SLACK, TIED_TOL = 5, 1e-3
# With tied sites, a signal holds about so many work arrays.
TIED_WORK = 8
# If a signal's N x N matrices would have more elements than this, they are never formed.
MOST_COUPLING_ELEMENTS = 2**26

Named = dict[str, Tensor]


def unsupported(tool: str) -> NotImplementedError:
    """The error for a tool of torch that needs a fixed sequence of operations."""
    return NotImplementedError(
        f"torch_csep's solver sweeps until each signal has converged, so it does not work with "
        f"{tool}. Call it eagerly, or use UnrolledEPLayer, which makes a fixed number of sweeps."
    )


def attach_gradients(task: Task, context: Context, state: State) -> Answer:
    """The state's answer, as a function of the task's tensors."""
    needed: list[bool] = []
    map_tensors(lambda x: needed.append(x.requires_grad), task)
    held = _held_parameters(task)
    if not (torch.is_grad_enabled() and (held or any(needed))):
        return state.answer
    inputs = {name: x for name, x in named_tensors(task).items() if x.requires_grad}
    fixed = map_tensors(Tensor.detach, task)
    values = _Implicit.apply(fixed, context, state, list(inputs), *inputs.values(), *held)
    outputs = dict(zip(named_tensors(state.answer), values, strict=True))
    return with_tensors(state.answer, outputs)


def _held_parameters(task: Task) -> list[Tensor]:
    """Those of the modules in a user's prior or likelihood."""
    modules = () if isinstance(task.prior, Gated) else modules_of(task.prior).values()
    return list({x: None for module in modules for x in module.parameters() if x.requires_grad})


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, task: Task, context: Context, state: State, names: list[str], *_: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.set_materialize_grads(False)
        # Sweeps run in inference mode, whose tensors no graph may hold.
        state = map_tensors(lambda x: x.clone() if x.is_inference() else x, state)
        # Saved tensors are freed by the backward pass. The cache lives as long as one of them.
        tensors: list[Tensor] = []
        keeper = task.y.new_empty(0)
        blank = keeper.clone()
        map_tensors(tensors.append, (task, state))
        frame = map_tensors(lambda _: blank, (task, state))
        vars(keeper)["cache"] = context.cache
        ctx.save_for_backward(keeper, *tensors)
        ctx.solved = frame, context.settings, weakref.ref(context.cache), names
        return tuple(x.clone() for x in named_tensors(state.answer).values())

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "torch_csep has no second derivatives, so it cannot run a backward pass with "
                "create_graph=True. Use a first-order method, or UnrolledEPLayer."
            )
        checks = torch._C._functorch.is_batchedtensor, torch._C._functorch.is_legacy_batchedtensor
        if any(check(x) for check in checks for x in grads if x is not None):
            raise unsupported("batched gradients, as in jacobian(vectorize=True)")
        frame, settings, cache, names = ctx.solved
        _keeper, *saved = ctx.saved_tensors
        task, state = map_tensors(lambda _: saved.pop(0), frame)
        context = Context(settings, cache() or WhiteningCache(), None)
        pairs = zip(named_tensors(state.answer), grads, strict=True)
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            torch.autocast(task.y.device.type, enabled=False),
        ):
            weights = {name: x.clone() for name, x in pairs if x is not None}
            return None, None, None, None, *_pull_back(task, context, state, weights, names)


def _pull_back(
    task: Task, context: Context, state: State, weights: Named, names: list[str]
) -> list[Tensor]:
    """Accumulate the gradient of each named input, a chunk of signals at a time."""
    inputs, (m, n) = named_tensors(task), task.size
    totals = {name: torch.zeros_like(inputs[name]) for name in names}
    held = {x: torch.zeros_like(x) for x in _held_parameters(task)}
    exact = state.status[:, 0] == Status.EXACT
    swept = ~exact & (state.answer.free_energy + state.residual)[:, 0].isfinite()
    tied, longest, run = state.tied[:, 0], max(m, n), task.channels
    # On the cheapest route, full sweeps stop too far from their fixed point to differentiate it.
    # The working set's way serves them, and the tied signals that were slow or have their own rows.
    by_set = ~task.noiseless & (is_cheapest(task, context.settings) and suits_working_set(task))
    tied = tied & ~(by_set & ((state.status[:, 0] != Status.CONVERGED) | task.has_own_rows))
    readable = weights.keys() == {"mean"} and is_readable(weights["mean"]) and covers(task)
    settled = swept & tied & (state.status[:, 0] != Status.UNCONVERGED)
    if readable and task.is_uniform and len(signals := indices(settled)):
        forms, known = Forms(task.part(signals), "tied", context.cache), take(state, signals)
        tol = _tolerance(forms, context, known)
        if (context.settings.adaptive or "F" not in names) and suits_kernels(forms, tol):
            weight = take(weights["mean"], signals)
            grads, unsolved = pull_back_compiled(forms, known, weight, tol, names)
            for name in names:
                _add(totals[name], signals, grads[name])
            swept, tied = swept.index_copy(0, signals, unsolved[:, 0]), tied & ~by_set
    by_set_work = task.beside_matrix(m * min(m, n) // TIED_WORK)
    routes = (
        ("exact", exact, m * min(m, n)),
        ("tied", swept & tied, longest * TIED_WORK),
        ("working set", swept & ~tied & by_set, max(longest, by_set_work)),
        ("full", swept & ~tied & ~by_set, longest * n),
    )
    counts = counts_of(*(wanted for _, wanted, _ in routes))
    for (route, wanted, each), count in zip(routes, counts, strict=True):
        if not (count and weights):
            continue
        for signals in (part for block in task.blocks(wanted) for part in chunks(block, each, run)):
            part, known = task.part(signals), take(state, signals)
            leaves = {name: named_tensors(part)[name].detach().requires_grad_() for name in names}
            part = with_tensors(part, leaves)
            own = {name: take(x, signals) for name, x in weights.items()}
            if route == "exact":
                loss = _weigh(own, _at_exact(part, known))
            elif route == "working set":
                loss = loss_through_set(weighted(part), known.answer, own)
            else:
                loss = _at_fixed_point(part, context, known, own, route == "tied")
            if not loss.requires_grad:
                continue
            found = torch.autograd.grad(loss, [*leaves.values(), *held], allow_unused=True)
            for name, grad in zip(leaves, found, strict=False):
                if grad is not None:
                    _add(totals[name], task.matrices_of(signals) if name == "F" else signals, grad)
            for total, grad in zip(held.values(), found[len(leaves) :], strict=True):
                total += 0 if grad is None else grad
    return [*totals.values(), *held.values()]


def _add(total: Tensor, places: Tensor, part: Tensor) -> None:
    total.add_(part) if len(total) == len(part) else total.index_add_(0, places, part.to(total))


def _weigh(weights: Named, answer: Answer) -> Tensor:
    """The scalar whose gradient is the product of `weights` with the answer's Jacobian."""
    outputs = named_tensors(answer)
    return torch.stack(
        [inner(x, outputs[name]).sum().double() for name, x in weights.items()]
    ).sum()


def _at_exact(task: Task, known: State) -> Answer:
    """Least squares on the support."""
    task = weighted(task)
    columns = Columns.of(task)
    seen = columns.power > 0
    w, _, pivots = least_squares(columns, task.y[:, None], seen & (known.answer.inclusion > 0.5))
    return exact_answer(task.prior, w, seen, pivots.log().sum(-1, keepdim=True))


def _at_fixed_point(
    task: Task, context: Context, known: State, weights: Named, tied: bool
) -> Tensor:
    """L + l' U from the module's docstring. Signals that are not CONVERGED hold their variances."""
    forms = Forms(task, "tied" if tied else context.settings.method, context.cache)
    model, free = (
        Model.of(forms.final, task.prior, forms.noise_var),
        known.status == Status.CONVERGED,
    )
    tol = _tolerance(forms, context, known)
    simple = isinstance(model.form, TiedForm) and task.is_plain and not task.y.is_complex()
    written_out = simple and forms.whitening().all_seen
    loss, left = (_tied if written_out else _general)(forms, model, known, weights, free, tol)
    if (free[:: task.channels] & (left > 3 * LOOSEST)).any():
        message = (
            "Some gradients are inexact: EP's fixed point is nearly singular. Raise noise_std."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return loss


def _tolerance(forms: Forms, context: Context, known: State) -> Tensor:
    """(B, 1) near that of the forward pass, as far as double precision allows."""
    settings, reached = context.settings, known.residual * (known.status == Status.CONVERGED)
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
    last, tilted = Sweep(sites, cavity, response.log_evidence, known.residual), model.tilt(cavity)
    answer = answer_from(model.prior, last, "free_energy" in weights, tilted)
    if (lost := known.status == Status.UNCONVERGED).any():
        answer = gaussian_where(lost, answer, sites)
    target = reachable(model, cavity, tilted)
    site_var = site_variance(model, cavity, target).where(free, sites.var.detach())
    return _weigh(weights, answer), last, tilted, sites_for(model, cavity, target, site_var)


def _tied(
    forms: Forms, model: Model, known: State, weights: Named, free: Tensor, tol: Tensor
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
    slopes = torch.autograd.grad(loss, leaves, retain_graph=True, materialize_grads=True)
    point = model, last, tilted, free
    (of_mean, of_tie), left = solve_tied(*point, slopes, tol, (TIED_RESTART, CYCLES))
    moved = (of_mean * update.mean).sum() + (of_tie * free * form.tie(update.var)).sum()
    return loss + moved, left


def _general(
    forms: Forms, model: Model, known: State, weights: Named, free: Tensor, tol: Tensor
) -> tuple[Tensor, Tensor]:
    """With autograd's own products."""
    anchor, run = cast(known.sites, torch.float64), forms.task.channels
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

    (slope,) = torch.autograd.grad(loss, move, retain_graph=True, materialize_grads=True)
    slope = slope.reshape(-1, run * move.shape[-1])  # the equations of channels are coupled
    restart = min(slope.shape[-1], TIED_RESTART if forms.method == "tied" else RESTART)
    multiplier, left = gmres(product, slope, tol[::run], restart, CYCLES)
    return loss + (multiplier.view_as(update) * update).sum(), left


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

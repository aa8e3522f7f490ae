"""The answer as a node of autograd's graph. `_ways_back` chooses an adjoint for each signal."""

import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..factors.slabs import Gated
from ..linalg.batch import (
    chunks,
    indices,
    map_tensors,
    modules_of,
    named_tensors,
    take,
    with_tensors,
)
from ..prepared import Cache
from ..problem import Status, Task
from ..result import Answer, Result, Source
from ..routes import is_cheapest
from ..stage import HANDOVER_TOL, Context
from .covariance import free_energy_of, pull_back_set
from .fixed_point import loss_at_exact, loss_at_fixed_point
from .slopes import Named
from .tied import pull_back_tied, secant_in_noise

# From some signals, their results and the slopes of a loss, to the gradients of the named inputs.
PullBack = Callable[[Task, Context, Result, Named, list[str]], Named]

# With tied sites, a signal holds about so many work arrays.
TIED_WORK = 8


def unsupported(tool: str) -> NotImplementedError:
    """The error for a tool of torch that needs a fixed sequence of operations."""
    return NotImplementedError(
        f"torch_csep's solver sweeps until each signal has converged, so it does not work with "
        f"{tool}. Call it eagerly, or use UnrolledEPLayer, which makes a fixed number of sweeps."
    )


def attach_gradients(
    task: Task, fixed: Task, context: Context, result: Result, sole: Source | None, mean_only: bool
) -> Answer:
    """The result's answer, or only its mean, as a function of the tensors in `task`.

    `fixed` is that task without a graph. `sole` is the solver that has finished all signals, if it
    is known that one has. The backward pass then need not wait for the device.
    """
    if not torch.is_grad_enabled():
        return result.answer
    inputs = {name: x for name, x in named_tensors(task).items() if x.requires_grad}
    if not (inputs := inputs | _held_parameters(task)):
        return result.answer
    outputs = {"mean": result.answer.mean} if mean_only else named_tensors(result.answer)
    # A checkpoint repeats the call, and must be handed tensors of the same shapes both times.
    fixed = replace(fixed, norms=None)
    values = _Implicit.apply(
        (fixed, result), context, sole, list(inputs), outputs, *inputs.values()
    )
    return with_tensors(result.answer, dict(zip(outputs, values, strict=True)))


def _held_parameters(task: Task) -> Named:
    """The trainable parameters of any modules in a user's prior or likelihood."""
    modules = () if isinstance(task.prior, Gated) else modules_of(task.prior).values()
    held = {x: None for module in modules for x in module.parameters() if x.requires_grad}
    return {f"held.{number}": x for number, x in enumerate(held)}


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        solved: tuple[Task, Result],
        context: Context,
        sole: Source | None,
        names: list[str],
        outputs: Named,
        *_: Tensor,
    ) -> tuple[Tensor, ...]:
        ctx.set_materialize_grads(False)
        # Saved tensors are freed by the backward pass. The cache lives as long as one of them.
        tensors: list[Tensor] = []
        keeper, blank = solved[0].y.new_empty(0), solved[0].y.new_empty(0)
        frame = map_tensors(lambda x: tensors.append(x) or blank, solved)  # type: ignore[func-returns-value]
        vars(keeper)["cache"] = context.cache
        ctx.save_for_backward(keeper, *tensors)
        ctx.solved = frame, context.settings, weakref.ref(context.cache), sole, names, list(outputs)
        return tuple(x.clone() for x in outputs.values())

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
        frame, settings, cache, sole, names, outputs = ctx.solved
        _keeper, *saved = ctx.saved_tensors
        task, result = map_tensors(lambda _: saved.pop(0), frame)
        context = Context(settings, cache() or Cache())
        task = task if sole is None else task.assumed_noisy()
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            torch.autocast(task.y.device.type, enabled=False),
        ):
            pairs = zip(outputs, grads, strict=True)
            slopes = {
                name: x.clone() if x.is_inference() else x.resolve_neg()
                for name, x in pairs
                if x is not None
            }
            return (
                None,
                None,
                None,
                None,
                None,
                *_pull_back(task, context, result, slopes, names, sole),
            )


def _pull_back(
    task: Task,
    context: Context,
    result: Result,
    slopes: Named,
    names: list[str],
    sole: Source | None,
) -> list[Tensor | None]:
    """Accumulate the gradient of each named input, a chunk of signals at a time."""
    inputs = named_tensors(task) | _held_parameters(task)
    if sole is not None and slopes:
        grads = _roughly(task, context, result, slopes, names, sole, context.cache.slots)
        return [grads[name].sum_to_size(inputs[name].shape) for name in names]
    totals = {name: torch.zeros_like(inputs[name]) for name in names}
    for pull_back, who, each in _ways_back(task, context, result, slopes) if slopes else ():
        blocks = [indices(who)] if task.is_uniform else task.blocks(who)
        for signals in (x for block in blocks for x in chunks(block, each, task.channels)):
            part, own = task.part(signals), {name: take(x, signals) for name, x in slopes.items()}
            grads = pull_back(part, context, take(result, signals), own, names)
            for name in grads.keys() & totals.keys():
                total = totals[name]
                if len(total) == 1 or name.startswith("held") or len(signals) == len(task.y):
                    total += grads[name].sum_to_size(total.shape)
                else:
                    places = task.matrices_of(signals) if name == "F" else signals
                    total.index_add_(
                        0, places, grads[name].sum_to_size(len(places), *total.shape[1:]).to(total)
                    )
    return list(totals.values())


def _ways_back(
    task: Task, context: Context, result: Result, slopes: Named
) -> list[tuple[PullBack, Tensor, int]]:
    """Each way, the (B,) signals that take it, and the size of its work arrays for one of them.

    Unless a small `tol` was asked for, sweeps stop too far from their fixed point to differentiate
    it. Those on a real matrix under a built-in slab are then pulled back roughly.
    """
    settings, (m, n) = context.settings, task.size
    status, tied = result.status[:, 0], result.tied[:, 0]
    exact = status == Status.EXACT
    swept = ~exact & (result.answer.free_energy + result.residual)[:, 0].isfinite()
    rough = ~task.noiseless & (task.is_sparse_linear and not task.y.is_complex())
    loose = settings.method == "tied" and (settings.adaptive or settings.tol >= HANDOVER_TOL)
    # By default a tiny problem is solved to many digits, but in float32 its gradient needs no more.
    cheapest = is_cheapest(task, replace(settings, adaptive=False))
    rough &= swept & (cheapest or loose)
    by_tied = rough & tied & (status == Status.CONVERGED)
    by_tied &= task.is_uniform and task.has_even_rows and bool(task.column_power().all())
    by_set = rough & ~by_tied & cheapest
    swinging = by_set & tied & (status == Status.SETTLED) & task.has_even_rows
    precise = swept & ~by_tied & ~by_set
    work = max(m, n) if task.F.shape[0] == 1 else m * n
    ways: list[tuple[PullBack, Tensor, int]] = [
        (partial(_by_autograd, loss_at_exact), exact, m * min(m, n)),
        (partial(_roughly, source=Source.TIED), by_tied, max(m, n)),
        (partial(_roughly, source=Source.SET), by_set & ~swinging, work),
        (_swinging, swinging, work),
        (
            partial(_by_autograd, partial(loss_at_fixed_point, tied=True)),
            precise & tied,
            max(m, n) * TIED_WORK,
        ),
        (
            partial(_by_autograd, partial(loss_at_fixed_point, tied=False)),
            precise & ~tied,
            max(m, n) * n,
        ),
    ]
    return [way for way in ways if way[1].any()]


def _roughly(
    task: Task,
    context: Context,
    result: Result,
    slopes: Named,
    names: list[str],
    source: Source,
    slots: int = 0,
) -> Named:
    """Through the adjoint of this solver. The free energy is stationary, and needs none."""
    prepared, slopes = context.cache.unweighted(task, context.settings.method), dict(slopes)
    of_energy, grads = slopes.pop("free_energy", None), {}
    if source == Source.TIED and slopes.keys() == {"mean"}:
        grads = pull_back_tied(prepared, task, result, slopes["mean"], names)
    elif slopes:
        grads = pull_back_set(prepared, task, result, slopes, names, slots * (source == Source.SET))
    if of_energy is None:
        return grads

    def loss_of(task: Task, *_: object) -> Tensor:
        return (of_energy * free_energy_of(prepared, task, result)).sum()

    found = _by_autograd(loss_of, task, context, result, {}, names)
    return {name: x + grads[name].sum_to_size(x.shape) if grads else x for name, x in found.items()}


def _swinging(
    task: Task, context: Context, result: Result, slopes: Named, names: list[str]
) -> Named:
    grads = _roughly(task, context, result, slopes, names, Source.SET)
    if "noise_std" in names and slopes.keys() == {"mean"}:
        grads["noise_std"] = secant_in_noise(task, context, slopes["mean"])
    return grads


def _by_autograd(
    loss_of: Callable[[Task, Context, Result, Named], Tensor],
    task: Task,
    context: Context,
    result: Result,
    slopes: Named,
    names: list[str],
) -> Named:
    """The gradients of a scalar that stands in for the loss."""
    inputs = named_tensors(task)
    leaves = {name: inputs[name].detach().requires_grad_() for name in names if name in inputs}
    with torch.enable_grad():
        loss = loss_of(with_tensors(task, leaves), context, result, slopes)
        leaves |= _held_parameters(task)
        if not loss.requires_grad:
            return {}
        found = torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)
    return dict(zip(leaves, found, strict=True))

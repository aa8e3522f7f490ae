"""The answer as a node of autograd's graph. Each signal goes back by the way that it came."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..compiled.problem import covers
from ..core import Context
from ..factors.slabs import Gated
from ..gaussian.choice import Forms
from ..gaussian.whitening import WhiteningCache
from ..linalg.batch import (
    chunks,
    counts_of,
    detached,
    indices,
    map_tensors,
    modules_of,
    named_tensors,
    take,
    with_tensors,
)
from ..linalg.native import is_readable
from ..state import Answer, State, Status, Task
from .compiled import pull_back_compiled, suits_kernels
from .fixed_point import Named, adjoint_tolerance, loss_at_exact, loss_at_fixed_point, may_be_rough
from .working_set import loss_through_set

# With tied sites, a signal holds about so many work arrays.
TIED_WORK = 8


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
    fixed = detached(task)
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
    tied = state.tied[:, 0]
    longest = max(m, n)
    run = task.channels
    # On the cheapest route, full sweeps stop too far from their fixed point to differentiate it.
    # The working set's way serves them, and the tied signals that were slow or have their own rows.
    rough = may_be_rough(task, context.settings)
    by_set = ~task.noiseless & rough
    tied = tied & ~(by_set & ((state.status[:, 0] != Status.CONVERGED) | task.has_own_rows))
    readable = weights.keys() == {"mean"} and is_readable(weights["mean"]) and covers(task)
    settled = swept & tied & (state.status[:, 0] != Status.UNCONVERGED)
    if readable and task.is_uniform and len(signals := indices(settled)):
        forms = Forms(task.part(signals), "tied", context.cache)
        known = take(state, signals)
        tol = adjoint_tolerance(forms, context, known)
        if (context.settings.adaptive or "F" not in names) and suits_kernels(forms, tol):
            weight = take(weights["mean"], signals)
            grads, unsolved = pull_back_compiled(forms, known, weight, tol, names, rough)
            for name in names:
                _add(totals[name], signals, grads[name])
            swept = swept.index_copy(0, signals, unsolved[:, 0])
    by_set_work = task.beside_matrix(m * min(m, n) // TIED_WORK)
    routes: tuple[tuple[Callable[..., Tensor], Tensor, int], ...] = (
        (loss_at_exact, exact, m * min(m, n)),
        (partial(loss_at_fixed_point, tied=True), swept & tied, longest * TIED_WORK),
        (loss_through_set, swept & ~tied & by_set, max(longest, by_set_work)),
        (partial(loss_at_fixed_point, tied=False), swept & ~tied & ~by_set, longest * n),
    )
    counts = counts_of(*(wanted for _, wanted, _ in routes))
    for (loss_of, wanted, each), count in zip(routes, counts, strict=True):
        if not (count and weights):
            continue
        blocks = task.blocks(wanted, count)
        for signals in (part for block in blocks for part in chunks(block, each, run)):
            part, known = task.part(signals), take(state, signals)
            leaves = {name: named_tensors(part)[name].detach().requires_grad_() for name in names}
            part = with_tensors(part, leaves)
            own = {name: take(x, signals) for name, x in weights.items()}
            loss = loss_of(part, context, known, own)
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

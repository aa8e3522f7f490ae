"""The one loop: step, ask the stopping rule, and drop the signals that have stopped."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from ..factors import Prior
from ..gaussian.tied import TiedForm
from ..linalg.batch import assemble, cast, everyone, indices, take
from ..state import Normals
from .stopping import StoppingRule
from .sweep import Model, Step, Sweep
from .tied_sweep import TiedModel, tied_sweep

AnyModel = TypeVar("AnyModel", Model, TiedModel)


@dataclass(frozen=True)
class Stop:
    """Where each signal left the loop."""

    last: Sweep
    sweeps: Tensor  # (B, 1)
    prior: Prior
    noise_var: Tensor


def iterate(
    stepper: Callable[[AnyModel, Normals, Tensor | None], tuple[AnyModel, Step]],
    rule: StoppingRule,
    model: AnyModel,
    sites: Normals,
    budget: Tensor,
    observe: Callable[[Tensor, AnyModel, Sweep, int], None] | None,
) -> Stop:
    """Sweep a batch until every signal has stopped.

    `stepper` receives the tolerances, or None if nobody will read its residual. It returns the next
    model, which may have learned, and the step made. `observe` receives the signals that made a
    sweep, their model and that sweep, and how many go on.
    """
    signals, history, number = everyone(budget), rule.init(budget), 0
    stops: list[tuple[Tensor, Stop]] = []
    first_spent = int(budget.min()) if rule.stride > 1 else 0
    while True:
        number += 1
        judge = number % rule.stride == 0 or number >= first_spent
        judge |= rule.keep_best and number == 1  # a phase never ends worse than it began
        next_model, step = stepper(model, sites, history.tol if judge or observe else None)
        staying = signals
        if judge:
            history, running = rule.update(history, step, number)
            staying = indices(running)
        if observe is not None:
            observe(signals, model, step.last, len(staying))
        model, sites = next_model, step.following
        if len(staying) < len(signals):
            assert history.kept is not None
            sweeps = budget.new_full((1, 1), number)
            stop = Stop(history.kept, sweeps, model.prior, model.noise_var)
            if not len(staying):
                return assemble([*stops, (signals, stop)])
            leaving = indices(~running, len(signals) - len(staying))
            stops.append((signals[leaving], take(stop, leaving)))
            if not rule.keep_best:
                history = replace(history, kept=None)
            signals, (model, sites, history) = (
                signals[staying],
                take((model, sites, history), staying),
            )


def iterate_tied(
    damping: float,
    rule: StoppingRule,
    model: Model,
    sites: Normals,
    budget: Tensor,
    observe: Callable[[Tensor, Model, Sweep, int], None] | None,
) -> Stop:
    """`iterate` for a `TiedForm` that learns nothing, on the lean sweep."""
    assert isinstance(model.form, TiedForm)
    lean, first = TiedModel.of(model), Normals(sites.mean, model.form.tie(sites.var))

    def untied(last: Sweep, profile: Tensor) -> Sweep:
        return replace(last, sites=Normals(last.sites.mean, last.sites.var * profile))

    def stepper(lean: TiedModel, sites: Normals, tol: Tensor | None) -> tuple[TiedModel, Step]:
        return lean, tied_sweep(lean, sites, damping, judge=tol is not None)[0]

    def show(running: Tensor, lean: TiedModel, last: Sweep, going: int) -> None:
        assert observe is not None
        whole, last = cast((take(model, running), untied(last, lean.profile)), torch.float64)
        evidence = whole.form.respond(last.sites, whole.noise_var).log_evidence
        observe(running, whole, replace(last, log_evidence=evidence), going)

    observer = show if observe else None
    stop = iterate(stepper, rule, lean, first, budget, observer)
    return replace(stop, last=untied(stop.last, lean.profile))

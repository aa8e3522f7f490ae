"""The one loop: step, ask the stopping rule, and drop the signals that have stopped."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from ..factors import Prior
from ..linalg.batch import assemble, everyone, indices, take
from ..state import Normals
from .stopping import StoppingRule
from .sweep import Model, Step, Sweep


@dataclass(frozen=True)
class Stop:
    """Where each signal left the loop."""

    last: Sweep
    sweeps: Tensor  # (B, 1)
    prior: Prior
    noise_var: Tensor


def iterate(
    stepper: Callable[[Model, Normals, Tensor | None], tuple[Model, Step]],
    rule: StoppingRule,
    model: Model,
    sites: Normals,
    budget: Tensor,
    observe: Callable[[Tensor, Model, Sweep, int], None] | None,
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

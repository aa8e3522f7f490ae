"""The one loop: step, ask the stopping rule, and drop the signals that have stopped."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..factors import Prior
from ..linalg.batch import assemble, everyone, indices, take
from ..state import Normals
from .stopping import StoppingRule
from .sweep import Model, Step, Sweep

# From a model, sites and tolerances to the next model, which may have learned, and the step made.
Stepper = Callable[[Model, Normals, Tensor], tuple[Model, Step]]
# Receives the signals that made a sweep, their model and that sweep, and how many go on.
Observer = Callable[[Tensor, Model, Sweep, int], None]


@dataclass(frozen=True)
class Stop:
    """Where each signal left the loop."""

    last: Sweep
    sweeps: Tensor  # (B, 1)
    prior: Prior
    noise_var: Tensor


def iterate(
    stepper: Stepper,
    rule: StoppingRule,
    model: Model,
    sites: Normals,
    budget: Tensor,
    observe: Observer | None,
    *,
    inference_mode: bool,
) -> Stop:
    """Sweep a batch until every signal has stopped."""
    signals, history, number = everyone(budget), rule.init(budget), 0
    stops: list[tuple[Tensor, Stop]] = []
    with torch.inference_mode() if inference_mode else torch.no_grad():
        while len(signals):
            number += 1
            following_model, step = stepper(model, sites, history.tol)
            history, running = rule.update(history, step, number)
            staying = indices(running)
            if observe is not None:
                observe(signals, model, step.last, len(staying))
            model, sites = following_model, step.following
            if len(staying) < len(signals):
                assert history.kept is not None
                stop = Stop(
                    history.kept, budget.new_full((1, 1), number), model.prior, model.noise_var
                )
                leaving = indices(~running)
                stops.append((signals[leaving], take(stop, leaving)))
                signals, (model, sites, history) = (
                    signals[staying],
                    take((model, sites, history), staying),
                )
    return assemble(stops)

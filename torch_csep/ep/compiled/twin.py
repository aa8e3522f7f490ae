"""What the twins of steps share: they hand a block to a kernel, and report its sweeps."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Generic, TypeVar

import torch
from torch import Tensor

from ..core import Block, Step
from ..factors.composite import slab_of
from ..linalg.batch import take
from ..linalg.native import call, views_of
from ..linalg.numerics import precisions
from ..loop.trace import Tracer
from ..state import Normals
from .problem import Arguments, state_arguments

Kind = TypeVar("Kind", bound=Step)

# A record of the trace holds a sweep's number, its signal, and these.
TRACED = "residual", "free_energy", "logit", "growth", "noise_var"
# A signal makes about so many products with F, by which the count of threads is chosen.
PRODUCTS = 10


class Twin(ABC, Generic[Kind]):
    """The same step in C++, for real data on a CPU."""

    @abstractmethod
    def supports(self, step: Kind, block: Block) -> bool:
        """Whether its kernel knows this kind of problem."""

    @abstractmethod
    def run(self, step: Kind, block: Block, who: Tensor | bool) -> None:
        """Do what the step would do to those of these signals that it takes."""


def widen_variances(block: Block, width: int) -> None:
    """Give the state's variances at least so many columns."""
    state = block.state
    cavity, sites = (
        x if x.var.shape[-1] >= width else Normals(x.mean, x.var.repeat(1, width))
        for x in (state.answer.cavity, state.sites)
    )
    block.state = replace(state, answer=replace(state.answer, cavity=cavity), sites=sites)


def run_kernel(
    kernel: str,
    step: Step,
    block: Block,
    arguments_for: Callable[[torch.dtype], Arguments],
    single_first: bool,
) -> bool:
    """Run the step in each precision in turn. Returns whether it took any signals."""
    task, context, tolerance, any_taken = block.task, block.context, block.tolerance, False
    common = {
        "noise_share": tolerance.noise_share,
        "tightest": tolerance.tightest,
        "loosest": tolerance.loosest,
        "evidence": block.settings.evidence,
        "traced": context.tracer is not None,
    }
    work = PRODUCTS * len(task.y) * task.size[0] * task.size[1]
    for dtype in precisions(single_first):
        arguments = common | arguments_for(dtype)
        result = call(kernel, dtype, work, views_of(state_arguments(block.state) | arguments))
        *trace, taken, passed, _ = result
        if taken:
            context.ran(f"{step.name}, compiled")
            any_taken = True
        if context.tracer is not None and trace:
            records = torch.tensor(trace, dtype=torch.float64, device="cpu")
            _report(context.tracer, step.phase, records.view(-1, 2 + len(TRACED)), block)
        if not passed:
            break
    return any_taken


def _report(tracer: Tracer, phase: str, records: Tensor, block: Block) -> None:
    """Report the sweeps in order."""
    records = records[records[:, 1].argsort()]
    records = records[records[:, 0].argsort(stable=True)]
    unit = slab_of(block.prior).unit()
    counts = records[:, 0].unique_consecutive(return_counts=True)[1].tolist()
    for sweep, going in zip(records.split(counts), [*counts[1:], 0], strict=True):
        _, signals, residual, energy, logit, growth, noise_var = sweep.split(1, -1)
        signals, shown = signals[:, 0].long(), {}
        if block.learner is not None:
            shown = block.learner.shown(logit, take(unit, signals) * growth.sqrt(), noise_var)
        tracer.report(
            phase, block.numbers[signals], shown | {"free_energy": energy}, residual, going
        )

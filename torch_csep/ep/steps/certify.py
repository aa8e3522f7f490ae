"""The steps that prove a noiseless answer exact, or show that there is none."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from ..core import Block, Step
from ..linalg.batch import indices, take
from ..linalg.numerics import squared_norm
from ..loop.em import signal_power
from ..state import Normals, Source, State, Status
from ..support.certificate import certify, precision_of

# A learned noise below this share of y's power may be none at all.
FAINT_NOISE = 1e-3
# y contradicts F if it lies outside its range by so many times the precision of the data.
GROSS = 100


class Contradiction(ValueError):
    """No w reproduces a noiseless y. The argument is the index of the signal."""


def may_be_noiseless(block: Block) -> Tensor | bool:
    """(B, 1) whether there is no noise, or a learned one is so faint that there may be none."""
    if block.learner is None or not block.learner.noise:
        return block.forms.noiseless
    power = signal_power(block.task, block.learner)
    return (block.noise_var <= FAINT_NOISE * power) | (power == 0)


@dataclass(frozen=True)
class Certify(Step):
    """Fit y by least squares on the likeliest columns, and mark it EXACT if that proves itself.

    It follows the sweeps of a noiseless signal, and often ends it long before they would converge.
    """

    name: ClassVar[str] = "certificate"

    def takes(self, block: Block) -> Tensor | bool:
        if not (block.forms.dense and block.task.is_plain):
            return False
        state = block.state
        return (state.status != Status.EXACT) & state.residual.isfinite() & may_be_noiseless(block)

    def run(self, block: Block, dtype: torch.dtype) -> None:
        task = block.task
        learner = block.learner
        cavity = block.cavities(True)
        inclusion = block.prior.tilt(cavity.mean, cavity.var).inclusion
        gain = block.forms.per_signal(block.forms.whitening.gain)
        rank = (gain > 0).sum(-1, keepdim=True).double()
        passed, answer = certify(replace(task, prior=block.prior), rank, inclusion)
        if learner is not None and learner.noise:  # only a spare measurement shows that it is zero
            size = ((answer.variance == 0) & (answer.inclusion > 0)).sum(-1)
            passed &= size < task.count[:, 0]
        if learner is not None and learner.shared:
            passed = passed & passed.all()
        state, signals = block.state, indices(passed)
        zero = torch.zeros_like(state.residual)
        status = state.status.new_full((1, 1), Status.EXACT)
        source = state.source.clamp_min(Source.TIED)
        sites = Normals(answer.mean, answer.variance)
        exact = State(answer, sites, zero, status, state.iterations, source, zero)
        block.write(signals, take(exact, signals))


@dataclass(frozen=True)
class CheckRange(Step):
    """Refuse a noiseless y that lies outside the range of F, before any sweeps are spent on it."""

    name: ClassVar[str] = ""

    def takes(self, block: Block) -> Tensor | bool:
        spans_all = block.forms.dense and block.forms.whitening.full_rank
        return not spans_all and block.state.status != Status.EXACT

    def run(self, block: Block, dtype: torch.dtype) -> None:
        task = block.task
        if block.forms.dense:
            outside = block.forms.system.leftover
            share = GROSS * precision_of(task)
        else:
            outside = task.operator.outside_range(task.y, task.row_weights)
            share = task.operator.error**0.5
        if len(wrong := indices(outside > share**2 * squared_norm(task.y))):
            raise Contradiction(int(block.numbers[wrong[0]]))

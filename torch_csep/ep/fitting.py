"""The learning pass of `fit`: starting values, sweeps with EM steps, and the values they reach."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .batch import indices, map_tensors, put, take
from .block import Block
from .forms import Options
from .gaussian import Normals
from .learning import Learner
from .numerics import energy, half_dof, log_gaussian
from .outcome import Status
from .phases import COARSE_TOL, plan
from .priors import RAREST, Gated
from .task import Task
from .trace import Tracer

# The share of y's energy first put down to noise. EM lowers a noise level readily, but barely
# raises it: a start ten times lower loses several decibels.
FIRST_NOISE = 0.05
# The first rho expects this many non-zeros for each measurement.
FIRST_LOAD = 0.4
# EM still moving after this many sweeps is drifting along a direction that y does not determine.
LEARNING_SWEEPS = 300
# A learned noise below this share of y's energy may be none at all, and is put to the proof.
FAINT_NOISE = 1e-4
# EM that ends worse than noise alone, by this many nats for each measurement, has diverged.
DIVERGED = 1.0


@dataclass(frozen=True)
class Learned:
    """The result of the learning pass, for B signals."""

    values: tuple[Any, ...]  # the learned fields of the prior
    noise_var: Tensor  # (B, 1)
    cavity: Normals
    sweeps: Tensor  # (B,)
    failed: Tensor  # (B,) EM diverged, and the values are those that it began with


def learn(
    task: Task, options: Options, learner: Learner, start: Normals | None, tracer: Tracer | None
) -> Learned:
    """Learn what `learner` leaves free. In `task`, a free scale is one in root mean square."""
    task, (b, n) = _with_first_values(task, learner), (len(task.y), task.size[1])
    first = learner.values(task.prior), task.y.real.new_ones(b, 1)
    cavity = Normals(task.y.new_zeros(b, n), task.y.real.new_zeros(b, n))
    whole = Learned(
        *map_tensors(lambda x: x.expand(b, -1).clone(), first),
        cavity,
        task.owner * 0,
        task.owner < 0,
    )
    for rows in [task.in_matrix_order()] if learner.shared and b else task.blocks():
        block = Block(task.part(rows), options, tracer, learner)
        if start is not None:
            block.warm_start(take(start, rows))
        put(whole, rows, _learn_block(block, learner))
    return whole


def _signal_power(task: Task, learner: Learner) -> Tensor:
    power = energy(task.y) / task.size[0]
    return power.mean(0, keepdim=True) if learner.shared else power


def _with_first_values(task: Task, learner: Learner) -> Task:
    """Take the free values from the data's own scale."""
    (m, n), prior = task.size, task.prior
    assert isinstance(prior, Gated)
    width = 1 if learner.groups is None else n
    power = _signal_power(task, learner)
    power = power.where(power > 0, 1.0)
    if "logits" in learner.fields:
        rho = min(FIRST_LOAD * m / n, FIRST_LOAD)
        prior = replace(prior, logits=power.new_full((1, width), rho).logit())
    if "scale" in learner.fields:
        gain = (prior.logits.sigmoid() * task.power()).mean(-1, keepdim=True) * n / m
        gain = gain.mean(0, keepdim=True) if learner.shared else gain
        factor = (power / gain.where(gain > 0, 1.0)).sqrt()
        scale = map_tensors(lambda x: x * factor, prior.scale)  # type: ignore[attr-defined]
        prior = replace(prior, scale=scale)  # type: ignore[call-arg]
    prior = learner.with_values(
        prior, map_tensors(lambda x: x.expand(-1, width), learner.values(prior))
    )
    noise_std = task.noise_std
    if learner.noise:
        noise_std = (FIRST_NOISE * power).sqrt()
    elif learner.shared and task.noiseless.any() and not task.noiseless.all():
        noise_std = noise_std.clamp_min(task.rounding * power.sqrt())  # one block has one kind
    return replace(task, prior=prior, noise_std=noise_std)


def _learn_block(block: Block, learner: Learner) -> Learned:
    task, outcome = block.task, block.outcome
    power = _signal_power(task, learner).expand(len(task.y), 1)

    limit = min(block.options.max_iter // 2, LEARNING_SWEEPS)
    certifying = learner.noise or block.forms.noiseless
    for phase in plan(
        block.options.method, COARSE_TOL, certifying=certifying, learning=True, warm=False
    ):
        swept = block.run(phase, limit)
        if certifying:
            faint = (block.noise_var <= FAINT_NOISE * power) | (power == 0)
            block.certify(swept[faint[swept, 0]])
            if learner.shared and (outcome.status != Status.EXACT).any():
                outcome.status.fill_(Status.UNCONVERGED)
    block.conclude()
    exact = (outcome.status == Status.EXACT)[:, None]
    gain, measurements = _gain_over_noise(block, learner, power)
    failed = (
        (gain < -DIVERGED * measurements)
        & ~exact
        & ~block.met(COARSE_TOL)[:, None]
        & outcome.last.residual.isfinite()
    )
    failed = failed.all().expand_as(failed) if learner.shared else failed
    block.restart(indices(failed))

    # One more step ties shared values together again, and reads exact ones off the solution.
    refitted = learner.values(learner.refit(block.prior, outcome.last.cavity))
    values = map_tensors(
        lambda old, new: old.where(failed, new), learner.values(block.prior), refitted
    )
    noise_var = block.noise_var * ~exact
    noise_var = (
        noise_var.mean(0, keepdim=True).expand_as(power).clone() if learner.shared else noise_var
    )
    if learner.noise and learner.fields:
        # With fewer measurements than unknowns, EM explains pure noise as a dense signal. The
        # Bayesian information criterion charges that for its rho and scale.
        charge = min(len(learner.fields), 2) / 2 * math.log(measurements)
        silent = indices((gain < charge) & outcome.answer.free_energy.isfinite() & ~exact & ~failed)
        put((values, noise_var), silent, take((_silenced(learner, values), power), silent))
    return Learned(values, noise_var, outcome.last.cavity, outcome.iterations, failed[:, 0])


def _gain_over_noise(block: Block, learner: Learner, power: Tensor) -> tuple[Tensor, int]:
    """(B, 1) nats by which the model beats noise alone, and over how many measurements."""
    y, m = block.task.y, block.task.size[0]
    noise_alone = -log_gaussian(energy(y) / power, m * power.log(), m, half_dof(y))
    gain = noise_alone - block.outcome.answer.free_energy
    return (gain.sum().expand_as(gain), m * len(y)) if learner.shared else (gain, m)


def _silenced(learner: Learner, values: tuple[Any, ...]) -> tuple[Any, ...]:
    """The learned values, changed so that the prior expects no signal."""
    named = dict(zip(learner.fields, values, strict=True))
    if "logits" in named:
        named["logits"] = torch.full_like(named["logits"], RAREST).logit()
    elif "scale" in named:
        named["scale"] = map_tensors(lambda x: x * math.sqrt(RAREST), named["scale"])
    return tuple(named.values())

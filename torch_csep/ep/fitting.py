"""The learning pass of `fit`: starting values, sweeps with EM steps, and the values they reach."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .batch import indices, map_tensors, put, take, unshare
from .block import Block
from .forms import Options
from .gaussian import Normals
from .learning import Learner
from .numerics import abs2, energy, half_dof, log_gaussian
from .outcome import Status
from .phases import COARSE_TOL, HANDOVER_TOL, plan
from .priors import RAREST, Gated
from .sweep import FLAT_CAVITY
from .task import Task
from .trace import Tracer

# The shares of y's energy first put down to noise. EM barely raises a noise level, so the first
# start is high. From there it can stop at a few large coefficients in much noise, so a signal
# that ends well above the second start also tries that. It must win by this many nats.
FIRST_NOISE, SECOND_NOISE, SECOND_MARGIN = 0.05, 0.002, 3.0
# The first rho expects this many non-zeros for each measurement.
FIRST_LOAD = 0.4
# EM still moving after this many sweeps is drifting along a direction that y does not determine.
# Tied EP serves problems so large that some coordinate always moves, and gets fewer.
LEARNING_SWEEPS = {"tied": 120, "full": 300, "auto": 300}
# A learned noise below this share of y's energy may be none at all, and is put to the proof.
FAINT_NOISE = 1e-4
# EM has diverged once its model expects this many times more energy in y than it first did.
RUNAWAY = 1e4


@dataclass(frozen=True)
class Learned:
    """The result of the learning pass, for B signals."""

    values: tuple[Any, ...]  # the learned fields of the prior
    noise_var: Tensor  # (B, 1)
    cavity: Normals
    sweeps: Tensor  # (B,)
    failed: Tensor  # (B,) EM diverged, and the values are those that it began with
    score: Tensor  # (B, 1) the free energy, summed if shared, or infinity if it means little


def learn(
    task: Task, options: Options, learner: Learner, start: Normals | None, tracer: Tracer | None
) -> Learned:
    """Learn what `learner` leaves free. In `task`, a free scale is one in root mean square."""
    (b, n), power = (len(task.y), task.size[1]), _signal_power(task, learner)

    def attempts(
        begun: Task, wanted: Tensor, start: Normals | None
    ) -> Iterator[tuple[Tensor, Learned]]:
        together = learner.shared and bool(wanted.any())
        for rows in [begun.in_matrix_order()] if together else begun.blocks(wanted):
            block = Block(begun.part(rows), options, tracer, learner)
            block.outcome.iterations.copy_(best.sweeps[rows])
            if start is not None:
                block.warm_start(take(start, rows))
            yield rows, _learn_block(block, learner)

    first, second = (_with_first_values(task, learner, x) for x in (FIRST_NOISE, SECOND_NOISE))
    values = learner.values(first.prior)
    values, noise_var, score = map_tensors(Tensor.clone, unshare((values, power, power), b))
    cavity = Normals(task.y.new_zeros(b, n), power.new_zeros(b, n))
    best = Learned(values, noise_var, cavity, task.owner * 0, task.owner < 0, score)
    for rows, learned in attempts(first, ~best.failed, start):
        put(best, rows, learned)
    again = learner.noise & (best.noise_var > 3 * SECOND_NOISE * power)[:, 0]
    for rows, learned in attempts(second, again, None):
        better = indices(learned.score < best.score[rows] - SECOND_MARGIN)
        put(best, rows[better], take(learned, better))
        best.sweeps[rows] = learned.sweeps
    return best


def _signal_power(task: Task, learner: Learner) -> Tensor:
    power = energy(task.y) / task.size[0]
    return power.mean(0, keepdim=True) if learner.shared else power


def _with_first_values(task: Task, learner: Learner, noise_share: float) -> Task:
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
        gain = (prior.logits.sigmoid() * task.power).mean(-1, keepdim=True) * n / m
        gain = gain.mean(0, keepdim=True) if learner.shared else gain
        factor = (power / gain.where(gain > 0, 1.0)).sqrt()
        scale = map_tensors(lambda x: x * factor, prior.scale)  # type: ignore[attr-defined]
        prior = replace(prior, scale=scale)  # type: ignore[call-arg]
    prior = learner.with_values(
        prior, map_tensors(lambda x: x.expand(-1, width), learner.values(prior))
    )
    noise_std = task.noise_std
    if learner.noise:
        noise_std = (noise_share * power).sqrt()
    elif learner.shared and task.noiseless.any() and not task.noiseless.all():
        noise_std = noise_std.clamp_min(task.rounding * power.sqrt())  # one block has one kind
    return replace(task, prior=prior, noise_std=noise_std)


def _learn_block(block: Block, learner: Learner) -> Learned:
    outcome, power = block.outcome, _signal_power(block.task, learner).expand(len(block.task.y), 1)
    failed = _sweep_and_learn(block, learner, power)
    exact = (outcome.status == Status.EXACT)[:, None]

    # One more step ties shared values together again, and reads exact ones off the solution.
    refitted = learner.values(learner.refit(block.prior, outcome.last.cavity))
    values = map_tensors(
        lambda old, new: old.where(failed, new), learner.values(block.prior), refitted
    )
    noise_var = block.noise_var * ~exact
    if learner.shared:
        noise_var = noise_var.mean(0, keepdim=True).repeat(len(power), 1)
    score = outcome.answer.free_energy.where(block.met(HANDOVER_TOL)[:, None], torch.inf)
    score = _total(score.where(~exact, -torch.inf), learner)
    if learner.noise and learner.fields:
        silent = indices(_is_only_noise(block.task, learner, score, power) & ~exact)
        put((values, noise_var), silent, take((_silenced(learner, values), power), silent))
    return Learned(values, noise_var, outcome.last.cavity, outcome.iterations, failed[:, 0], score)


def _sweep_and_learn(block: Block, learner: Learner, power: Tensor) -> Tensor:
    """Run the phases with EM steps. Returns (B, 1) the signals that diverged in the last one."""
    status, spent = block.outcome.status, int(block.outcome.iterations.min())
    limit = min(block.options.max_iter // 2, spent + LEARNING_SWEEPS[block.options.method])
    certifying = learner.noise or block.forms.noiseless
    ceiling, failed = RUNAWAY * _expected_power(block), torch.zeros_like(power, dtype=torch.bool)
    for phase in plan(
        block.options.method, COARSE_TOL, noiseless=block.forms.noiseless, learning=True, warm=False
    ):
        swept = block.run(phase, limit)
        failed[swept] = ~(_expected_power(block) <= ceiling)[swept]
        block.restart(indices(failed))
        if certifying:
            faint = (block.noise_var <= FAINT_NOISE * power) | (power == 0)
            block.certify(swept[faint[swept, 0]])
            if learner.shared and (status != Status.EXACT).any():
                status.fill_(Status.UNCONVERGED)
    block.conclude()
    return failed


def _expected_power(block: Block) -> Tensor:
    """(B, 1) the mean square of y under the current prior and noise."""
    (m, n), flat = block.task.size, FLAT_CAVITY * block.prior.unit() ** 2
    w = block.prior.tilt(block.task.y.new_zeros(1, 1), flat)
    signal = ((w.variance + abs2(w.mean)) * block.task.power).mean(-1, keepdim=True)
    return signal * n / m + block.noise_var


def _total(x: Tensor, learner: Learner) -> Tensor:
    """Sum (B, 1) over the signals that share their values."""
    return x.sum().expand_as(x) if learner.shared else x


def _is_only_noise(task: Task, learner: Learner, score: Tensor, power: Tensor) -> Tensor:
    """(B, 1) whether noise alone explains y as well, by the Bayesian information criterion.

    With fewer measurements than unknowns, EM would otherwise explain noise as a dense signal.
    """
    y, m = task.y, task.size[0]
    noise_alone = -log_gaussian(energy(y) / power, m * power.log(), m, half_dof(y))
    charge = min(len(learner.fields), 2) / 2 * math.log(m * len(y) if learner.shared else m)
    return score.isfinite() & (_total(noise_alone, learner) < score + charge)


def _silenced(learner: Learner, values: tuple[Any, ...]) -> tuple[Any, ...]:
    """The learned values, changed so that the prior expects no signal."""
    named = dict(zip(learner.fields, values, strict=True))
    if "logits" in named:
        named["logits"] = torch.full_like(named["logits"], RAREST).logit()
    elif "scale" in named:
        named["scale"] = map_tensors(lambda x: x * math.sqrt(RAREST), named["scale"])
    return tuple(named.values())

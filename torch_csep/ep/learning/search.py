"""The learning pass of `fit`: starting values, sweeps with EM steps, and the values they reach."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..linalg.batch import assemble, choose, everyone, indices, put, take, unshare
from ..linalg.numerics import abs2, half_dof, log_gaussian, squared_norm
from ..loop.block import Block, Context
from ..loop.schedules import COARSE_TOL, HANDOVER_TOL, RETRY_DAMPING, redistribution, tied_start
from ..state import FLAT_CAVITY, Normals, Status, Task
from .em import RAREST, Learner, Slab, rescaled, slab_of

# The shares of y's power first put down to noise. EM barely raises a noise level, so the first
# start is high. From there it can stop at a few large coefficients in much noise, so a signal
# that ends well above the second start also tries that. It must win by this many nats.
FIRST_NOISE, SECOND_NOISE, SECOND_MARGIN = 0.05, 0.002, 3.0
# A learned noise below this share of y's power may be none at all, and is put to the proof.
FAINT_NOISE = 1e-4
# EM has diverged once its model expects this many times more power in y than it first did.
RUNAWAY = 1e4


@dataclass(frozen=True)
class Learned:
    """The result of the learning pass. Each tensor is (B, 1) unless it says otherwise."""

    prior: Slab
    noise_var: Tensor
    cavity: Normals
    sweeps: Tensor
    failed: Tensor  # EM diverged, and the values are those that it began with
    score: Tensor  # the free energy, summed if shared, or infinity if it means little


def learn(task: Task, context: Context, learner: Learner, start: Normals | None) -> Learned:
    """Learn what `learner` leaves free. In `task`, a free scale is one in root mean square."""
    parts = []
    for signals in [everyone(task.y)] if learner.shared else task.blocks():
        part, cavity = task.part(signals), take(start, signals)
        best = _attempt(_first_values(part, learner, FIRST_NOISE), context, learner, cavity, None)
        again = indices(best.noise_var > 3 * SECOND_NOISE * _signal_power(part, learner))
        if learner.noise and len(again):
            part = _first_values(part.part(again), learner, SECOND_NOISE)
            second, first = (
                _attempt(part, context, learner, None, best.sweeps[again]),
                take(best, again),
            )
            winner = choose(second.score < first.score - SECOND_MARGIN, second, first)
            best = put(best, again, replace(winner, sweeps=second.sweeps))
        parts.append((signals, best))
    return assemble(parts)


def _signal_power(task: Task, learner: Learner) -> Tensor:
    return learner.pool(squared_norm(task.y) / task.size[0]).expand(len(task.y), 1)


def _first_values(task: Task, learner: Learner, noise_share: float) -> Task:
    """Take the free values from the data's own scale, with 0.4 non-zeros for each measurement."""
    (m, n), prior, power = task.size, slab_of(task.prior), _signal_power(task, learner)
    power = power.where(power > 0, 1.0)
    if learner.rho:
        prior = replace(prior, logits=power.new_full((1, 1), 0.4 * min(m / n, 1)).logit())
    if learner.scale:
        gain = learner.pool((prior.logits.sigmoid() * task.column_power()).mean(-1, keepdim=True))
        prior = rescaled(prior, (power * m / n / gain.where(gain > 0, 1.0)).sqrt())
    noise_std = task.noise_std
    if learner.noise:
        noise_std = (noise_share * power).sqrt()
    elif learner.shared and task.noiseless.any() and not task.noiseless.all():
        noise_std = noise_std.clamp_min(task.rounding * power.sqrt())  # one block has one kind
    return replace(task, prior=prior, noise_std=noise_std)


def _attempt(
    task: Task, context: Context, learner: Learner, start: Normals | None, spent: Tensor | None
) -> Learned:
    block, power = Block(task, context, learner), _signal_power(task, learner)
    if spent is not None:
        block.iterations = spent
    if start is not None:
        block.warm_start(start)
    failed = _sweep_and_learn(block, learner, power)
    answer, state, exact = block.conclude().answer, block.state, block.status == Status.EXACT

    # One more step ties shared values together again, and reads exact ones off the solution.
    prior = choose(failed, slab_of(state.prior), learner.refit(state.prior, answer.cavity))
    noise_var = learner.pool(state.noise_var * ~exact)
    score = answer.free_energy.where(block.met(HANDOVER_TOL), torch.inf)
    score = _total(score.where(~exact, -torch.inf), learner)
    if learner.noise and (learner.rho or learner.scale):
        silent = _is_only_noise(task, learner, score, power) & ~exact
        rare = replace(prior, logits=torch.full_like(power, RAREST).logit())
        quiet = rare if learner.rho else rescaled(prior, math.sqrt(RAREST))
        prior, noise_var = choose(silent, (quiet, power), (prior, noise_var))
    learned = Learned(prior, noise_var, answer.cavity, block.iterations, failed, score)
    return unshare(learned, len(power))


def _sweep_and_learn(block: Block, learner: Learner, power: Tensor) -> Tensor:
    """Run the phases with EM steps. Returns the signals that diverged in the last one."""
    method, ceiling = block.settings.method, RUNAWAY * _expected_power(block)
    # EM that still moves after so many sweeps drifts along a direction that y does not determine.
    block.limit = min(
        block.limit // 2, int(block.iterations.min()) + (120 if method == "tied" else 300)
    )
    failed = torch.zeros_like(block.open)

    def review(swept: Tensor) -> None:
        nonlocal failed
        failed = (~(_expected_power(block) <= ceiling)).where(swept, failed)
        block.restart(failed)
        if learner.noise or block.forms.noiseless:
            faint = (block.state.noise_var <= FAINT_NOISE * power) | (power == 0)
            block.certify(swept & faint, together=learner.shared)

    if method == "tied":
        block.sweep_tied(swept := block.open, COARSE_TOL, torch.float32)
        review(swept)
        block.restart((swept := block.open & ~block.met(COARSE_TOL)) & ~block.met(1.0))
        block.sweep_tied(swept, COARSE_TOL, least_damping=RETRY_DAMPING)
    else:
        if method == "auto":
            swept = block.open
            tied_start(block, COARSE_TOL)
            review(swept)
            block.restart(block.open & ~block.met(HANDOVER_TOL))
        block.sweep_full(swept := block.open, COARSE_TOL, redistribution=redistribution(block))
    review(swept)
    return failed


def _expected_power(block: Block) -> Tensor:
    """The mean square of y under the current prior and noise."""
    (m, n), prior = block.task.size, block.state.prior
    w = prior.tilt(block.task.y.new_zeros(1, 1), FLAT_CAVITY * prior.unit() ** 2)
    signal = ((w.variance + abs2(w.mean)) * block.task.column_power()).mean(-1, keepdim=True)
    return signal * n / m + block.state.noise_var


def _total(x: Tensor, learner: Learner) -> Tensor:
    """Sum over the signals that share their values."""
    return x.sum().expand_as(x) if learner.shared else x


def _is_only_noise(task: Task, learner: Learner, score: Tensor, power: Tensor) -> Tensor:
    """Whether noise alone explains y as well, by the Bayesian information criterion.

    With fewer measurements than unknowns, EM would otherwise explain noise as a dense signal.
    """
    y, m = task.y, task.size[0]
    noise_alone = -log_gaussian(squared_norm(y) / power, m * power.log(), m, half_dof(y))
    charge = (learner.rho + learner.scale) / 2 * math.log(m * len(y) if learner.shared else m)
    return score.isfinite() & (_total(noise_alone, learner) < score + charge)

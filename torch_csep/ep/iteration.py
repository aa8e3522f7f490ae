"""Repeat sweeps until each signal converges, stalls or runs out of sweeps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .batch import concatenate, everyone, indices, map_tensors, take, unshare
from .gaussian import Normals
from .learning import Learner
from .linearised import accelerated_sweep, worthwhile
from .phases import RETRY_DAMPING, Phase
from .sweep import Model, Sweep, sweep

# A signal has stalled after this many sweeps without progress, counted as if undamped. Twice as
# many recover about 5% more signals at the very threshold, and double the cost of each failure.
PATIENCE = 14
# Progress is a fall to this share of the best residual so far, or of the best mean variance.
# Near the recovery threshold only the variance falls, and slowly, for a hundred sweeps or more.
RESIDUAL_PROGRESS = 0.9
VARIANCE_PROGRESS = 0.97
# The weight of the newest sites in their running average, and how far the residual may climb
# above both one and its first value before the run counts as diverging.
AVERAGING_RATE = 0.05
DIVERGENCE = 5.0
# Selecting signals costs as much as a tied sweep. There, signals that have ended idle in place
# until they are this share of the batch.
IDLE_SHARE = 0.4


@dataclass(frozen=True)
class _Running:
    """The signals that are still in the batch. Each tensor is (B, 1) unless it says otherwise."""

    rows: Tensor  # (B,) their places among those that began
    budget: Tensor  # the last sweep that each may make
    active: Tensor  # false once it has ended
    sweeps: Tensor  # made while active
    best: Tensor  # (B, 2) the residual and the mean variance at their last progress
    since: Tensor  # the sweep of the last progress


@dataclass(frozen=True)
class _Refuge:
    """Where a signal that stalls makes its last sweep.

    These are the sites of its smallest residual: their variances proved better to hold than the
    last ones or an average. Once variances are held they are an average of late sites, which
    averages the Gaussian mean.
    """

    sites: Normals
    ceiling: Tensor  # (B, 1) sweeps with a larger residual do not count


@dataclass(frozen=True)
class Ending:
    """Where each signal stopped."""

    last: Sweep
    sweeps: Tensor  # (B, 1)
    learned: tuple[Any, ...]  # the learned fields of the prior and the noise, or nothing


# Receives the places of the signals in the batch, their model and last sweep, and how many go on.
Observe = Callable[[Tensor, Model, Sweep, int], None]


def iterate(
    model: Model,
    sites: Normals,
    budget: Tensor,
    phase: Phase,
    damping: float,
    learner: Learner | None,
    observe: Observe | None,
) -> Ending:
    """Sweep a batch. Signals that have ended leave it."""
    hold, budget = phase.name == "held", budget[:, None]
    cheap = phase.cheap if worthwhile(model.form) else None
    patience = (cheap.patience if cheap else PATIENCE) / (1 - damping)
    careful = phase.careful and learner is None
    idle_share = IDLE_SHARE if model.form.only_products and not (learner or careful) else 0.0
    progress = sites.var.new_tensor([RESIDUAL_PROGRESS, VARIANCE_PROGRESS])
    best, zero = sites.var.new_full((len(budget), 2), torch.inf), torch.zeros_like(budget)
    running, refuge = _Running(everyone(budget), budget, zero == 0, zero, best, zero), None

    ended: list[tuple[Tensor, Ending]] = []
    number, left = 0, len(budget)
    while left:
        number += 1
        if cheap:
            step = accelerated_sweep(model, sites, damping, phase.tol, cheap)
        else:
            crept = min(phase.creep * number, RETRY_DAMPING)
            step = sweep(model, sites, max(damping, crept), hold=hold)
        evaluated = model
        if learner is not None:
            model, step = learner.step(model, step)
        last, following = step.last, step.following

        score = torch.cat([last.residual, step.spread], -1)
        better = score < progress * running.best
        since = running.since.masked_fill(better.any(-1, keepdim=True), number)
        budget, patient = running.budget, since > number - patience
        if careful:
            refuge = _update_refuge(refuge, last, number, hold)
            lost = ~(patient & (last.residual <= refuge.ceiling)) if hold else ~patient
            following = _choose(lost, refuge.sites, following)
            budget = budget.where(~lost, budget.clamp_max(number + 1))
        else:
            budget = budget * patient
        active = running.active & (last.residual > phase.tol) & (budget > number)
        sweeps = running.sweeps + running.active
        running = _Running(
            running.rows, budget, active, sweeps, score.where(better, running.best), since
        )

        left = int(active.sum())
        if observe is not None:
            observe(running.rows, evaluated, last, left)
        if left < (1 - idle_share) * len(active):
            learned = () if learner is None else (learner.values(model.prior), model.noise_var)
            ending = running.rows, unshare(Ending(last, sweeps, learned), len(active))
            ended.append(take(ending, indices(~active)))
            if left:
                staying = model, following, running, refuge
                model, sites, running, refuge = take(staying, indices(active))
        else:
            sites = following if left == len(active) else _choose(active, following, sites)
    rows, endings = concatenate(ended)
    return take(endings, rows.argsort())


def _choose(mask: Tensor, chosen: Normals, other: Normals) -> Normals:
    return Normals(chosen.mean.where(mask, other.mean), chosen.var.where(mask, other.var))


def _update_refuge(refuge: _Refuge | None, last: Sweep, number: int, hold: bool) -> _Refuge:
    if refuge is None:
        return _Refuge(
            last.sites, DIVERGENCE * last.residual.clamp_min(1) if hold else last.residual
        )
    good = last.residual <= refuge.ceiling
    if not hold:
        ceiling = last.residual.where(good, refuge.ceiling)
        return _Refuge(_choose(good, last.sites, refuge.sites), ceiling)
    weight = max(AVERAGING_RATE, 1 / number)
    average = map_tensors(lambda x, y: x.lerp(y, weight), refuge.sites, last.sites)
    return _Refuge(_choose(good, average, refuge.sites), refuge.ceiling)

"""Where learning starts: a few greedy columns, many small coefficients, or ridge regression."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..factors.composite import slab_of
from ..factors.learner import Learner
from ..factors.slabs import Gated
from ..gaussian.system import System
from ..linalg.batch import choose, over_runs
from ..linalg.numerics import abs2, half_dof, log_gaussian, squared_norm
from ..loop.em import signal_power
from ..loop.sweep import free_energy
from ..problem import Normals, Task
from ..support.certificate import Columns, least_squares
from ..support.conditional import condition
from ..support.start import as_sweep, greedy_support, resolved_noise

# Columns whose squared norms differ by more than this may be in different units. The slab then
# applies to standardised columns, if that explains y better by so many nats.
OTHER_UNITS, UNITS_MARGIN = 100.0, 3.0
# The ratios of noise to signal, in power, among which ridge regression chooses.
RIDGE_RATIOS = [2.0**k for k in range(-36, 7)]
# A dense start expects so many non-zeros for each measurement.
DENSE = 0.4


@dataclass(frozen=True)
class Guess:
    """Values to start from. Each tensor is (B, 1) unless it says otherwise."""

    prior: Gated
    noise_var: Tensor
    cavity: Normals
    energy: Tensor  # from `bound`
    profile: Tensor  # (B, N or 1) the slab's relative width
    support: Tensor  # (B, N)


def dense_start(task: Task, learner: Learner, noise_share: float, profile: Tensor) -> Task:
    """Take the free values from the data's own scale."""
    power = signal_power(plain := task.plain(), learner)
    power = power.where(power > 0, 1.0)
    start = _spread(plain, learner, power, noise_share * power, profile)
    slab = slab_of(start.prior)
    slab = replace(slab, logits=over_runs(torch.amax, slab.logits, task.channels))
    return task.with_values(slab, start.noise_std if learner.noise else None)


def ridge_start(
    task: Task, learner: Learner, system: System, profile: Tensor
) -> tuple[Task, Tensor]:
    """The signal and the noise that ridge regression's evidence prefers, and (B, 1) its energy."""
    count = learner.pool(task.count).clamp_min(1)
    strength = learner.pool(system.eigenvalues.sum(-1, keepdim=True)) / count
    ratio = strength * strength.new_tensor(RIDGE_RATIOS)[:, None, None]
    spectrum = 1 + ratio * system.gain
    inside = (abs2(system.target) / spectrum).sum(-1, keepdim=True)
    slab_var = task.noise_std**2 / ratio
    if learner.noise:
        slab_var = learner.pool(inside + system.leftover / ratio) / count
    log_det = spectrum.log().sum(-1, keepdim=True) + system.rank * slab_var.log()
    energy = -log_gaussian(inside / slab_var, log_det, system.rank, half_dof(task.y))
    energy = (energy - system.log_outside(slab_var * ratio)).nan_to_num(
        math.inf, math.inf, math.inf
    )
    best = learner.pool(energy).argmin(0, keepdim=True)
    energy, slab_var, ratio = (x.take_along_dim(best, 0)[0] for x in (energy, slab_var, ratio))
    return _spread(task, learner, slab_var * strength, slab_var * ratio, profile), energy


def _spread(
    task: Task, learner: Learner, power: Tensor, noise_var: Tensor, profile: Tensor
) -> Task:
    """Values under which many non-zeros give F w this mean square."""
    n = task.size[1]
    prior = slab_of(task.prior)
    m = learner.pool(task.count).clamp_min(1)
    if learner.rho:
        prior = replace(prior, logits=(DENSE * (m / n).clamp_max(1)).logit())
    if learner.scale:
        gain = prior.logits.sigmoid() * task.column_power() * profile**2
        gain = learner.pool(gain.mean(-1, keepdim=True))
        prior = prior.rescaled(profile * (power * m / n / gain.where(gain > 0, 1.0)).sqrt())
    noise_std = noise_var.sqrt() if learner.noise else task.noise_std
    return replace(task, prior=prior, noise_std=noise_std)


def sparse_start(task: Task, learner: Learner, support: Tensor | None) -> Guess:
    """The values that a support suggests, by default a greedy one. What it leaves is the noise."""
    noise_var = None if learner.noise else resolved_noise(task, task.noise_std**2)
    support = greedy_support(task, noise_var) if support is None else support
    w, residual, _ = least_squares(Columns.of(task), task.y[:, None], support)
    if noise_var is None:
        spare = learner.pool(task.count - support.sum(-1, keepdim=True)).clamp_min(1)
        noise_var = learner.pool(squared_norm(residual[:, 0]).nan_to_num()) / spare
        noise_var = learner.pool(resolved_noise(task, noise_var))
    w, power = w[:, 0].nan_to_num(), task.column_power()
    plain = _on_support(task, learner, support, w, noise_var, power.new_ones(1, 1))
    power = learner.pool(power)
    typical = power.where(power > 0, torch.nan).log().nanmean(-1, keepdim=True).exp()
    power = power.where(power > 0, typical)
    uneven = power.amax(-1, keepdim=True) > OTHER_UNITS * power.amin(-1, keepdim=True)
    if not (learner.scale and uneven.any()):
        return plain
    standard = _on_support(task, learner, support, w, noise_var, (typical / power).sqrt())
    better = uneven & (learner.total(plain.energy - standard.energy) > UNITS_MARGIN)
    return choose(better, standard, plain) if better.any() else plain


def _on_support(
    task: Task, learner: Learner, support: Tensor, w: Tensor, noise_var: Tensor, profile: Tensor
) -> Guess:
    prior = slab_of(task.prior)
    chosen = support.to(noise_var.dtype)
    share = learner.average(chosen)
    if learner.rho:  # as if half a coordinate more had been chosen, and half a one passed over
        half = 0.5 / learner.members(support.shape, noise_var)
        prior = replace(prior, logits=((share + half) / (1 + 2 * half)).logit())
    if learner.scale:
        # Without a chosen column, the slab is one that would just be noticed.
        power = (task.column_power() * profile**2).mean(-1, keepdim=True)
        faint = learner.pool(9 * noise_var / power.where(power > 0, 1.0))
        square = learner.average(abs2(w / profile)) / share
        prior = prior.rescaled(profile * square.where(square > 0, faint).sqrt())
    energy, cavity = bound(task, prior, noise_var, support)
    return Guess(prior, noise_var, cavity, energy, profile, support)


def bound(task: Task, prior: Gated, noise_var: Tensor, support: Tensor) -> tuple[Tensor, Normals]:
    """-log p(y, support), which the true free energy cannot exceed, and the support's cavities."""
    given = condition(task, support, prior.unit() ** 2, resolved_noise(task, noise_var))
    last = as_sweep(prior, support, given)
    cavity = given.cavity
    odds = prior.log_odds(prior.tilt_slab(cavity.mean, cavity.var)[0], cavity.mean, cavity.var)
    surprise = -logsigmoid(odds.where(support, -odds)).sum(-1, keepdim=True)
    return (free_energy(prior, last) + surprise).nan_to_num(math.inf, math.inf), cavity

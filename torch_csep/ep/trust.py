"""A fixed point can be sure of itself and wrong. These checks find the ones to doubt."""

from dataclasses import replace

import torch
from torch import Tensor

from .factors.composite import Lifted, innermost
from .factors.learner import Learner
from .factors.measurements import Interval
from .factors.slabs import GaussianSlab
from .gaussian.choice import FEW, Forms
from .gaussian.matrix_free import has_twins
from .gaussian.whitening import WhiteningCache, twin_coherence
from .learning.em import signal_power
from .learning.search import FIRST_NOISE, LOUD_NOISE
from .learning.starts import dense_start
from .linalg.batch import Stack, indices, take
from .linalg.linear_map import LinearMap
from .linalg.numerics import abs2, squared_norm
from .loop.block import Context
from .loop.fallback import allowed_chi_squared
from .solver import solve
from .state import Answer, Solution, Status, Task, moments_of

# From so many non-zeros for each measurement on, a wrong support may fit y.
CROWDED = 0.25
# An answer must beat a vaguer one by so many nats, for itself and for each learned value.
LEAD = 4.0
# The loosest tolerance that noiseless signals get by default.
LEAST_SLACK = 1e-5


def fits_y(task: Task, answer: Answer, tol: float) -> Tensor:
    """(B, 1) whether the mean is finite, and about as near to y as the noise says.

    Without noise, it may be off by what a step of `tol` in each coordinate would do. Under a
    likelihood, the estimate of F w that comes from y stands in for y, with its variance as noise.
    """
    plain, n = task.plain(), task.size[1]
    mean, target, noise_var = answer.mean[:, :n], task.y, plain.noise_std**2
    if task.is_lifted:
        target, noise_var = answer.mean[:, n:], noise_var + answer.variance[:, n:]
    reach = (plain.column_power() * plain.prior.unit() ** 2).mean(-1, keepdim=True) * n
    slack = max(tol, LEAST_SLACK) ** 2 * (reach + squared_norm(target)) / task.size[0]
    tiny = torch.finfo(slack.dtype).tiny
    F = task.F if isinstance(task.F, LinearMap) else Stack.of(task.F, task.owner)
    misfits = abs2(target - F.times(mean.to(target.dtype))) / (noise_var + slack + tiny)
    if plain.mask is not None:
        misfits = misfits * plain.mask
    return misfits.sum(-1, keepdim=True) <= allowed_chi_squared(plain.count)


def is_tied_on_twins(task: Task, context: Context) -> bool | Tensor:
    """Whether, or for which signals, one variance for all columns hides which of them it is."""
    if context.settings.method != "tied" or not task.noise_std.any() or not len(task.y):
        return False
    if isinstance(task.F, LinearMap):
        return has_twins(task.F)
    cache, level = context.cache, task.noise_std[:1, :1] ** 0
    if task.mask is not None or task.noise_std.shape[-1] > 1:  # the cache holds weighted rows
        cache = WhiteningCache()
    white = Forms(replace(task, noise_std=level, mask=None), "tied", cache).whitening()
    return (white.coherence > twin_coherence(*task.size))[task.owner]


def has_collapsed(task: Task, solution: Solution, learner: Learner) -> Tensor:
    """(B, 1) whether, under a likelihood, the variances have shrunk to what y cannot support.

    Signs leave the norm of w unknown. A learned rho of zero leaves no variance at all.
    """
    converged = solution.status == Status.CONVERGED
    if not isinstance(task.prior, Lifted):
        return torch.zeros_like(converged)
    n, answer, likelihood = task.size[1], solution.answer, task.prior.likelihood
    parts = answer.inclusion, answer.variance, answer.mean.square()
    count, variance, power = (x[:, :n].sum(-1, keepdim=True) for x in parts)
    collapsed = (count < 0.5) & (learner.rho and not learner.shared)
    if isinstance(likelihood, Interval) and likelihood.is_scale_free:
        collapsed = collapsed | (1e3 * count * variance < power)
    return converged & collapsed


def has_vaguer_rival(task: Task, context: Context, solution: Solution, learner: Learner) -> Tensor:
    """(B, 1) whether another answer explains y as well, and is far less sure of w.

    All wrong supports together have about the evidence of a prior without zeros, or that of tied
    sweeps from a cold start, which commit to no support. A true one has more.
    """
    n, answer, plain = task.size[1], solution.answer, task.plain()
    suspect = solution.status == Status.CONVERGED
    learned = (learner.rho + learner.scale + learner.noise) * (not learner.shared)
    if (
        task.channels > 1
        or not context.settings.evidence
        or not (learned or (suspect & ~solution.tied).any())
    ):
        return torch.zeros_like(suspect)
    count, power = answer.inclusion[:, :n].sum(-1, keepdim=True), signal_power(plain, learner)
    crowded = (count > CROWDED * plain.count) & ((~solution.tied & (count > FEW)) | bool(learned))
    loud = (plain.noise_std.square().mean(-1, keepdim=True) > LOUD_NOISE * power) | (count < 1)
    suspect = suspect & (power > 0) & ((crowded & (n > plain.count / 2)) | (loud & bool(learned)))
    if not len(signals := indices(suspect)):
        return suspect
    part, answer = task.part(signals), take(answer, signals)
    settings = replace(context.settings, method="tied", max_iter=100, adaptive=False, tol=1e-3)

    def is_rival(other: Task, ours: Answer) -> Tensor:
        theirs = solve(other, Context(settings, context.cache, None), None, None).answer
        level = ours.free_energy > theirs.free_energy - LEAD * (1 + learned)
        narrow, wide = (x.variance[:, :n].sum(-1, keepdim=True) for x in (ours, theirs))
        return level & (4 * narrow < wide)

    start = part
    if learned:
        start = dense_start(
            part, replace(learner, shared=False, scale=False), FIRST_NOISE, power[:1] ** 0
        )
    found = is_rival(_dense_rival(start, fitted=bool(learned) and learner.scale), answer)
    if len(rest := indices((crowded & ~solution.tied)[signals] & ~found)):
        found = found.index_copy(0, rest, is_rival(part.part(rest), take(answer, rest)))
    return suspect.index_copy(0, signals, found)


def _dense_rival(task: Task, fitted: bool) -> Task:
    """Under the Normal prior with the same moments, or with those `fitted` to the size of y."""
    mean, variance, _ = map(torch.atleast_2d, moments_of(innermost(task.prior)))
    variance, plain = variance.clamp_min(1e-12 * innermost(task.prior).unit() ** 2), task.plain()
    if fitted:
        reach = (plain.column_power() * variance).expand(-1, task.size[1]).sum(-1, keepdim=True)
        growth = signal_power(plain, Learner()) * task.size[0] / reach
        mean, variance = mean * growth.sqrt(), variance * growth
    prior = GaussianSlab(
        variance.new_full((1, 1), torch.inf), mean.to(task.y.dtype), variance.sqrt()
    )
    return replace(
        task, prior=replace(task.prior, prior=prior) if isinstance(task.prior, Lifted) else prior
    )

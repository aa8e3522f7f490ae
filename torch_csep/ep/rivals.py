"""A support can fit y by chance. It is doubted if an answer with no support fits as well."""

from dataclasses import replace

import torch
from torch import Tensor

from .factors.composite import Lifted, innermost
from .factors.learner import Learner
from .factors.slabs import GaussianSlab
from .gaussian import Form
from .learning.search import FIRST_NOISE, LOUD_NOISE
from .learning.starts import dense_start
from .linalg.batch import indices, take
from .linalg.numerics import abs2
from .loop.em import signal_power
from .problem import Status, Task, moments_of
from .result import Answer, Result
from .routes import EM_SWEEPS, ROUGH_TOL
from .solve import solve
from .stage import Context
from .verdict import FEW

# From so many non-zeros for each measurement on, a wrong support may fit y.
CROWDED = 0.25
# An answer must beat one with so many times its variance by so many nats, for itself and for each
# learned value.
VAGUER, LEAD = 4.0, 4.0


def is_crowded(task: Task, result: Result) -> Tensor:
    """(B, 1) whether a converged answer has so many non-zeros that they may fit y by chance."""
    count = result.answer.inclusion[:, : task.size[1]].sum(-1, keepdim=True)
    return (count > (CROWDED * task.count).clamp_min(FEW)) & (result.status == Status.CONVERGED)


def has_vaguer_rival(task: Task, context: Context, result: Result, learner: Learner) -> Tensor:
    """(B, 1) whether another answer explains y as well, and is far less sure of w.

    A support may fit y by chance. Its evidence is then about that of an answer which commits to no
    support: one under a prior without zeros, or one from tied sweeps. A true support has more.
    """
    n = task.size[1]
    answer = result.answer
    plain = task.plain()
    suspect = result.status == Status.CONVERGED
    learned = learner.free_values * (not learner.shared)
    if (
        task.channels > 1
        or not (context.settings.evidence and context.settings.doubts)
        or not (learned or (suspect & ~result.tied).any())
    ):
        return torch.zeros_like(suspect)
    count = answer.inclusion[:, :n].sum(-1, keepdim=True)
    power = signal_power(plain, learner)
    crowded = count > CROWDED * plain.count if learned else is_crowded(plain, result) & ~result.tied
    loud = (plain.noise_std.square().mean(-1, keepdim=True) > LOUD_NOISE * power) | (count < 1)
    suspect = suspect & (power > 0) & ((crowded & (n > plain.count / 2)) | (loud & bool(learned)))
    if not learned and suspect.any():  # no rival is vaguer than the prior, widened to hold the mean
        widest = moments_of(plain.prior).variance + abs2(answer.mean[:, :n])
        suspect &= (VAGUER * answer.variance[:, :n] - widest).sum(-1, keepdim=True) < 0
    if not len(signals := indices(suspect)):
        return suspect
    part, answer = task.part(signals), take(answer, signals)
    settings = replace(
        context.settings,
        method="tied",
        cheapest=False,
        max_iter=EM_SWEEPS,
        adaptive=False,
        tol=ROUGH_TOL,
    )

    def is_rival(other: Task, ours: Answer) -> Tensor:
        theirs = solve(other, Context(settings, context.cache)).answer
        level = ours.free_energy > theirs.free_energy - LEAD * (1 + learned)
        narrow, wide = (x.variance[:, :n].sum(-1, keepdim=True) for x in (ours, theirs))
        return level & (VAGUER * narrow < wide)

    start = part
    if learned:
        start = dense_start(
            part, replace(learner, shared=False, scale=False), FIRST_NOISE, power[:1] ** 0
        )
    found = is_rival(_dense_rival(start, fitted=bool(learned) and learner.scale), answer)
    if len(rest := indices((crowded & ~result.tied)[signals] & ~found)):
        found = found.index_copy(0, rest, is_rival(part.part(rest), take(answer, rest)))
    return suspect.index_copy(0, signals, found)


def _dense_rival(task: Task, fitted: bool) -> Task:
    """Under the Normal prior with the same moments, or with those `fitted` to the size of y."""
    mean, variance, _ = map(torch.atleast_2d, moments_of(innermost(task.prior)))
    variance = variance.clamp_min(Form.floor * innermost(task.prior).unit() ** 2)
    plain = task.plain()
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

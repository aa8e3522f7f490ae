"""Start the chains, warm them up, and compare what they find.

`kernels/cpu/src/sampling/sampler.h` is the twin.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..factors.composite import slab_of
from ..factors.learner import Learner
from ..linalg.batch import everyone, indices, map_tensors, put, slots_of, take, unshare
from ..linalg.numerics import abs2
from ..problem import Task
from ..result import Draws
from ..stage import Context
from ..support.regression import Values
from ..support.start import greedy_support
from .chains import Chains, Position
from .summary import AGREEMENT, DRAWS, FEWEST_CHAINS, HOPELESS, LONGER, NEGLIGIBLE, Summary, effort

# `Chains.advance` adds up so many quantities.
SUMS = 4
# A step costs far more here than in C++. So further passes between two draws are made only while
# they visit no more than so many members in all.
MOST_VISITS = 24


def sample_in_torch(
    task: Task, context: Context, learner: Learner, start: Tensor, generator: torch.Generator
) -> Summary:
    """Run the chains on a weighted task. Some begin with the inclusions in `start`."""
    n, draws = task.size[1], context.settings.draws or DRAWS
    (count, passes), signals = effort(n), everyone(task.y)
    members = max(1.0, start.nan_to_num().sum(-1).max().item())
    passes = min(passes, math.ceil(MOST_VISITS / members))
    if context.tracer is not None:
        context.tracer.begin_block(len(task.y))
    chains = Chains(task, count, learner, generator)
    at = _warmed_up(chains, _first_position(chains, start), passes, max(2, draws // (2 * LONGER)))
    at, found = _drawn(chains, at, passes, draws, context, signals)
    again = found.diagnostics[0] > AGREEMENT
    if context.settings.draws or not again.any():
        return found
    signals = indices(again | learner.shared)
    chains = Chains(task.part(signals), count, learner, generator)
    _, longer = _drawn(chains, take(at, signals), LONGER * passes, draws, context, signals)
    longer = replace(longer, steps=longer.steps + found.steps[signals])
    widest = max(x.draws.index.shape[-1] for x in (found, longer))
    found, longer = (x.widened(widest, n) for x in (found, longer))
    return put(unshare(found, len(again)), signals, longer)


def _first_position(chains: Chains, inclusion: Tensor) -> Position:
    """Chains start from supports of different kinds, so that their agreement means something."""
    task, prior = chains.task, slab_of(chains.task.prior)
    values = Values(prior.logits, *prior.as_normal(), task.noise_std**2)
    lots = inclusion.new_empty(*chains.shape, task.size[1]).uniform_(generator=chains.generator)
    drawn = lots < inclusion[:, None]
    likely = (inclusion > 0.5)[:, None]
    greedy = greedy_support(task, values.noise_var)[:, None]
    kind = everyone(drawn[0])[:, None] % FEWEST_CHAINS
    member = torch.where(kind == 0, likely, drawn.where(kind == 1, greedy & (kind == 2)))
    # On similar columns tied EP can diverge, and then includes nearly all of them.
    member = member.where(member.sum(-1, keepdim=True) < task.size[0], greedy)
    values = map_tensors(lambda x: x[:, None].expand(*chains.shape, -1), values)
    return Position(member.where(values.logits.isfinite(), values.logits > 0), values)


def _warmed_up(chains: Chains, at: Position, passes: int, half: int) -> Position:
    """Halfway, a chain that trails far behind the best takes its place."""
    unread = chains.task.y.new_zeros(SUMS, *at.member.shape)
    for number in range(1, 2 * half + 1):
        at, log_joint, _ = chains.advance(at, passes, unread)
        if number == half:
            best, leader = log_joint.nan_to_num(-torch.inf).max(1, keepdim=True)
            margin = HOPELESS + at.member.sum(-1, keepdim=True).take_along_dim(leader, 1) / 2
            source = everyone(log_joint[0])[:, None].where(log_joint >= best - margin, leader)
            moved = map_tensors(lambda x, source=source: x.take_along_dim(source, 1), at)
            at = replace(at, member=moved.member) if chains.learner.shared else moved
    return at


def _drawn(
    chains: Chains, at: Position, passes: int, count: int, context: Context, signals: Tensor
) -> tuple[Position, Summary]:
    """Make so many draws. `signals` are those that the trace knows."""
    n = at.member.shape[-1]
    halves = chains.task.y.new_zeros(2, SUMS, *at.member.shape)
    lengths = halves.real.new_tensor([(count + 1) // 2, count // 2])[:, None, None, None] * passes
    steps, kept, seen = halves.real.new_zeros(()), [], []
    for number in range(count):
        at, log_joint, made = chains.advance(at, passes, halves[2 * number // count])
        steps, values = steps + made.mean(1), at.values
        index, used = slots_of(at.member)
        slab_var = values.slab_var.expand(at.member.shape).gather(-1, index)
        noise_var = values.noise_var.expand(*chains.shape, 1)
        kept.append(Draws(index.where(used, n).int(), slab_var, noise_var))
        typical = values.logits.sigmoid(), values.slab_var.log(), values.noise_var.sqrt()
        seen.append(map_tensors(lambda x: x.mean(1), typical))
        if context.tracer is not None:
            shown = chains.learner.shown(values.logits, values.slab_var.sqrt(), values.noise_var)
            shown = {name: x.mean(1) for name, x in (shown | {"free_energy": -log_joint}).items()}
            r_hat, _ = _diagnosed(halves[:, 0].real.sum(0) / ((number + 1) * passes))
            context.tracer.report(
                "gibbs", signals, shown, r_hat - 1, len(signals) * (number + 1 < count)
            )
    inclusion, mean, square, joint_mean = halves.sum((0, -2)) / (count * passes * chains.shape[1])
    excess = inclusion.real.clamp_min(1)  # a sum over slots may pass one by chance
    mean, square = mean / excess, square.real / excess
    widest = max(x.index.shape[-1] for x in kept)
    draws = map_tensors(lambda *x: torch.cat(x, 1), *(x.widened(widest, n) for x in kept))
    rho, log_slab_var, noise_std = map_tensors(lambda *x: torch.stack(x).mean(0), *seen)
    return at, Summary(
        (mean, (square - abs2(mean)).clamp_min(0), inclusion.real / excess),
        joint_mean,
        _diagnosed(torch.cat([*(halves[:, 0].real / lengths)], 1)),
        steps.long(),
        draws,
        Values(rho.clamp_max(1).logit(), at.values.loc[:, 0], log_slab_var.exp(), noise_std**2),
    )


def _diagnosed(inclusion: Tensor) -> tuple[Tensor, Tensor]:
    """(B, 1) the worst R-hat and effective sample size, from each chain's (B, C, N) inclusions.

    Both compare the spread of the chains' inclusions with that of the gate itself (Gelman and
    Rubin, 1992). Given the gates, w is exact.
    """
    inclusion = inclusion.clamp_max(1)
    within = (inclusion * (1 - inclusion)).mean(1) + NEGLIGIBLE
    ratio = (inclusion.var(1) / within).amax(-1, keepdim=True).nan_to_num(torch.inf, torch.inf)
    return (1 + ratio).sqrt(), inclusion.shape[1] * (1 + 1 / ratio.clamp_min(NEGLIGIBLE**2))

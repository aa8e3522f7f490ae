"""Start the chains, warm them up, and compare what they find."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..compiled.problem import covers
from ..factors.composite import slab_of
from ..factors.learner import Learner
from ..factors.slabs import GaussianSlab
from ..gaussian.choice import Forms
from ..gaussian.weighting import weighted
from ..learning.search import Learned
from ..linalg.batch import assemble, chunks, everyone, indices, map_tensors, put, take, unshare
from ..linalg.numerics import abs2, median, squared_norm
from ..loop.block import Context
from ..loop.fallback import greedy_support
from ..solver import solve
from ..state import Answer, Draws, Normals, Solution, Status, Task
from .chains import Chains, Design, Values, slots_of
from .compiled import sample_compiled
from .summary import AGREEMENT, DRAWS, HOPELESS, LONGER, NEGLIGIBLE, Summary
from .values import LEAST_NOISE, redrawn

# The flips between two draws: this many, and two for each non-zero.
FLIPS = 24
# There are as many chains as fill this many elements, within bounds.
ELEMENTS, CHAINS = 2**16, (4, 16)
NOTHING = Learner()


@dataclass(frozen=True)
class Sampled:
    """The answer, and the posterior means of the values."""

    prior: GaussianSlab
    noise_var: Tensor
    solution: Solution

    def solve(self, task: Task, context: Context, dtype: torch.dtype) -> Solution:
        """As for `Learned`."""
        return self.solution


def sample(
    task: Task,
    context: Context,
    start: Normals | None,
    learner: Learner = NOTHING,
    learned: Learned | None = None,
) -> Sampled:
    """Sample the supports, and the values that `learner` leaves free, from those `learned`."""
    if learned is not None:
        noise_std = task.noise_std
        if learner.noise:
            least = LEAST_NOISE * learner.pool(squared_norm(task.y)) / task.size[0]
            blank = LEAST_NOISE * slab_of(learned.prior).unit().amin(-1, keepdim=True) ** 2
            noise_std = learned.noise_var.maximum(least.where(least > 0, blank)).sqrt()
        task, start = replace(task, prior=learned.prior, noise_std=noise_std), learned.cavity
    first = solve(task, context, start, None)
    # Values that y says nothing about would wander without end, so they stay as they are.
    n, parts, silent = task.size[1], [], ~task.y.any(-1) & (not learner.shared)
    for signals, free in ((indices(~silent), learner), (indices(silent), NOTHING)):
        if len(signals):
            runs = _sample_blocks(task.part(signals), context, free, take(first, signals))
            parts += [(signals[x], part) for x, part in runs]
    widest = max(part.draws.index.shape[-1] for _, part in parts)
    found = assemble([(x, part.widened(widest, n)) for x, part in parts])
    r_hat = found.diagnostics[0]
    solution = replace(
        first,
        answer=Answer(*found.moments, torch.full_like(r_hat, torch.nan), first.answer.cavity),
        residual=r_hat - 1,
        status=torch.where(r_hat <= AGREEMENT, Status.SAMPLED, Status.UNCONVERGED),
        iterations=found.flips,
        misfit=torch.zeros_like(r_hat),
        draws=found.draws,
        owned=False,
        diagnostics=found.diagnostics,
    )
    values = found.values
    prior = GaussianSlab(values.logits, values.loc, values.slab_var.sqrt())
    return Sampled(prior, values.noise_var, solution)


def _sample_blocks(
    task: Task, context: Context, learner: Learner, first: Solution
) -> list[tuple[Tensor, Summary]]:
    if covers(task) and not learner.shared and learner.groups is None:
        context.ran("gibbs, compiled")
        parts, start = [], first.answer.inclusion
        for x in task.blocks():
            forms = Forms(task.part(x), "tied", context.cache)
            found = sample_compiled(forms, context, learner, start[x], int(x[0]))
            parts.append((x, found.fitting_y(forms.task)))
        return parts
    context.ran("gibbs")
    (m, n), count = task.size, len(task.y)
    generator = torch.Generator(task.y.device).manual_seed(context.settings.seed)
    size = 16 + min(m, n, int(median(first.answer.inclusion.sum(-1)).nan_to_num(0.0)))
    chains = min(max(ELEMENTS // (count * (n + size * size)), CHAINS[0]), CHAINS[1])
    each = max(chains * size * max(m, n) // 4, m * n // 4 if task.has_own_rows else 0)
    blocks = [everyone(task.y)] if learner.shared else chunks(everyone(task.y), each)
    runs = ((x, _Run(weighted(task.part(x)), context, learner, generator)) for x in blocks)
    return [(x, run.all(take(first, x), chains).fitting_y(run.task)) for x, run in runs]


class _Run:
    """The chains of one block."""

    values: Values
    support: Tensor  # (B, C, N)
    duration: Tensor  # (B, 1, 1) the time between two draws

    def __init__(
        self, task: Task, context: Context, learner: Learner, generator: torch.Generator
    ) -> None:
        self.task, self.learner, self.generator = task, learner, generator
        self.tracer, self.draws = context.tracer, context.settings.draws
        self.design, self.signals = Design.of(task, gram=True), everyone(task.y)
        if self.tracer is not None:
            self.tracer.begin_block(len(task.y))

    def all(self, first: Solution, chains: int) -> Summary:
        """Warm up and draw. By default, signals whose chains disagree get a longer run."""
        self._begin(first.answer.inclusion, chains)
        draws = self.draws or DRAWS
        self._warm_up(max(4, draws // 3))
        found = self._draw(draws)
        again = found.diagnostics[0] > AGREEMENT
        if self.draws or not again.any():
            return found
        self.signals = indices(again | self.learner.shared)
        kept = take((self.design, self.values, self.support, self.duration), self.signals)
        self.design, self.values, self.support, self.duration = kept
        self.duration = LONGER * self.duration
        longer = self._draw(draws)
        longer = replace(longer, flips=longer.flips + found.flips[self.signals])
        widest = max(x.draws.index.shape[-1] for x in (found, longer))
        found, longer = (x.widened(widest, self.task.size[1]) for x in (found, longer))
        return put(unshare(found, len(again)), self.signals, longer)

    def _begin(self, inclusion: Tensor, chains: int) -> None:
        """Chains start from supports of different kinds, so that agreement means something."""
        task, prior = self.task, self.task.prior
        assert isinstance(prior, GaussianSlab)
        values = Values(prior.logits, prior.loc, prior.scale**2, task.noise_std**2)
        self.values = map_tensors(lambda x: x[:, None].expand(len(task.y), chains, -1), values)
        lots = inclusion.new_empty(len(task.y), chains, task.size[1])
        drawn = lots.uniform_(generator=self.generator) < inclusion[:, None]
        likely = (inclusion > 0.5)[:, None]
        greedy = greedy_support(task, values.noise_var)[:, None]
        kind = everyone(drawn[0])[:, None] % 4
        support = torch.where(kind == 0, likely, drawn.where(kind == 1, greedy & (kind == 2)))
        # On similar columns tied EP can diverge, and then includes nearly all of them.
        support = support.where(support.sum(-1, keepdim=True) < task.size[0], greedy)
        logits = self.values.logits
        self.support = support.where(logits.isfinite(), logits > 0)

    def _advance(self, sums: Tensor | None) -> tuple[Tensor, Tensor]:
        """Make one draw. Returns the (B, C, 1) log p(y, support) before it, and the flips made."""
        chains = Chains(self.design, self.values, self.support)
        log_joint = chains.log_joint()
        flips = chains.run(self.duration, self.generator, sums)
        self.support, self.values = chains.support, redrawn(chains, self.learner, self.generator)
        return log_joint, flips

    def _warm_up(self, draws: int) -> None:
        """Tune the time between draws, and halfway replace the chains that are lost."""
        size = self.support.double().sum(-1, keepdim=True).mean(1, keepdim=True)
        self.duration, scores = (FLIPS + 2 * size) / (10 + 2 * size), []
        for number in range(draws):
            log_joint, flips = self._advance(None)
            size = self.support.double().sum(-1, keepdim=True).mean(1, keepdim=True)
            ratio = (FLIPS + 2 * size) / flips.mean(1, keepdim=True).clamp_min(1)
            self.duration = self.duration * ratio.clamp(0.25, 2).sqrt()
            scores.append(log_joint.nan_to_num(-torch.inf))
            self._report(log_joint, torch.ones_like(size[:, 0]), 1.0)
            if number == draws // 2:
                self._replace_lost(torch.stack(scores[-3:]).mean(0), HOPELESS + size / 2)

    def _replace_lost(self, score: Tensor, margin: Tensor) -> None:
        best, leader = score.max(1, keepdim=True)
        source = leader.where(score < best - margin, everyone(score[0])[:, None])
        self.support = self.support.take_along_dim(source, 1)
        if not self.learner.shared:
            self.values = map_tensors(lambda x: x.take_along_dim(source, 1), self.values)

    def _draw(self, count: int) -> Summary:
        (b, chains, n), y = self.support.shape, self.design.y
        halves = y.new_zeros(2, 4, b, chains, n + 1)
        flips, kept, means = torch.zeros_like(self.duration), [], None
        for number in range(count):
            log_joint, made = self._advance(halves[2 * number // count])
            flips = flips + made.mean(1, keepdim=True)
            values, index = self.values, slots_of(self.support, 1)
            slab_var = values.slab_var.expand(b, chains, n).gather(-1, index.clamp_max(n - 1))
            kept.append(Draws(index.int(), slab_var, values.noise_var.expand(b, chains, 1)))
            shown = Values(
                values.logits.sigmoid(), values.loc, values.slab_var.log(), values.noise_var.sqrt()
            )
            shown = map_tensors(lambda x: x.mean(1) / count, shown)
            means = shown if means is None else map_tensors(torch.add, means, shown)
            if self.tracer is not None:
                self._report(log_joint, _diagnose(halves.sum(0)[0].real)[0] - 1, number + 1 < count)
        assert means is not None
        sums = halves.sum((0, 3))
        inclusion, mean, square, joint_mean = sums[..., :-1] / sums[0, :, -1:].real
        widest = max(x.index.shape[-1] for x in kept)
        index = torch.cat([pad(x.index, (0, widest - x.index.shape[-1]), value=n) for x in kept], 1)
        widths = [pad(x.slab_var, (0, widest - x.index.shape[-1]), value=1) for x in kept]
        return Summary(
            (mean, (square.real - abs2(mean)).clamp_min(0), inclusion.real.clamp(0, 1)),
            joint_mean,
            _diagnose(torch.cat([*halves[:, 0].real], 1)),
            flips[:, 0].long(),
            Draws(index, torch.cat(widths, 1), torch.cat([x.noise_var for x in kept], 1)),
            Values(
                means.logits.clamp_max(1).logit(),
                means.loc,
                means.slab_var.exp(),
                means.noise_var**2,
            ),
        )

    def _report(self, log_joint: Tensor, residual: Tensor, going: float) -> None:
        if self.tracer is None:
            return
        values, learner = self.values, self.learner
        figures = {
            "free_energy": -log_joint,
            "rho": values.logits.sigmoid() if learner.rho else None,
            "scale": values.slab_var.sqrt() if learner.scale else None,
            "noise_std": values.noise_var.sqrt() if learner.noise else None,
        }
        shown = {name: x.mean(1) for name, x in figures.items() if x is not None}
        self.tracer.report("gibbs", self.signals, shown, residual, int(going * len(self.signals)))


def _diagnose(sums: Tensor) -> tuple[Tensor, Tensor]:
    """(B, 1) the worst R-hat and effective sample size among the gates, from (B, C, N + 1) sums.

    Both compare the spread of the chains' inclusions with that of the gate itself (Gelman and
    Rubin, 1992). Given the gates, w is exact.
    """
    inclusion = sums[..., :-1] / sums[..., -1:]
    within = (inclusion * (1 - inclusion)).mean(1) + NEGLIGIBLE
    ratio = (inclusion.var(1) / within).amax(-1, keepdim=True).nan_to_num(torch.inf, torch.inf)
    return (1 + ratio).sqrt(), sums.shape[1] * (1 + 1 / ratio.clamp_min(1e-4))

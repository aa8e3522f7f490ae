"""The sampler as a whole: EP starts the chains, and their summary replaces its answer."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..factors.composite import slab_of
from ..factors.learner import Learner
from ..factors.slabs import GaussianSlab
from ..follow import Start
from ..gaussian.weighting import weighted
from ..kernels import kernels_for
from ..learning.search import Learned
from ..linalg.batch import assemble, choose, chunks, everyone, indices
from ..linalg.native import runs_in_cpp
from ..linalg.numerics import median, squared_norm
from ..problem import Normals, Status, Task
from ..result import Answer, Draws, Result
from ..solve import solve
from ..stage import Context
from ..support.regression import Values
from .compiled import sample_compiled
from .summary import AGREEMENT, MOST_CHAINS, Summary, effort
from .torch_run import sample_in_torch
from .values import LEAST_NOISE

NOTHING = Learner()


@dataclass(frozen=True)
class Sampled:
    """The answer, and the posterior means of the values."""

    prior: GaussianSlab
    noise_var: Tensor
    result: Result

    def solve(self, task: Task, context: Context) -> Result:
        """As for `Learned`."""
        return self.result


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
        task = replace(task, prior=learned.prior, noise_std=noise_std)
        start = learned.cavity
    first = solve(task, replace(context, dtype=torch.float64), Start(start))
    # Values that y says nothing about would wander without end, so they stay as they are.
    n = task.size[1]
    parts = []
    silent = ~task.y.any(-1) & (not learner.shared)
    for signals, free in ((indices(~silent), learner), (indices(silent), NOTHING)):
        if len(signals):
            runs = _sample_blocks(
                task.part(signals), context, free, first.answer.inclusion[signals]
            )
            parts += [(signals[x], part) for x, part in runs]
    widest = max(part.draws.index.shape[-1] for _, part in parts)
    found = assemble([(x, part.widened(widest, n)) for x, part in parts])
    found = _unless_broken(found, task, first.answer)
    r_hat = found.diagnostics[0]
    result = replace(
        first,
        answer=Answer(*found.moments, torch.full_like(r_hat, torch.nan), first.answer.cavity),
        residual=r_hat - 1,
        status=torch.where(r_hat <= AGREEMENT, Status.SAMPLED, Status.UNCONVERGED),
        iterations=found.steps,
        misfit=torch.zeros_like(r_hat),
        draws=found.draws,
        diagnostics=found.diagnostics,
    )
    values = found.values
    prior = GaussianSlab(values.logits, values.loc, values.slab_var.sqrt())
    return Sampled(prior, values.noise_var, result)


def _unless_broken(found: Summary, task: Task, start: Answer) -> Summary:
    """Where large terms cancel, a chain can lose all its digits.

    Such a signal keeps the answer and the values that it began with, and has an infinite R-hat.
    """
    values, draws = found.values, found.draws
    figures = *found.moments, values.slab_var, values.noise_var
    broken = ~torch.cat([x.isfinite() for x in figures], -1).all(-1, keepdim=True)
    if not broken.any():
        return found
    prior, noise_var = slab_of(task.prior), task.noise_std.amin(-1, keepdim=True) ** 2
    slab_var = prior.as_normal()[1]
    begun = Values(prior.logits, values.loc, slab_var, noise_var)
    typical = Draws(draws.index, slab_var.mean(-1)[:, None, None], noise_var[:, None])
    r_hat, ess = found.diagnostics
    return replace(
        found,
        moments=choose(broken, (start.mean, start.variance, start.inclusion), found.moments),
        values=choose(broken, begun, values),
        draws=choose(broken[..., None], typical, draws),
        diagnostics=(r_hat.masked_fill(broken, torch.inf), ess.masked_fill(broken, 0)),
    )


def _sample_blocks(
    task: Task, context: Context, learner: Learner, start: Tensor
) -> list[tuple[Tensor, Summary]]:
    known = runs_in_cpp(task.y) and kernels_for(task) is not None
    compiled = known and not learner.shared and learner.groups is None
    context.ran("gibbs, compiled" if compiled else "gibbs")
    (m, n), parts = task.size, []
    generator = torch.Generator(task.y.device).manual_seed(context.settings.seed)
    blocks = [everyone(task.y)] if learner.shared else list(task.blocks())
    if not (compiled or learner.shared):  # each chain keeps a row of N for each of its columns
        slots = MOST_CHAINS + min(m, int(median(start.sum(-1)).nan_to_num(0.0)))
        blocks = [x for block in blocks for x in chunks(block, effort(n)[0] * slots * max(m, n))]
    for x in blocks:
        part = weighted(task.part(x))
        if compiled:
            found = sample_compiled(
                context.cache.prepared(part, "tied"), part, context, learner, start[x], x
            )
        else:
            found = sample_in_torch(part, context, learner, start[x], generator)
        parts.append((x, found.fitting_y(part)))
    return parts

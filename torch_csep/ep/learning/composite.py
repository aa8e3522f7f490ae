"""Learning under a likelihood or a shared support."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..factors import Prior
from ..factors.composite import Lifted, with_innermost
from ..factors.measurements import Contaminated
from ..linalg.batch import assemble, choose, everyone, indices, over_runs, put, take, unshare
from ..loop import composite
from ..loop.block import Block, Context
from ..loop.sweep import Model, Step
from ..state import Normals, Task
from .em import DRIFT, RAREST, Learner, Slab, slab_of
from .search import FIRST_NOISE, MARGIN, MOST_SWEEPS, SECOND_NOISE, TRUSTED_TOL, Learned, learn
from .starts import dense_start, signal_power

TOL = 3e-4
# No step changes the noise's variance by more than this factor.
MOST_CHANGE = 1.5
# Outliers are at most this share. Beyond it they would be the noise.
MOST_OUTLIERS = 0.45


@dataclass(frozen=True)
class _Measured:
    """The EM step on the prior, followed by one on the factor on z."""

    learner: Learner

    def step(self, model: Model, step: Step) -> tuple[Model, Step]:
        learner, old, last = self.learner, model.prior, step.last
        assert isinstance(old, Lifted)
        (w_mean, mean), (w_var, var) = old.split(last.cavity.mean), old.split(last.cavity.var)
        voice, residual, variance = None, last.residual, step.mean_variance
        if learner.shared:
            voice, residual = residual.isfinite(), residual.nanmedian().view(1, 1)
            variance = learner.pool(variance, voice)
        slab = learner.refit(old.prior, Normals(w_mean, w_var), voice)
        moves = [learner.drift(slab_of(old), slab, w_mean.shape)]

        def total(x: Tensor) -> Tensor:
            return learner.pool((x * old.mask).sum(-1, keepdim=True), voice)

        noise_var, likelihood, var = old.noise_var, old.likelihood, var + old.noise_var
        if learner.noise:
            # MacKay's (1992) fixed point. Plain EM would crawl where measurements say little.
            x_mean, x_var = likelihood.tilt(old.y, mean, var)
            ratio = total(((x_mean - mean) / var) ** 2) / total((var - x_var) / var**2).clamp_min(0)
            ratio = ratio.nan_to_num(1.0).clamp(1 / MOST_CHANGE, MOST_CHANGE)
            # A noise far below the uncertainty of z may shrink for ever, and changes nothing.
            weight = learner.pool((noise_var / var).mean(-1, keepdim=True), voice)
            moves.append(torch.maximum(ratio.log(), -ratio.log() * weight))
            noise_var = noise_var * ratio
        if isinstance(likelihood, Contaminated) and any(learner.outliers):
            hit, error, spread = likelihood.errors(old.y, mean, var)
            count, size = total(hit), total(torch.ones_like(hit)).clamp_min(1)
            if learner.outliers[0]:
                share = (count / size).clamp(RAREST, MOST_OUTLIERS)
                moves.append((share - likelihood.share).abs() / (share + 1 / size))
                likelihood = replace(likelihood, share=share)
            if learner.outliers[1]:
                power = total(hit * (error * error + spread)) + RAREST * likelihood.scale**2
                likelihood = replace(likelihood, scale=(power / (count + RAREST)).sqrt())
        drift = torch.stack(torch.broadcast_tensors(*map(learner.pool, moves))).amax(0)
        judged = torch.maximum(residual, drift / DRIFT).expand_as(last.residual)
        new = with_innermost(replace(old, noise_var=noise_var, likelihood=likelihood), slab)
        following = Step(last, step.following, variance.expand_as(judged), judged)
        return Model.of(model.form, new, model.noise_var), following

    def figures(self, model: Model) -> dict[str, Tensor]:
        assert isinstance(model.prior, Lifted)
        return self.learner.figures(replace(model, noise_var=model.prior.noise_var))


@dataclass(frozen=True)
class _Found:
    prior: Prior
    noise_var: Tensor
    cavity: Normals
    sweeps: Tensor
    score: Tensor


def learn_composite(
    task: Task, context: Context, learner: Learner, start: Normals | None
) -> Learned:
    """As `learn`. Its sparse start is what the nearest plain problem learns."""
    blocks = [everyone(task.y)] if learner.shared else task.blocks()
    found = assemble([(x, _best(task.part(x), context, learner, take(start, x))) for x in blocks])
    prior, n = found.prior, task.size[1]
    cavity = Normals(found.cavity.mean[:, :n], found.cavity.var[:, :n])
    likelihood = prior.likelihood if isinstance(prior, Lifted) else None
    failed = ~found.score.isfinite()
    return Learned(slab_of(prior), found.noise_var, cavity, found.sweeps, failed, False, likelihood)


def _best(task: Task, context: Context, learner: Learner, start: Normals | None) -> _Found:
    plain = task.plain()
    dense = dense_start(plain, learner, FIRST_NOISE, plain.y.real.new_ones(1, 1))
    best = _attempt(task, context, learner, dense.prior, dense.noise_std**2, start, None)
    # The damage that the likelihood describes counts as noise there.
    loose = replace(learner, noise=learner.noise or task.is_lifted)
    quick = replace(context.settings, max_iter=min(context.settings.max_iter, 2 * MOST_SWEEPS))
    plain = replace(plain, noise_std=plain.y.real.new_ones(1, 1)) if loose.noise else plain
    other = learn(plain, replace(context, settings=quick, tracer=None), loose, None)
    logits = other.prior.logits
    if learner.rho:
        logits = over_runs(torch.amax, logits, task.channels)
    least = FIRST_NOISE**4 * signal_power(plain, learner)
    noise_var = other.noise_var.maximum(least) if learner.noise else dense.noise_std**2
    prior: Slab = replace(other.prior, logits=logits)
    new = _attempt(task, context, learner, prior, noise_var, None, best.sweeps)
    best = _better(best, new)
    loud = learner.pool(best.noise_var / signal_power(plain, learner)) > FIRST_NOISE / 3
    loud = over_runs(torch.amax, loud.expand_as(best.score), task.channels)
    if learner.noise and len(again := indices(loud)):
        quiet = dense.noise_std**2 * (SECOND_NOISE / FIRST_NOISE)
        old, first, quiet = take((best, dense.prior, quiet), again)
        new = _attempt(task.part(again), context, learner, first, quiet, None, old.sweeps)
        best = put(best, again, _better(old, new))
    return best


def _better(old: _Found, new: _Found) -> _Found:
    return replace(choose(new.score < old.score - MARGIN, new, old), sweeps=new.sweeps)


def _attempt(
    task: Task,
    context: Context,
    learner: Learner,
    slab: Prior,
    noise_var: Tensor,
    start: Normals | None,
    spent: Tensor | None,
) -> _Found:
    prior = with_innermost(task.prior, slab)
    if isinstance(prior, Lifted):
        block = Block(
            replace(task, prior=replace(prior, noise_var=noise_var)), context, _Measured(learner)
        )
    else:
        block = Block(replace(task, prior=prior, noise_std=noise_var.sqrt()), context, learner)
    block.limit = context.settings.max_iter * 3 // 4
    if spent is not None:
        block.iterations = spent
    composite.begin(block, start)
    composite.sweep(block, TOL, MOST_SWEEPS)
    answer, state, size = block.conclude().answer, block.state, (len(task.y), task.size[1])
    score = answer.free_energy + learner.penalty(slab_of(state.prior), size) / task.channels
    trusted = learner.majority(block.met(TRUSTED_TOL))
    score = score.nan_to_num(torch.inf, torch.inf).where(trusted, torch.inf)
    noise_var = state.prior.noise_var if isinstance(state.prior, Lifted) else state.noise_var
    score = learner.total(over_runs(torch.sum, score, task.channels))
    return unshare(
        _Found(state.prior, noise_var, answer.cavity, block.iterations, score), len(task.y)
    )

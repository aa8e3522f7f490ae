"""Pyro's methods. Their settings follow from the model and y alone."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS, SVI
from pyro.ops.stats import split_gelman_rubin
from pyro.optim.clipped_adam import ClippedAdam
from pyro.optim.optim import PyroOptim
from torch import Tensor
from torch.distributions import constraints, kl_divergence
from torch.special import ndtr
from tqdm.auto import trange

from ..distributions import SpikeAndSlab
from .results import Estimate

# Adam's first rate. It falls to this share of that, or further if w is known more precisely.
RATE, DECAY = 0.15, 0.05
# The share of the steps in which mean field's noise cools, and its first sizes as shares of y's.
COOLING, HOT = 0.7, (0.3, 0.6, 0.6, 1.0)
# In each of those starts, the log-odds of the prior are first raised by this much.
DENSER = (0.0, 4.0, 6.0, 6.0)
# The horseshoe's global width over rho, in the slab's scale, and the draws behind its moments.
WIDTH, DRAWS = 0.3, 50
# It has no zeros, so an entry counts as one below this share of that scale.
NEGLIGIBLE = 0.15
CHECKPOINTS = 50


@dataclass(frozen=True)
class Problem:
    """The problem in units in which the noise and each slab have a standard deviation of one."""

    F: Tensor  # (..., M, N)
    y: Tensor  # (..., M)
    prior: SpikeAndSlab  # (..., N)
    unit: Tensor  # (..., N) the slab's scale
    log_jacobian: Tensor  # (...) from the density of this y to that of the user's

    @staticmethod
    def of(F: Tensor, y: Tensor, prior: SpikeAndSlab, noise_std: Tensor, like: Tensor) -> "Problem":
        """`like` has the shape, dtype and device of w."""
        F, y, noise_std = (x.detach().to(like) for x in (F, y, noise_std))
        noise_std = noise_std.expand(*noise_std.shape[:-1], y.shape[-1])
        given = (prior._given[x].detach().to(like) for x in ("scale", "loc"))
        unit, loc = map(torch.atleast_1d, given)
        logits = prior.logits.detach().to(like).clamp(-30, 30).expand_as(like)
        return Problem(
            F / noise_std[..., None] * unit[..., None, :],
            (y / noise_std).expand(*like.shape[:-1], -1),
            SpikeAndSlab(loc=loc / unit, logits=logits),
            unit,
            -noise_std.log().sum(-1),
        )


def _times(F: Tensor, w: Tensor) -> Tensor:
    return (w[..., None, :] @ F.mT)[..., 0, :]


def _optimise(
    name: str,
    loss: Callable[[int], Tensor],
    elbo: Callable[[], Tensor],
    steps: int,
    decay: float,
    progress: bool,
) -> tuple[dict[int, float], float]:
    """Descend `loss(step)` with SVI. Returns the trace of -ELBO, and the seconds without that."""
    settings = {"lr": RATE, "lrd": decay ** (1 / steps), "betas": (0.9, 0.99)}

    def unused(step: int) -> None:
        """The loss is in closed form, and traces no model or guide."""

    svi = SVI(unused, unused, PyroOptim(ClippedAdam, settings), lambda _, __, step: loss(step))
    trace, seconds = {}, 0.0
    for step in trange(1, steps + 1, desc=name, disable=not progress, leave=False):
        start = time.perf_counter()
        svi.step(step)  # it returns a number, and so waits for a GPU
        seconds += time.perf_counter() - start
        if step * CHECKPOINTS // steps > (step - 1) * CHECKPOINTS // steps:
            with torch.no_grad():
                trace[step] = -float(elbo().mean())
    return trace, seconds


def mean_field(problem: Problem, steps: int, progress: bool) -> Estimate:
    """A spike and a slab for each coordinate, on an ELBO in closed form, which has no variance.

    The noise starts loud and cools, which avoids most poor optima. Several such starts run side by
    side, and each signal keeps the one with the best ELBO.
    """
    F, y, prior = problem.F, problem.y, problem.prior
    power, start = F.square().sum(-2), y.new_zeros(len(HOT), *prior.batch_shape)
    hottest = torch.stack([x**2 * y.square().mean(-1) for x in HOT]).clamp_min(1)
    raised = y.new_tensor(DENSER).view(-1, *(1,) * y.dim())

    def guide() -> SpikeAndSlab:
        scale = pyro.param("scale", start + 0.1, constraints.positive)
        loc, logits = pyro.param("loc", prior.loc + start), pyro.param("logits", start + 2)
        return SpikeAndSlab(None, scale, loc, logits=logits)

    def elbo(heat: Tensor | float = 1.0, prior: SpikeAndSlab = prior) -> Tensor:
        q = guide()
        misfit = (y - _times(F, q.mean)).square().sum(-1) + (q.variance * power).sum(-1)
        constant = problem.log_jacobian - y.shape[-1] * math.log(math.tau) / 2
        return constant - misfit / (2 * heat) - kl_divergence(q, prior).sum(-1)

    def loss(step: int) -> Tensor:
        left = max(0, 1 - step / (COOLING * steps))
        denser = SpikeAndSlab(loc=prior.loc, logits=prior.logits + left * raised)
        return -elbo(hottest**left, denser).sum()

    decay = min(DECAY, float((1 + power.max()).rsqrt()))
    trace, seconds = _optimise("mean_field", loss, lambda: elbo().amax(0), steps, decay, progress)
    with torch.no_grad():
        q, unit, (bound, best) = guide(), problem.unit, elbo().max(0)
        moments = q.mean * unit, q.variance * unit**2, q.rho
        mean, variance, inclusion = (x.take_along_dim(best[None, ..., None], 0)[0] for x in moments)
    return Estimate(mean, variance, inclusion, bound, seconds, trace=trace)


class Horseshoe:
    """A continuous prior: a Normal with a half-Cauchy width. w is integrated out."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.widths = problem, dist.HalfCauchy(WIDTH * problem.prior.rho)
        # A faint noise would be lost beside the widths in float32.
        self.F, self.y = problem.F.double(), problem.y.double()

    def _root(self, width: Tensor) -> Tensor:
        scaled = self.F * width[..., None, :]
        identity = torch.eye(self.y.shape[-1], device=width.device)
        return torch.linalg.cholesky(scaled @ scaled.mT + identity)

    def _log_likelihood(self, width: Tensor) -> Tensor:
        law = dist.MultivariateNormal(torch.zeros_like(self.y), scale_tril=self._root(width))
        return law.log_prob(self.y).to(width) + self.problem.log_jacobian

    @torch.no_grad()
    def _moments(self, widths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each draw of the widths, the mean, variance and inclusion of w."""
        means, variances = [], []
        for width in widths:
            root, var = self._root(width), width.double().square()
            columns = torch.linalg.solve_triangular(root, self.F, upper=False)
            target = torch.linalg.solve_triangular(root, self.y[..., None], upper=False)
            means.append(var * (columns * target).sum(-2))
            variances.append(var - var**2 * columns.square().sum(-2))
        mean, variance = (torch.stack(x).to(widths) for x in (means, variances))
        std, unit = variance.clamp_min(0).sqrt(), self.problem.unit
        inclusion = ndtr((mean - NEGLIGIBLE) / std) + ndtr((-mean - NEGLIGIBLE) / std)
        return mean * unit, (std * unit) ** 2, inclusion

    def svi(self, steps: int, progress: bool) -> Estimate:
        """With a log-normal guide for each width."""
        start = torch.zeros_like(self.widths.scale)

        def guide() -> dist.LogNormal:
            # In a wider guide, one draw could swamp the noise.
            scale = pyro.param("scale", start + 0.5, constraints.interval(0.0, 2.0))
            return dist.LogNormal(pyro.param("loc", start - 1), scale)

        def elbo() -> Tensor:
            width = (q := guide()).rsample()
            return self._log_likelihood(width) + (self.widths.log_prob(width) + q.entropy()).sum(-1)

        trace, seconds = _optimise(
            "horseshoe", lambda _: -elbo().sum(), elbo, steps, DECAY, progress
        )
        with torch.no_grad():
            bound = torch.stack([elbo() for _ in range(DRAWS)]).mean(0)
            moments = _mixture(*self._moments(guide().sample((DRAWS,))))
        return Estimate(*moments, bound, seconds, trace=trace)

    def nuts(self, draws: int, progress: bool) -> Estimate:
        """One chain for all signals, with as many steps of warm-up as draws."""

        def model() -> None:
            width = pyro.sample("width", self.widths.to_event(len(self.widths.batch_shape)))
            pyro.factor("y", self._log_likelihood(width).sum())

        start = time.perf_counter()
        chain = MCMC(NUTS(model, max_tree_depth=6), draws, draws, disable_progbar=not progress)
        chain.run()
        seconds = time.perf_counter() - start
        mean, variance, inclusion = self._moments(chain.get_samples()["width"])
        r_hat = float(split_gelman_rubin(mean[None]).nan_to_num(1.0).max())
        return Estimate(*_mixture(mean, variance, inclusion), None, seconds, r_hat)


def _mixture(mean: Tensor, variance: Tensor, inclusion: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return mean.mean(0), variance.mean(0) + mean.var(0), inclusion.mean(0)

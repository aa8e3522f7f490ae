"""The inference methods that `pyro_comparison.py` compares. Each solves a batch of signals."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from scipy.special import expit, logit
from torch import Tensor
from torch.distributions import constraints, kl_divergence

import torch_csep as csep

DRAWS = 1000


@dataclass(frozen=True)
class Case:
    """Noisy measurements, and the model that made them."""

    F: Tensor
    y: Tensor
    w: Tensor
    rho: float
    noise_std: float


@dataclass(frozen=True)
class Estimate:
    """What a method says after some work."""

    mean: Tensor
    draws: Callable[[], Tensor]  # (draws, signals, N) from the marginals
    inclusion: Tensor | None  # the horseshoe has none
    log_evidence: float | None  # or its lower bound, for each signal
    seconds: float
    steps: int
    diagnostics: str = ""  # of a sampler


def ep(case: Case, callback: csep.TensorBoardMonitor | None = None) -> Estimate:
    start = time.perf_counter()
    post = csep.solve(
        case.F, case.y, csep.SpikeAndSlab(case.rho), case.noise_std, callback=callback
    )
    seconds, draws = time.perf_counter() - start, partial(post.marginals.sample, (DRAWS,))
    evidence = -post.free_energy.mean().item()
    return Estimate(post.mean, draws, post.inclusion, evidence, seconds, int(post.iterations.max()))


def gibbs(case: Case, draws: int | None) -> Estimate:
    """The sampler over supports, which is exact given enough draws."""
    prior, start = csep.SpikeAndSlab(case.rho), time.perf_counter()
    post = csep.solve(case.F, case.y, prior, case.noise_std, method="gibbs", draws=draws)
    seconds, notes = time.perf_counter() - start, _diagnostics(post.r_hat, post.ess)
    return Estimate(
        post.mean, partial(post.sample, (DRAWS,)), post.inclusion, None, seconds, 1, notes
    )


def _diagnostics(r_hat: Tensor, ess: Tensor) -> str:
    return f"worst R-hat {r_hat.max():.2f}, least effective sample size {ess.min():.0f}"


def exact(case: Case) -> Estimate:
    """Sum over all 2^N supports."""
    (F, y), n, start = (case.F, case.y), case.F.shape[1], time.perf_counter()
    gates = torch.cartesian_prod(*[torch.tensor([0.0, 1.0], dtype=F.dtype)] * n)
    covariance = (F * gates[:, None]) @ F.T + case.noise_std**2 * torch.eye(len(F))
    likelihood = dist.MultivariateNormal(0 * y[0], covariance).log_prob(y[:, None])
    joint = likelihood + dist.Bernoulli(case.rho).log_prob(gates).sum(-1)
    gain, weight = torch.linalg.solve(covariance, F * gates[:, None]), joint.softmax(-1)
    means = torch.einsum("bm,smn->bsn", y, gain)

    def draws() -> Tensor:
        chosen, spread = (
            dist.Categorical(weight).sample((DRAWS,)),
            (gates - (gain * F).sum(1)).sqrt(),
        )
        return means[torch.arange(len(y)), chosen] + spread[chosen] * torch.randn(*chosen.shape, n)

    mean, evidence = (weight[..., None] * means).sum(1), joint.logsumexp(-1).mean().item()
    return Estimate(mean, draws, weight @ gates, evidence, time.perf_counter() - start, 1)


def _ridge(case: Case) -> Tensor:
    return csep.solve(case.F, case.y, csep.SpikeAndSlab(1.0, case.rho**0.5), case.noise_std).mean


def _train(step: Callable[[int], object], steps: int) -> Iterator[tuple[float, int]]:
    """Take the steps, pausing at ten checkpoints that do not count towards the time."""
    seconds = 0.0
    for done in range(1, steps + 1):
        start = time.perf_counter()
        step(done)
        seconds += time.perf_counter() - start
        if done * 10 // steps > (done - 1) * 10 // steps:
            yield seconds, done


def _adam(lr: float, steps: int) -> pyro.optim.PyroOptim:
    return pyro.optim.ClippedAdam({"lr": lr, "lrd": 0.05 ** (1 / steps), "betas": (0.9, 0.99)})


def mean_field(case: Case, lr: float, steps: int, start: str, heat: float) -> Iterator[Estimate]:
    """A spike-and-slab guide for each coordinate, on an ELBO in closed form: it has no variance.

    The noise starts `heat` times too high and cools over the first 70% of the steps.
    """
    F, y, loc = case.F, case.y, _ridge(case) * (start == "ridge")

    def model() -> None:
        w = pyro.sample("w", csep.SpikeAndSlab(case.rho).expand(loc.shape).to_event(2))
        pyro.sample("y", dist.Normal(w.to(F) @ F.T, case.noise_std).to_event(2), obs=y)

    def guide() -> csep.SpikeAndSlab:
        logits = pyro.param("logits", torch.full_like(loc, 2.0 if start == "ridge" else 0.0))
        scale = pyro.param("scale", torch.full_like(loc, 0.1), constraints.positive)
        return csep.SpikeAndSlab(None, scale, pyro.param("loc", loc), logits=logits)

    def loss(model: Callable, guide: Callable, noise_std: float) -> Tensor:
        return _negative_elbo(case, guide(), noise_std)

    pyro.clear_param_store()
    svi = SVI(model, guide, _adam(lr, steps), loss)
    for seconds, done in _train(
        lambda t: svi.step(case.noise_std * heat ** max(0, 1 - t / (0.7 * steps))), steps
    ):
        with torch.no_grad():
            q = guide()
            q = csep.SpikeAndSlab(q.rho, q.scale.clone(), q.loc.clone())
        yield _from_guide(case, q, seconds, done)


def coordinate_ascent(case: Case, steps: int, start: str, heat: float) -> Iterator[Estimate]:
    """The same guide, with the best update of one coordinate at a time. In NumPy, for speed."""
    columns, y = case.F.T.contiguous().numpy(), case.y.numpy()
    mean = _ridge(case).T.contiguous().numpy() * (start == "ridge")
    gram, field = columns @ columns.T, columns @ y.T
    power = gram.diagonal().copy()
    np.fill_diagonal(gram, 0)
    loc, logits, var = np.zeros_like(mean), np.zeros_like(mean), np.ones_like(power)

    def sweep(t: int) -> None:
        noise_var = (case.noise_std * heat ** max(0, 1 - t / (0.7 * steps))) ** 2
        var[:] = 1 / (1 + power / noise_var)
        gains, odds = var / noise_var, logit(case.rho) + np.log(var) / 2
        for j in range(len(gram)):
            loc[j] = x = gains[j] * (field[j] - gram[j] @ mean)
            logits[j] = z = odds[j] + x * x / (2 * var[j])
            mean[j] = x * expit(z)

    for seconds, done in _train(sweep, steps):
        q = csep.SpikeAndSlab(
            None, torch.tensor(var).sqrt(), torch.tensor(loc.T), logits=torch.tensor(logits.T)
        )
        yield _from_guide(case, q, seconds, done)


def _negative_elbo(case: Case, q: csep.SpikeAndSlab, noise_std: float) -> Tensor:
    fit = dist.Normal(q.mean @ case.F.T, noise_std).log_prob(case.y).sum()
    blur = (q.variance @ case.F.square().T).sum() / (2 * noise_std**2)
    return kl_divergence(q, csep.SpikeAndSlab(case.rho)).sum() + blur - fit


def _from_guide(case: Case, q: csep.SpikeAndSlab, seconds: float, steps: int) -> Estimate:
    elbo = -_negative_elbo(case, q, case.noise_std).item() / len(case.y)
    return Estimate(q.mean, partial(q.sample, (DRAWS,)), q.rho, elbo, seconds, steps)


def horseshoe_model(case: Case, tau: float, centred: bool) -> None:
    ones = torch.ones_like(case.w)
    width = tau * pyro.sample("local", dist.HalfCauchy(ones).to_event(2))
    z = pyro.sample("z", dist.Normal(0 * ones, width if centred else ones).to_event(2))
    w = z if centred else z * width
    pyro.sample("y", dist.Normal(w @ case.F.T, case.noise_std).to_event(2), obs=case.y)


def _from_draws(sites: dict[str, Tensor], tau: float, centred: bool, *rest: object) -> Estimate:
    draws = sites["z"] if centred else sites["z"] * sites["local"] * tau
    return Estimate(draws.mean(0), lambda: draws, None, *rest)


def collapsed_horseshoe(
    case: Case, lr: float, steps: int, tau: float, init_scale: float
) -> Iterator[Estimate]:
    """The horseshoe with w integrated out, so that AutoNormal covers only the widths."""
    F, y, noise = case.F, case.y, case.noise_std**2 * torch.eye(len(case.F))

    def covariance(width: Tensor) -> Tensor:
        return (F * width[..., None, :] ** 2) @ F.T + noise

    def model() -> None:
        local = pyro.sample("local", dist.HalfCauchy(torch.ones_like(case.w)).to_event(2))
        pyro.sample("y", dist.MultivariateNormal(0 * y, covariance(tau * local)).to_event(1), obs=y)

    @torch.no_grad()
    def given_widths(count: int) -> tuple[Tensor, Tensor]:
        """For one draw of the widths, the mean of w and so many draws."""
        width = tau * guide()["local"]
        w = width * torch.randn(count, *width.shape)
        errors = torch.cat([y[None], y - w @ F.T - case.noise_std * torch.randn(count, *y.shape)])
        moves = torch.linalg.solve(covariance(width), errors.permute(1, 2, 0)).permute(2, 0, 1) @ F
        return width**2 * moves[0], w + width**2 * moves[1:]

    pyro.clear_param_store()
    start = init_to_value(values={"local": torch.full_like(case.w, 0.3 / tau)})
    guide = AutoNormal(model, init_loc_fn=start, init_scale=init_scale)
    svi = SVI(model, guide, _adam(lr, steps), Trace_ELBO())
    for seconds, done in _train(lambda _: svi.step(), steps):
        with torch.no_grad():
            elbo = -Trace_ELBO(3).loss(model, guide) / len(y)
        means, draws = zip(*(given_widths(10) for _ in range(min(steps, 30))), strict=True)
        yield Estimate(
            torch.stack(means).mean(0), partial(torch.cat, draws), None, elbo, seconds, done
        )


def nuts(case: Case, tau: float, draws: int) -> Estimate:
    """The non-centred horseshoe, with as many warm-up steps as draws."""
    kernel = NUTS(
        partial(horseshoe_model, case, tau, False),
        max_tree_depth=8,
        target_accept_prob=0.9,
        jit_compile=True,
        ignore_jit_warnings=True,
    )
    mcmc, start = MCMC(kernel, draws, draws, disable_progbar=True), time.perf_counter()
    mcmc.run()
    estimate = _from_draws(mcmc.get_samples(), tau, False, None, time.perf_counter() - start, draws)
    w, divergences = estimate.draws()[None], len(mcmc.diagnostics()["divergences"]["chain 0"])
    notes = _diagnostics(split_gelman_rubin(w), effective_sample_size(w))
    return replace(estimate, diagnostics=f"{notes}, {divergences} of {draws} draws diverged")

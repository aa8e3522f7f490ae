"""The inference methods that `pyro_comparison.py` compares. Each solves a batch of signals."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value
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


def ep(case: Case, callback: csep.TensorBoardMonitor | None = None) -> Estimate:
    start = time.perf_counter()
    post = csep.solve(
        case.F, case.y, csep.SpikeAndSlab(case.rho), case.noise_std, callback=callback
    )
    seconds, draws = time.perf_counter() - start, partial(post.marginals.sample, (DRAWS,))
    evidence = -post.free_energy.mean().item()
    return Estimate(post.mean, draws, post.inclusion, evidence, seconds, int(post.iterations.max()))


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
        if done % (steps // 10) == 0:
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

    prior = poutine.trace(model).get_trace().nodes["w"]["fn"].base_dist

    def loss(model: Callable, guide: Callable, noise_std: float) -> Tensor:
        q = guide()
        fit = dist.Normal(q.mean @ F.T, noise_std).log_prob(y).sum()
        blur = (q.variance @ F.square().T).sum() / (2 * noise_std**2)
        return kl_divergence(q, prior).sum() + blur - fit

    pyro.clear_param_store()
    svi = SVI(model, guide, _adam(lr, steps), loss)
    for seconds, done in _train(
        lambda t: svi.step(case.noise_std * heat ** max(0, 1 - t / (0.7 * steps))), steps
    ):
        with torch.no_grad():
            q = guide()
            q = csep.SpikeAndSlab(q.rho, q.scale.clone(), q.loc.clone())
            elbo = -loss(model, guide, case.noise_std).item() / len(y)
        yield Estimate(q.mean, partial(q.sample, (DRAWS,)), q.rho, elbo, seconds, done)


def horseshoe_model(case: Case, tau: float, centred: bool) -> None:
    ones = torch.ones_like(case.w)
    width = tau * pyro.sample("local", dist.HalfCauchy(ones).to_event(2))
    z = pyro.sample("z", dist.Normal(0 * ones, width if centred else ones).to_event(2))
    w = z if centred else z * width
    pyro.sample("y", dist.Normal(w @ case.F.T, case.noise_std).to_event(2), obs=case.y)


def _from_draws(sites: dict[str, Tensor], tau: float, centred: bool, *rest: object) -> Estimate:
    draws = sites["z"] if centred else sites["z"] * sites["local"] * tau
    return Estimate(draws.mean(0), lambda: draws, None, *rest)


def horseshoe(
    case: Case, lr: float, steps: int, tau: float, centred: bool, init_scale: float
) -> Iterator[Estimate]:
    """A horseshoe prior of global scale `tau` under AutoNormal, started at the ridge estimate."""
    model, width = partial(horseshoe_model, case, tau, centred), torch.full_like(case.w, 0.3)
    start = {"local": width / tau, "z": _ridge(case) / (1 if centred else width)}
    pyro.clear_param_store()
    guide = AutoNormal(model, init_loc_fn=init_to_value(values=start), init_scale=init_scale)
    svi = SVI(model, guide, _adam(lr, steps), Trace_ELBO())
    for seconds, done in _train(lambda _: svi.step(), steps):
        with torch.no_grad():
            elbo = -Trace_ELBO(10).loss(model, guide) / len(case.y)
            with pyro.plate("draws", DRAWS // 2):
                sites = guide()
        yield _from_draws(sites, tau, centred, elbo, seconds, done)


def nuts(case: Case, tau: float, draws: int) -> Estimate:
    """The non-centred horseshoe, with as many warm-up steps as draws."""
    kernel = NUTS(
        partial(horseshoe_model, case, tau, False),
        max_tree_depth=7,
        jit_compile=True,
        ignore_jit_warnings=True,
    )
    mcmc, start = MCMC(kernel, draws, draws), time.perf_counter()
    mcmc.run()
    return _from_draws(mcmc.get_samples(), tau, False, None, time.perf_counter() - start, draws)

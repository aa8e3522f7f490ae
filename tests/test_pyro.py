"""The distributions and the layer inside Pyro programs."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, TraceMeanField_ELBO, autoguide
from pyro.nn import PyroModule, PyroSample

import torch_csep as csep
from torch_csep import problems

from .oracles import assert_close, double, enumerate_supports


def regression(F, y):
    w = pyro.sample("w", csep.SpikeAndSlab(double(0.2)).expand((F.shape[1],)).to_event(1))
    pyro.sample("y", dist.Normal((F @ w[..., None])[..., 0], 0.3).to_event(1), obs=y)


def test_plates_and_masks():
    def model():
        with pyro.plate("signals", 3), poutine.mask(mask=torch.tensor([True, False, True])):
            pyro.sample(
                "w", csep.SpikeAndSlab(torch.full((4,), 0.2)).to_event(1), obs=torch.zeros(3, 4)
            )

    assert_close(poutine.trace(model).get_trace().log_prob_sum(), 8 * math.log(0.8))
    assert csep.SpikeAndSlab(0.2).mask(False).log_prob(torch.tensor(1.0)) == 0


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive(parallel):
    F = problems.matrix(3, 5)

    def model():
        with pyro.plate("signals", 2):
            pyro.sample("w", csep.SpikeAndSlab(0.2))
            pyro.sample("y", csep.SparseLinearModel(F, csep.SpikeAndSlab(0.2), 0.1))

    draws = Predictive(model, num_samples=500, parallel=parallel)()
    assert draws["w"].shape == (500, 2) and draws["y"].shape == (500, 2, 3)
    assert_close((draws["w"] != 0).float().mean(), 0.2, 0.04)


@pytest.mark.parametrize("event", [False, True])
def test_the_elbo_has_the_exact_gate_gradient(event):
    logits, y = double([-0.5, 0.8]).requires_grad_(), double([1.0, -0.3])

    def site(name, distribution, obs=None):
        if event:
            return pyro.sample(name, distribution.to_event(1), obs=obs)
        with pyro.plate(f"{name}s", 2, dim=-1):
            return pyro.sample(name, distribution, obs=obs)

    def model():
        site("y", dist.Normal(site("w", csep.SpikeAndSlab(double([0.2, 0.2]))), 1.0), y)

    def guide():
        site("w", csep.SpikeAndSlab(logits=logits, scale=0.5, loc=0.4))

    p, slab_kl = logits.sigmoid(), (0.25 + 0.16 - 1) / 2 - math.log(0.5)
    kl = p * ((p / 0.2).log() + slab_kl) + (1 - p) * ((1 - p) / 0.8).log()
    exact = (kl + (p * ((y - 0.4) ** 2 + 0.25) + (1 - p) * y**2) / 2).sum()
    elbo = Trace_ELBO(
        num_particles=200_000, vectorize_particles=True, max_plate_nesting=int(not event)
    )
    estimate = elbo.differentiable_loss(model, guide)
    assert_close(*(torch.autograd.grad(x, logits)[0] for x in (estimate, exact)), 0.02)


def test_plates_keep_the_registered_kl():
    with pyro.plate("signals", 3):
        trace = poutine.trace(lambda: pyro.sample("w", csep.SpikeAndSlab(0.2))).get_trace()
    kl = torch.distributions.kl_divergence(trace.nodes["w"]["fn"], csep.SpikeAndSlab(0.2))
    assert kl.tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    "engine", ["NUTS", "AutoNormal", "AutoDiagonalNormal", "AutoMultivariateNormal", "AutoDelta"]
)
def test_continuous_inference_is_refused(engine):
    F, y, _ = problems.draw(3, 5, 0.2, 0.3)
    with pytest.raises(NotImplementedError, match="SparseLinearModel"):
        if engine == "NUTS":
            MCMC(NUTS(regression), 2, disable_progbar=True).run(F, y)
        else:
            getattr(autoguide, engine)(regression)(F, y)


def test_marginals_as_a_guide_attain_the_evidence_when_they_are_exact():
    F, y = torch.eye(4, dtype=torch.float64), double([0.1, -1.5, 0.7, 0.0])
    post = csep.solve(F, y, csep.SpikeAndSlab(0.2), 0.3)
    loss = Trace_ELBO(5).loss(
        regression, lambda F, y: pyro.sample("w", post.marginals.to_event(1)), F, y
    )
    assert loss == pytest.approx(-enumerate_supports(F, y, 0.2, 0.3)[2].item(), abs=1e-5)


def test_sparse_linear_model_samples_and_scores():
    F = problems.matrix(3, 5)
    model = csep.SparseLinearModel(F, csep.SpikeAndSlab(0.3, 2.0), 0.5)
    assert (model.batch_shape, model.event_shape) == ((), (3,))
    draws = model.sample((100_000,))
    assert_close(draws.T.cov(), 1.2 * F @ F.T + 0.25 * torch.eye(3), 0.04)
    post = csep.solve(F, draws[:4], csep.SpikeAndSlab(0.3, 2.0), 0.5)
    assert torch.equal(model.log_prob(draws[:4]), -post.free_energy)
    assert torch.equal(model.posterior(draws[:4]).mean, post.mean)
    assert model.expand((2, 1)).log_prob(draws[:4]).shape == (2, 4)
    with pytest.raises(TypeError, match="without to_event"):
        csep.SparseLinearModel(F, model.prior.expand((5,)).to_event(1))


def test_sparse_linear_model_with_complex_data():
    F = torch.randn(3, 5, dtype=torch.complex128)
    model = csep.SparseLinearModel(F, csep.SpikeAndSlab(0.3, loc=0j), 0.5)
    assert_close(model.sample((50_000,)).var(0), 0.3 * F.abs().square().sum(1) + 0.25, 0.04)
    with pytest.raises(ValueError, match="complex loc"):
        csep.SparseLinearModel(F, csep.SpikeAndSlab(0.3), 0.5).sample()


@pytest.mark.slow
def test_nuts_finds_the_exact_posterior_of_rho():
    F, y, _ = problems.draw(10, 10, 0.3, 0.3, batch=3, seed=2)

    def model():
        rho = pyro.sample("rho", dist.Beta(double(2.0), 2.0))
        with pyro.plate("signals", 3):
            pyro.sample(
                "y",
                csep.SparseLinearModel(F, csep.SpikeAndSlab(rho), 0.3, method="full", tol=1e-3),
                obs=y,
            )

    grid = torch.linspace(0.01, 0.99, 50, dtype=torch.float64)
    evidence = [sum(enumerate_supports(F, row, rho, 0.3)[2] for row in y) for rho in grid.tolist()]
    weight = (torch.stack(evidence) + (grid * (1 - grid)).log()).softmax(0)
    mean = weight @ grid
    mcmc = MCMC(
        NUTS(model, max_tree_depth=3), num_samples=250, warmup_steps=40, disable_progbar=True
    )
    mcmc.run()
    draws = mcmc.get_samples()["rho"]
    assert draws.mean().item() == pytest.approx(mean.item(), abs=0.035)
    assert draws.std().item() == pytest.approx(
        (weight @ (grid - mean) ** 2).sqrt().item(), rel=0.25
    )


def test_svi_infers_the_noise_and_a_gain_upstream_of_F():
    F, y, _ = problems.draw(24, 32, 0.125, 0.05, batch=24)

    def model():
        noise_std, gain = pyro.sample(
            "levels", dist.LogNormal(double([-1.0, 0.0]), 2.0).to_event(1)
        )
        with pyro.plate("signals", 24):
            pyro.sample(
                "y",
                csep.SparseLinearModel(gain * F, csep.SpikeAndSlab(0.125), noise_std),
                obs=3 * y,
            )

    guide = autoguide.AutoDelta(model)
    svi = SVI(
        model,
        guide,
        pyro.optim.ClippedAdam({"lr": 0.2, "betas": (0.5, 0.9), "lrd": 0.93}),
        Trace_ELBO(),
    )
    for _ in range(30):
        svi.step()
    assert_close(guide()["levels"] / double([0.15, 3.0]), 1.0, 0.1)


def test_laplace_approximation_raises_and_does_not_return_the_prior(noisy):
    def model():
        rho = pyro.sample("rho", dist.Beta(double(2.0), 2.0))
        pyro.sample(
            "y", csep.SparseLinearModel(noisy.F, csep.SpikeAndSlab(rho), 0.1), obs=noisy.y[0]
        )

    guide = autoguide.AutoLaplaceApproximation(model)
    guide()
    with pytest.raises(NotImplementedError, match="second derivatives"):
        guide.laplace_approximation()


@pytest.mark.parametrize("style", ["pyro.module", "PyroModule"])
def test_two_layers_train_separately(style):
    F, sparse, _ = problems.draw(20, 24, 0.1, 0.1, batch=8)
    dense = problems.signal(24, 0.5, batch=8) @ F.T
    both = PyroModule()
    kind = PyroModule[csep.EPLayer] if style == "PyroModule" else csep.EPLayer
    both.a, both.b = (kind(F, rho=rho, noise_std=0.1, learn="rho") for rho in (0.25, 0.3))

    def model():
        for name, layer, y in (("a", both.a, sparse), ("b", both.b, dense)):
            layer = layer if style == "PyroModule" else pyro.module(name, layer)
            pyro.factor(f"{name}_evidence", -layer(y, return_posterior=True).free_energy.sum())

    svi = SVI(model, lambda: None, pyro.optim.Adam({"lr": 0.1}), TraceMeanField_ELBO())
    for _ in range(8):
        svi.step()
    assert both.a.rho < 0.17 and both.b.rho > 0.38


def test_a_pyro_sample_prior_on_the_layer_is_used(noisy):
    layer = PyroModule[csep.EPLayer](noisy.F, noise_std=0.1, learn="rho")
    layer.rho_logit = PyroSample(dist.Normal(double(0.0), 1.0))
    mean = poutine.condition(layer, {"rho_logit": double(-3.0)})(noisy.y)
    assert_close(mean, csep.solve(noisy.F, noisy.y, csep.SpikeAndSlab(logits=-3.0), 0.1).mean)

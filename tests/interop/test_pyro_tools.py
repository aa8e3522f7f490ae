"""SparseLinearModel under Pyro's plates, particles, masks and dependency tracking."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, JitTrace_ELBO, Predictive, TraceGraph_ELBO, autoguide
from pyro.infer.inspect import get_dependencies, get_model_relations

import torch_csep as csep
from torch_csep import problems

from ..oracles import assert_close, double

F, Y, _ = problems.draw(5, 6, 0.3, 0.3, batch=4)


def model(change=lambda x: x, y=Y, **options):
    rho = pyro.sample("rho", dist.Beta(double(2.0), 5.0))
    scale = pyro.sample("scale", dist.LogNormal(double(0.0), 0.3))
    with pyro.plate("signals", 4, dim=-1):
        noise = pyro.sample("noise", dist.LogNormal(double(-1.0), 0.2))
        prior = csep.SpikeAndSlab(change(rho), change(scale))
        return pyro.sample("y", csep.SparseLinearModel(F, prior, change(noise), **options), obs=y)


@pytest.mark.parametrize("particles", [3, 4, 5, 6])
@pytest.mark.parametrize("options", [{}, {"change": torch.clone, "per_signal": True}])
def test_each_particle_is_scored_with_its_own_draws(particles, options):
    trace = poutine.trace(pyro.plate("particles", particles, dim=-2)(model)).get_trace(**options)
    trace.compute_log_prob()
    rho, scale, noise = (trace.nodes[x]["value"] for x in ("rho", "scale", "noise"))
    for k in range(particles):
        prior = csep.SpikeAndSlab(rho[k, 0], scale[k, 0])
        alone = csep.solve(F, Y, prior, noise[k, :, None])
        assert_close(trace.nodes["y"]["log_prob"][k], -alone.free_energy)


def test_as_many_particles_as_coordinates_without_a_plate_of_signals():
    with poutine.trace(), pyro.plate("particles", 6):
        rho = pyro.sample("rho", dist.Beta(double(2.0), 5.0))
        found = csep.SparseLinearModel(F, csep.SpikeAndSlab(rho), 0.3).log_prob(Y[0])
    assert_close(found, -csep.solve(F, Y[0], csep.SpikeAndSlab(rho[:, None]), 0.3).free_energy)


def test_a_plate_over_coordinates_keeps_its_meaning():
    with poutine.trace():
        with pyro.plate("coordinates", 6):
            rho = pyro.sample("rho", dist.Beta(double(2.0), 5.0))
        with pyro.plate("signals", 6):
            assert csep.SparseLinearModel(F, csep.SpikeAndSlab(rho), 0.3).batch_shape == ()


def test_a_doubtful_shape_gets_a_warning():
    with pytest.warns(UserWarning, match="per_signal=True"), pyro.plate("particles", 4, dim=-2):
        csep.SparseLinearModel(F, csep.SpikeAndSlab(torch.rand(4, 1)), 0.3)


def test_parallel_predictions_use_their_own_draws():
    draws = {"rho": double([0.0, 1.0, 0.0, 1.0]), "noise": torch.full((4, 4), 1e-9).double()}
    y = Predictive(model, draws, parallel=True)(y=None)["y"]
    assert y.shape == (4, 4, 5) and y[::2].abs().max() < 1e-6 < y[1::2].abs().min()


def test_dependencies_are_tracked():
    assert set(get_model_relations(model)["sample_sample"]["y"]) == {"rho", "scale", "noise"}
    assert "noise" in get_dependencies(model)["posterior_dependencies"]["scale"]


@pytest.mark.parametrize("guide", [autoguide.AutoStructured, autoguide.AutoGaussian])
def test_structured_guides_and_the_graph_elbo(guide):
    def single():  # these guides have parameters in the default dtype
        rho = pyro.sample("rho", dist.Beta(2.0, 5.0))
        noise = pyro.sample("noise", dist.LogNormal(-1.0, 0.2))
        with pyro.plate("signals", 4):
            pyro.sample("y", csep.SparseLinearModel(F, csep.SpikeAndSlab(rho), noise), obs=Y)

    assert 0 < SVI(single, guide(single), pyro.optim.Adam({}), TraceGraph_ELBO()).step() < 200


def test_the_graph_elbo_sends_the_evidence_to_a_discrete_site():
    def switch():
        dense = pyro.sample("dense", dist.Bernoulli(double(0.5)))
        prior = csep.SpikeAndSlab(0.01 + 0.5 * dense)
        pyro.sample("y", csep.SparseLinearModel(F, prior, 0.1).expand((4,)).to_event(1), obs=Y)

    def guide():
        pyro.sample("dense", dist.Bernoulli(logits=pyro.param("logit", double(0.0))))

    trace = poutine.trace(guide).get_trace()
    joint = poutine.trace(poutine.replay(switch, trace)).get_trace().log_prob_sum()
    TraceGraph_ELBO().loss_and_grads(switch, poutine.replay(guide, trace))
    expected = -(trace.nodes["dense"]["value"] - 0.5) * (joint - trace.log_prob_sum())
    assert_close(pyro.param("logit").grad, expected.detach())


@pytest.mark.filterwarnings("ignore")
def test_jit_is_refused_by_name():
    with pytest.raises(NotImplementedError, match="jit"):
        MCMC(NUTS(model, jit_compile=True), 1, 1, disable_progbar=True).run()
    with pytest.raises(NotImplementedError, match="jit"):
        SVI(model, autoguide.AutoNormal(model), pyro.optim.Adam({}), JitTrace_ELBO()).step()


def test_a_model_function_factorises_once(factorised):
    matrix = F.clone()
    for rho in (0.1, 0.2, 0.3):
        csep.SparseLinearModel(matrix, csep.SpikeAndSlab(rho), 0.3).log_prob(Y)
    assert factorised == [1]


@pytest.mark.parametrize("matrix", [F, csep.operators.RandomHartley(5, 6)])
def test_mean_and_variance(matrix):
    distribution = csep.SparseLinearModel(matrix, csep.SpikeAndSlab(0.3, loc=1.0), 0.5).expand((2,))
    draws = distribution.sample((50_000,))
    assert_close(distribution.mean, draws.mean(0), 0.03)
    assert_close(distribution.variance, draws.var(0), 0.03)


def test_signals_that_pyro_masks_may_hold_nan():
    keep = torch.tensor([True, False, True, True])
    holes, prior = Y.where(keep[:, None], torch.nan), csep.SpikeAndSlab(0.3)
    distribution = csep.SparseLinearModel(F, prior, 0.3)
    expected = distribution.log_prob(Y) * keep
    assert_close(distribution.mask(keep).log_prob(holes), expected)
    with poutine.trace() as tracer, pyro.plate("signals", 4), poutine.mask(mask=keep):
        pyro.sample("y", csep.SparseLinearModel(F, prior, 0.3), obs=holes)
    assert_close(tracer.trace.log_prob_sum(), expected.sum())
    with pytest.raises(ValueError, match="mask="):
        distribution.log_prob(holes)

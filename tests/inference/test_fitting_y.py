"""No answer that misses its own data is marked as sound."""

import pytest
import torch

import torch_csep as csep
from torch_csep import Status, problems
from torch_csep.ep.sampling.summary import Summary
from torch_csep.estimators import SpikeAndSlabRegressor
from torch_csep.likelihoods import Clipped

from ..oracles import enumerate_supports


def spectra(m, n):
    """Columns that are nearly collinear: smooth peaks of falling size on a shifting baseline."""
    peaks = (-(((torch.linspace(0, 1, n) - torch.rand(20, 1)) / 0.15) ** 2)).exp().double()
    amounts = torch.randn(m, 20).double()
    X = (amounts * 0.6 ** torch.arange(20)) @ peaks + 3 * torch.randn(m, 1)
    y = amounts[:, [2, 5, 8]].sum(1) + 0.3 * torch.randn(m)
    X = X + 1e-4 * torch.randn(m, n)
    return (X - X.mean(0)) / X.std(0), y - y.mean()


@pytest.mark.parametrize("kernels", ["", "off"])
def test_the_samplers_mean_on_spectra_is_that_of_enumeration(kernels, monkeypatch):
    monkeypatch.setenv("TORCH_CSEP_KERNELS", kernels)
    X, y = spectra(60, 12)
    post = csep.solve(300 * X, y, csep.SpikeAndSlab(0.4), 0.3, method="gibbs")
    mean, inclusion, _ = enumerate_supports(300 * X, y, 0.4, 0.3)
    assert post.status == Status.SAMPLED and (post.inclusion - inclusion).abs().max() < 0.1
    assert (300 * X @ (post.mean - mean)).std() < 0.1 * 0.3
    torch.testing.assert_close(post.marginals.variance, post.variance)


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_the_sampler_learns_the_noise_of_spectra():
    X, y = spectra(200, 100)
    post = csep.fit(X, y, method="gibbs")
    unexplained = (X @ torch.linalg.lstsq(X, y).solution - y).square().sum() / (200 - 100)
    assert 0.85 < post.noise_std / unexplained.sqrt() < 1.25
    assert 0.8 < (X @ post.mean - y).std() / post.noise_std < 1.05


@pytest.mark.filterwarnings("ignore::torch_csep.ScaleWarning")
@pytest.mark.parametrize("route", ["auto", "full", "tied", "gibbs", "operator", "masked", "joint"])
def test_a_noise_that_is_far_too_small_is_not_converged(route):
    F, y, w = problems.draw(80, 10, 0.5, 0.01, batch=2)
    y[1] = F @ w[1] + 0.04 * torch.randn(80)
    options = {
        "operator": {},
        "masked": {"mask": torch.rand(2, 80) > 0.1},
        "joint": {"joint": True},
    }.get(route, {"method": route})
    given = csep.Operator(lambda x: x @ F.T, lambda x: x @ F, F.shape) if route == "operator" else F
    with pytest.warns(csep.ConvergenceWarning):
        post = csep.solve(given, y, csep.SpikeAndSlab(0.5), 0.01, **options)
    assert (post.status == Status.UNCONVERGED).tolist() == [False, True]


@pytest.mark.parametrize("noise_std", [0.0, 0.02])
def test_a_fault_that_shows_in_one_row_alone_is_caught_in_a_large_batch(noise_std, monkeypatch):
    F, _, w = problems.draw(64, 96, 0.1, batch=20)
    F[:, 0] = torch.eye(64)[5]
    y, solve = w @ F.T + noise_std * torch.randn(20, 64), csep.ep.solve

    def faulty(*arguments):
        solution = solve(*arguments)
        solution.answer.mean[3, 0] += 1
        return solution

    monkeypatch.setattr(csep.ep, "solve", faulty)
    with pytest.warns(csep.ConvergenceWarning, match="misses y"):
        post = csep.solve(F, y, csep.SpikeAndSlab(0.1), noise_std)
    assert (post.status == Status.UNCONVERGED).nonzero().tolist() == [[3]]


@pytest.mark.parametrize("likelihood", [None, Clipped(-0.5, 0.5)])
@pytest.mark.parametrize("damage", [torch.nan, 1.0])
@pytest.mark.parametrize("batch", [2, 20])
def test_a_fault_in_the_engine_is_caught_on_the_way_out(batch, likelihood, damage, monkeypatch):
    F, y, _ = problems.draw(40, 60, 0.1, 0.02, batch=batch)
    y, solve = y if likelihood is None else likelihood.sample(y), csep.ep.solve

    def faulty(*arguments):
        solution = solve(*arguments)
        solution.answer.mean[0, 0] += damage
        return solution

    monkeypatch.setattr(csep.ep, "solve", faulty)
    with pytest.warns(csep.ConvergenceWarning, match="misses y"):
        post = csep.solve(F, y, csep.SpikeAndSlab(0.1), 0.02, likelihood=likelihood)
    assert (post.status == csep.Status.UNCONVERGED).tolist() == [True] + (batch - 1) * [False]
    assert post.converged[1]


@pytest.fixture
def first_chain_breaks(monkeypatch):
    """On spectra that happens by rounding, and so differently on each machine."""
    fitting_y = Summary.fitting_y

    def broken(summary, task):
        for x in (summary.joint_mean, summary.values.slab_var, summary.draws.slab_var):
            x[0] = torch.nan
        return fitting_y(summary, task)

    monkeypatch.setattr(Summary, "fitting_y", broken)


@pytest.mark.usefixtures("first_chain_breaks")
@pytest.mark.parametrize("kernels", ["", "off"])
def test_a_signal_whose_chain_breaks_down_keeps_its_start(kernels, monkeypatch):
    monkeypatch.setenv("TORCH_CSEP_KERNELS", kernels)
    F, y, w = problems.draw(40, 20, 0.15, 0.05, batch=2)
    with pytest.warns(csep.ConvergenceWarning, match="chains"):
        post = csep.fit(F, y, method="gibbs", draws=12)
    assert post.status[0] == Status.UNCONVERGED and post.r_hat.isinf().tolist() == [1, 0]
    assert problems.nmse_db(post.mean[0], w[0]) < -20
    assert post.sample((3,)).isfinite().all() and post.predict(F)[1].isfinite().all()


@pytest.mark.usefixtures("first_chain_breaks")
def test_the_regressor_then_keeps_the_answer_of_ep():
    X = torch.randn(60, 6).double()
    X[:, 1] = X[:, 0] + 0.1 * X[:, 1]
    with pytest.warns(UserWarning, match="too sure"):
        model = SpikeAndSlabRegressor().fit(X.numpy(), (X[:, 0] + 0.3 * torch.randn(60)).numpy())
    assert model.posterior_.r_hat is None and model.coef_[:2].sum() == pytest.approx(1, abs=0.2)

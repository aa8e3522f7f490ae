"""The shortcuts for a large noiseless F change the time, and never the answer."""

import pytest
import torch

import torch_csep as csep
from torch_csep import Status, problems
from torch_csep.ep import policy
from torch_csep.ep.gaussian import choice, whitening

from ..oracles import assert_close

PRIOR = csep.SpikeAndSlab(0.15)


@pytest.fixture
def factorisations(monkeypatch):
    """The recipe of each factorisation of F."""
    recipes, whiten = [], whitening.whiten

    def record(F, recipe):
        recipes.append(recipe)
        return whiten(F, recipe)

    monkeypatch.setattr(whitening, "whiten", record)
    return recipes


@pytest.fixture
def everything_is_large(monkeypatch):
    monkeypatch.setattr(choice, "LARGE_WORK", 0)
    monkeypatch.setattr(policy, "ROWS_PER_SIGNAL", 0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_gaussian_matrix_is_never_factorised(factorisations, dtype, batch):
    F = torch.randn(*batch, 350, 700, dtype=dtype)
    w = torch.randn(2, 700, dtype=dtype) * (torch.rand(2, 700) < 0.15)
    post = csep.solve(F, (F @ w[..., None])[..., 0], PRIOR)
    assert (post.status == Status.EXACT).all() and not factorisations
    assert_close(post.mean, w, 1e-5 if dtype == torch.float32 else 1e-10)


def test_many_signals_share_a_factorisation(factorisations):
    F, y, w = problems.draw(350, 700, 0.15, batch=8)
    assert_close(csep.solve(F, y, PRIOR).mean, w, 1e-10)
    assert [recipe.coarse for recipe in factorisations] == [True]


def _ill_conditioned(F):
    left, _, right = torch.linalg.svd(F, full_matrices=False)
    return left * torch.logspace(0, -6, len(F)) @ right


@pytest.mark.usefixtures("everything_is_large")
@pytest.mark.parametrize(
    "spoil",
    [
        lambda F: (F > 0).double(),
        _ill_conditioned,
        lambda F: F * torch.logspace(-2, 2, 200),
        lambda F: torch.cat([F, 0 * F[:1], *[F[:1]] * 30]),
    ],
    ids=["zeros and ones", "ill-conditioned", "uneven columns", "dependent rows"],
)
def test_other_matrices_fall_back_on_the_factorisation(factorisations, spoil):
    F, _, w = problems.draw(100, 200, 0.15, batch=3)
    F = spoil(F)
    post = csep.solve(F, w @ F.T, PRIOR)
    assert (post.status == Status.EXACT).all() and factorisations
    assert_close(post.mean, w, 1e-7)


@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
def test_a_failed_attempt_leaves_nothing_behind(request):
    F, y, _ = problems.draw(100, 200, 0.15, batch=2)
    y[1] = torch.randn(100)
    prior = csep.SpikeAndSlab(torch.tensor([[0.15], [0.9]]))
    plain = csep.solve(F, y, prior)
    request.getfixturevalue("everything_is_large")
    tried = csep.solve(F, y, prior)
    assert tried.status.tolist() == plain.status.tolist() == [Status.EXACT, Status.CONVERGED]
    assert tried.iterations[1] > plain.iterations[1]
    assert_close(tried.mean, plain.mean, 1e-4)
    assert_close(tried.free_energy, plain.free_energy, 1e-4)


@pytest.mark.usefixtures("everything_is_large")
def test_a_contradiction_is_still_refused():
    F, y, _ = problems.draw(100, 200, 0.15)
    with pytest.raises(ValueError, match="contradicts"):
        csep.solve(torch.cat([F, F[:1]]), torch.cat([y, y[:1] + 1e-3]), PRIOR)


@pytest.mark.usefixtures("everything_is_large")
@pytest.mark.parametrize("max_iter", [1, 2, 5])
def test_message_passing_keeps_to_max_iter(max_iter):
    F, y, _ = problems.draw(100, 200, 0.25)
    with pytest.warns(csep.ConvergenceWarning, match="max_iter"):
        post = csep.solve(F, y, csep.SpikeAndSlab(0.25), max_iter=max_iter)
    assert post.iterations == max_iter
    assert_close(F @ post.mean, y, 1e-6)


def test_every_sweep_reaches_the_callback(factorisations):
    F, y, _ = problems.draw(350, 700, 0.15)
    trace = []
    watched, plain = csep.solve(F, y, PRIOR, callback=trace.append), csep.solve(F, y, PRIOR)
    assert not factorisations and torch.equal(watched.mean, plain.mean)
    assert [progress.sweep for progress in trace] == list(range(1, int(plain.iterations) + 1))
    assert trace[-1].finished == 1 and trace[-1].residual < 1e-3


@pytest.mark.usefixtures("everything_is_large")
def test_the_traced_free_energy_is_near_the_exact_one_for_a_gaussian_prior():
    F, y, _ = problems.draw(300, 900, 1.0)
    trace = []
    csep.solve(F, y, csep.SpikeAndSlab(1.0), callback=trace.append)
    last = next(progress for progress in trace if progress.finished == 1)
    exact = -torch.distributions.MultivariateNormal(0 * y, F @ F.T).log_prob(y)
    assert last.free_energy == pytest.approx(float(exact), rel=0.02)

"""Message passing spares a factorisation of F, and gives the answer that tied sweeps would."""

import pytest
import torch
from torch.nn.functional import cosine_similarity

import torch_csep as csep
from torch_csep import Status, problems
from torch_csep.ep import policy
from torch_csep.ep.gaussian import whitening

from ..matrices import measured, moving_averages
from ..oracles import assert_close
from .test_backends import SLABS

PRIOR = csep.SpikeAndSlab(0.15)


@pytest.fixture(params=["", "off"], autouse=True)
def _each_backend(request, monkeypatch):
    monkeypatch.setenv("TORCH_CSEP_KERNELS", request.param)


@pytest.fixture
def factorised(monkeypatch):
    """The count of matrices in each factorisation."""
    counts, whiten = [], whitening.whiten

    def record(F, recipe):
        counts.append(len(F))
        return whiten(F, recipe)

    monkeypatch.setattr(whitening, "whiten", record)
    return counts


def passes_messages(post):
    return post.route[0].startswith("message passing")


def apart(ours, theirs):
    """The squared distance of the means, in variances."""
    return (ours.mean - theirs.mean).abs().square().sum(-1) / theirs.variance.sum(-1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_gaussian_matrix_is_never_factorised(factorised, dtype, batch):
    F = torch.randn(*batch, 200, 400, dtype=dtype)
    w = torch.randn(2, 400, dtype=dtype) * (torch.rand(2, 400) < 0.15)
    y = (F @ w[..., None])[..., 0]
    post = csep.solve(F, y, PRIOR)
    assert (post.status == Status.EXACT).all()
    assert_close(post.mean, w, 1e-5 if dtype == torch.float32 else 1e-10)
    y = y + torch.randn_like(y)
    post = csep.solve(F, y, PRIOR, 1.0)
    assert post.converged.all() and not factorised
    assert apart(post, csep.solve(F, y, PRIOR, 1.0, method="tied", tol=1e-6)).max() < 0.02


@pytest.mark.parametrize("slab", SLABS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("spread", [0, 0.5])
def test_it_finds_the_fixed_point_of_tied_sweeps(factorised, slab, dtype, spread):
    F = problems.matrix(121, 250, batch=12) * torch.logspace(-spread, spread, 250)
    w = problems.signal(250, 0.1, batch=12).abs()
    y, mask = (F @ w[..., None])[..., 0] + 0.05 * torch.randn(12, 121), torch.arange(121) > 5
    given = F.to(dtype), y.to(dtype), SLABS[slab](0.1), 0.05
    post = csep.solve(*given, mask=mask)
    assert passes_messages(post) and post.converged.all() and sum(factorised) <= 1
    tied = csep.solve(*given, mask=mask, method="tied", tol=1e-4)
    assert apart(post, tied).median() < 0.01
    assert (post.variance.sum(-1) / tied.variance.sum(-1)).log().abs().median() < 0.05
    assert (post.free_energy - tied.free_energy).abs().median() < 0.5


def test_a_gaussian_prior_gives_ridge_regression_and_its_evidence():
    F, y, _ = problems.draw(200, 500, 1.0, 0.3)
    post = csep.solve(F, y, csep.SpikeAndSlab(1.0), 0.3)
    covariance = F @ F.T + 0.09 * torch.eye(200)
    gain = torch.linalg.solve(covariance, F).T
    assert passes_messages(post) and problems.nmse_db(post.mean, gain @ y) < -25
    assert post.variance.mean() == pytest.approx(float(1 - (gain @ F).trace() / 500), rel=0.02)
    exact = -torch.distributions.MultivariateNormal(0 * y, covariance).log_prob(y)
    assert post.free_energy == pytest.approx(float(exact), abs=1.5)


def test_its_answer_has_the_gradients_and_the_covariance_of_tied_sweeps():
    F, y, w = problems.draw(128, 256, 0.1, 0.05, batch=4, shared=False)
    found = []
    for options in ({}, {"method": "tied", "tol": 1e-8}):
        leaves = F.clone().requires_grad_(), y.clone().requires_grad_()
        post = csep.solve(*leaves, PRIOR, 0.05, **options)
        assert passes_messages(post) == (not options)
        grads = torch.autograd.grad((post.mean * w).sum(), leaves)
        found.append((*grads, post.predict(F)[1]))
    for ours, theirs in zip(*found, strict=True):
        assert cosine_similarity(ours.flatten(1), theirs.flatten(1)).min() > 0.97
        assert ours.norm().item() == pytest.approx(theirs.norm().item(), rel=0.15)


def _ill_conditioned(F):
    left, _, right = torch.linalg.svd(F, full_matrices=False)
    return left * torch.logspace(0, -6, len(F)) @ right


def _with_dependent_rows(F):
    return torch.cat([F, 0 * F[:1], *[F[:1]] * 30])


def _with_copies(F):
    return torch.cat([F[:, :200], F[:, :56] + 0.1 * F[:, 200:]], 1)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda F: (F > 0).double(),
        _ill_conditioned,
        _with_copies,
        lambda F: problems.matrix(*F.shape, "dct"),
        lambda F: problems.matrix(*F.shape, "correlated"),
        lambda F: moving_averages(*F.shape),
        lambda F: F * (torch.arange(256) != 3),
    ],
    ids=["ones", "ill-conditioned", "copies", "orthogonal", "correlated", "smooth", "idle column"],
)
def test_only_the_other_matrices_of_a_batch_are_factorised(factorised, spoil):
    F = problems.matrix(128, 256, batch=3)
    F[1] = spoil(F[1])
    y = torch.stack([measured(x, 0.05, 0.03, 1)[0][0] for x in F])
    prior = csep.SpikeAndSlab(0.05)
    post = csep.solve(F, y, prior, 0.03)
    assert passes_messages(post) and set(factorised) == {1}
    usual = csep.solve(F[1], y[1].repeat(4, 1), prior, 0.03)
    assert_close(post.mean[1], usual.mean[0], 1e-4)


@pytest.mark.parametrize(
    "spoil",
    [lambda F: (F > 0).double(), _ill_conditioned, _with_dependent_rows],
    ids=["zeros and ones", "ill-conditioned", "dependent rows"],
)
def test_other_noiseless_matrices_are_solved_too(factorised, spoil):
    F, _, w = problems.draw(100, 200, 0.15)
    F = spoil(F)
    post = csep.solve(F, F @ w, PRIOR)
    assert post.status == Status.EXACT and factorised
    assert_close(post.mean, w, 1e-7)


def test_a_large_correlated_matrix_without_noise():
    F, y, w = problems.draw(350, 700, 0.15, kind="correlated")
    assert_close(csep.solve(F, y, PRIOR).mean, w, 1e-9)


def test_many_signals_and_a_layer_have_their_factors(factorised):
    F, y, _ = problems.draw(128, 256, 0.15, 0.05, batch=3)
    assert not passes_messages(together := csep.solve(F, y, PRIOR, 0.05))
    layer = csep.EPLayer(F, 0.15, noise_std=0.05)
    assert not passes_messages(layer(y[0], return_posterior=True)) and factorised == [1, 1]
    assert passes_messages(few := csep.solve(F, y[:2], PRIOR, 0.05))
    assert (few.mean - together.mean[:2]).square().sum() < 0.02 * few.variance.sum()


@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
def test_a_failed_attempt_leaves_nothing_behind(monkeypatch):
    F, y, _ = problems.draw(128, 256, 0.15, batch=2)
    y[1] = torch.randn(128)
    prior = csep.SpikeAndSlab(torch.tensor([[0.15], [0.9]]))
    tried = csep.solve(F, y, prior)
    monkeypatch.setattr(policy, "ROWS_PER_SIGNAL", 1000)
    plain = csep.solve(F, y, prior)
    assert tried.status.tolist() == plain.status.tolist() == [Status.EXACT, Status.CONVERGED]
    assert tried.iterations[1] > plain.iterations[1]
    assert_close(tried.mean, plain.mean, 1e-4)
    assert_close(tried.free_energy, plain.free_energy, 1e-4)


def test_a_contradiction_is_still_refused():
    F, y, _ = problems.draw(100, 200, 0.15, batch=3, shared=False)
    F[2, 0], y[2, 0] = F[2, 1], y[2, 1] + 1e-3
    with pytest.raises(ValueError, match=r"y\[2\] exactly.*contradicts"):
        csep.solve(F, y, PRIOR)


@pytest.mark.parametrize("max_iter", [1, 2, 5])
def test_it_keeps_to_max_iter(max_iter):
    F, y, _ = problems.draw(100, 200, 0.25)
    with pytest.warns(csep.ConvergenceWarning, match="max_iter"):
        post = csep.solve(F, y, csep.SpikeAndSlab(0.25), max_iter=max_iter)
    assert post.iterations == max_iter
    assert_close(F @ post.mean, y, 1e-6)


@pytest.mark.parametrize("noise_std", [0.0, 0.05])
def test_every_sweep_reaches_the_callback(factorised, noise_std):
    F, y, _ = problems.draw(200, 400, 0.15, noise_std)
    trace = []
    watched = csep.solve(F, y, PRIOR, noise_std, callback=trace.append)
    plain = csep.solve(F, y, PRIOR, noise_std)
    assert not factorised and torch.equal(watched.mean, plain.mean)
    assert [progress.sweep for progress in trace] == list(range(1, int(plain.iterations) + 1))
    assert trace[-1].finished == 1 and {progress.phase for progress in trace} == {"tied"}
    if noise_std:
        assert trace[-1].free_energy == pytest.approx(plain.free_energy.item(), abs=0.01)

"""What `solve` returns, against enumeration, Algorithm 1 and closed forms."""

import dataclasses
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_csep as csep
from torch_csep import Status, problems
from torch_csep.ep.linalg import batch

from ..oracles import algorithm_1, assert_close, double, enumerate_supports, gaussian_posterior

PRIOR = csep.SpikeAndSlab(0.1)
METHODS = ["auto", "full", "tied"]


@pytest.mark.parametrize("method", ["auto", "full"])
@pytest.mark.parametrize(("m", "n"), [(20, 40), (30, 20), (64, 96)])
def test_fixed_point_is_that_of_algorithm_1(m, n, method):
    F, y, _ = problems.draw(m, n, 0.1, 0.1, seed=2)
    post = csep.solve(F, y, PRIOR, 0.1, method=method, tol=1e-10)
    assert post.status == Status.CONVERGED
    for ours, plain in zip(
        (post.mean, post.variance, post.inclusion),
        algorithm_1(F, y, 0.1, 0.1, sweeps=600),
        strict=True,
    ):
        assert_close(ours, plain, 1e-7)


@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_close_to_enumeration(dtype):
    F = torch.randn(30, 7, 10, dtype=dtype) / math.sqrt(7)
    w = torch.randn(30, 10, dtype=dtype) * (torch.rand(30, 10) < 0.25)
    y = (F @ w[..., None])[..., 0] + 0.2 * torch.randn(30, 7, dtype=dtype)
    exact = [enumerate_supports(*pair, 0.25, 0.2) for pair in zip(F, y, strict=True)]
    mean, inclusion, log_evidence = map(torch.stack, zip(*exact, strict=True))
    post = csep.solve(F, y, csep.SpikeAndSlab(0.25), 0.2)
    assert (post.mean - mean).abs().mean() < 0.025
    assert (post.inclusion - inclusion).abs().mean() < 0.03
    assert (post.free_energy + log_evidence).abs().median() < 0.1


@given(st.integers(1, 6), st.integers(0, 3), st.floats(0.05, 0.95), st.sampled_from(METHODS))
def test_orthogonal_columns_make_ep_exact(n, extra, rho, method):
    torch.manual_seed(n + extra)
    F = torch.linalg.qr(torch.randn(n + extra, n, dtype=torch.float64)).Q
    y = torch.randn(n + extra, dtype=torch.float64)
    post = csep.solve(F, y, csep.SpikeAndSlab(rho), 0.5, method=method, tol=1e-10)
    mean, inclusion, log_evidence = enumerate_supports(F, y, rho, 0.5)
    assert_close(post.mean, mean)
    assert_close(post.inclusion, inclusion)
    assert_close(post.free_energy, -log_evidence)


@given(st.integers(1, 9), st.integers(1, 9), st.sampled_from([(), (1,), "each"]), st.booleans())
@pytest.mark.filterwarnings("ignore:.*misses y")  # y is not drawn from the model
def test_rho_of_one_is_ridge_regression(m, n, noise_shape, is_complex):
    torch.manual_seed(10 * m + n)
    dtype = torch.complex128 if is_complex else torch.float64
    F, y, loc = (torch.randn(shape, dtype=dtype) for shape in [(m, n), (m,), (n,)])
    scale = torch.rand(n, dtype=torch.float64) + 0.5
    noise_std = (
        torch.rand((m,) if noise_shape == "each" else noise_shape, dtype=torch.float64) + 0.1
    )
    post = csep.solve(F, y, csep.SpikeAndSlab(1.0, scale, loc), noise_std, tol=1e-10)
    mean, covariance, log_evidence = gaussian_posterior(F, y, loc, scale**2, noise_std**2)
    assert_close(post.mean, mean)
    assert_close(post.variance, covariance.diagonal().real)
    assert_close(post.free_energy, -log_evidence)
    new = torch.randn(2, n, dtype=dtype)
    predicted, variance = post.predict(new)
    assert_close(predicted, new @ mean)
    assert_close(variance, (new @ covariance @ new.mH).diagonal().real)


@pytest.mark.parametrize("m", [10, 32])
def test_rho_of_one_without_noise_is_the_least_norm_solution(m):
    F, y, _ = problems.draw(m, 40, 1.0)
    post = csep.solve(F, y, csep.SpikeAndSlab(1.0))
    mean, _, log_evidence = gaussian_posterior(F, y, 0 * F[0], 1 + 0 * F[0], 0.0)
    assert post.status == Status.CONVERGED
    assert_close(post.mean, mean, 1e-5)
    assert_close(post.free_energy, -log_evidence)


def test_exact_and_noisy_measurements_mix(noisy):
    F, y, _ = noisy
    noise_std = double([[0.0] * 5 + [0.1] * 15, [0.1] * 20, [0.0] * 20])
    post = csep.solve(F, y, csep.SpikeAndSlab(1.0), noise_std, tol=1e-8)
    for b in range(3):
        mean, _, log_evidence = gaussian_posterior(
            F, y[b], 0 * F[0], 1 + 0 * F[0], noise_std[b] ** 2
        )
        assert_close(post.mean[b], mean, 1e-5)
        assert_close(post.free_energy[b], -log_evidence, 1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["iid", "correlated", "dct", "circulant", "toeplitz"])
def test_recovers_below_the_l1_line(kind, method):
    F, y, w = problems.draw(118, 200, 0.27, kind=kind, batch=4)
    assert csep.theory.l1_threshold(0.27) > 118 / 200
    post = csep.solve(F, y, csep.SpikeAndSlab(0.27), method=method)
    assert (post.status == Status.EXACT).all()
    assert_close(post.mean, w, 1e-10)
    assert torch.equal(post.inclusion, (w != 0).double())
    assert not post.variance.any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
def test_full_ep_reaches_the_state_evolution_threshold():
    F, y, _ = problems.draw(round(400 * (csep.theory.ep_threshold(0.6) + 0.03)), 400, 0.6, batch=20)
    post = csep.solve(F, y, csep.SpikeAndSlab(0.6), method="full")
    assert (post.status == Status.EXACT).sum() >= 14


def test_full_ep_recovers_with_a_small_null_space():
    F, y, w = problems.draw(96, 100, 0.5, kind="correlated", batch=60, shared=False)
    assert_close(csep.solve(F, y, csep.SpikeAndSlab(0.5), method="full").mean, w)


def test_free_energy_at_exact_is_the_limit_of_vanishing_noise():
    F, y, w = problems.draw(8, 10, 0.2, seed=3)
    post = csep.solve(F, y, csep.SpikeAndSlab(0.2))
    noise_std, spare = 1e-5, 8 - int((w != 0).sum())
    infinite_part = -spare / 2 * math.log(2 * math.pi * noise_std**2)
    assert_close(
        -post.free_energy, enumerate_supports(F, y, 0.2, noise_std)[2] - infinite_part, 1e-3
    )


def test_certificate_finds_a_tiny_coefficient(clean):
    F, _, w = clean
    w[0, (w[0] == 0).nonzero()[0]] = 1e-9
    post = csep.solve(F, w @ F.T, PRIOR)
    assert torch.equal(post.inclusion, (w != 0).double())


@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
def test_as_many_columns_as_the_rank_prove_nothing():
    left, right = (torch.randn(400, *shape, dtype=torch.float64) for shape in [(16, 10), (10, 11)])
    w = torch.randn(400, 11, dtype=torch.float64) * 10 ** (-2 * torch.rand(400, 1))
    y = (left @ right @ w[..., None])[..., 0]
    post = csep.solve(left @ right, y, csep.SpikeAndSlab(0.9), max_iter=200)
    assert not (post.status == Status.EXACT).any()


def test_coherent_columns_settle():
    F, _, w = problems.draw(32, 64, 0.1, batch=12)
    for j in range(1, 64):
        F[:, j] = 0.95 * F[:, j - 1] + math.sqrt(1 - 0.95**2) * F[:, j]
    post = csep.solve(F, w @ F.T + 0.05 * torch.randn(12, 32), PRIOR, 0.05)
    settled = post.status == Status.SETTLED
    assert settled.any() and not post.converged[settled].any()
    assert problems.nmse_db(post.mean @ F.T, w @ F.T) < -15


def test_tied_is_close_to_full_on_a_gaussian_matrix():
    F, y, w = problems.draw(128, 256, 0.15, 0.05, batch=8)
    full, tied = (
        csep.solve(F, y, csep.SpikeAndSlab(0.15), 0.05, method=k) for k in ("full", "tied")
    )
    assert abs(problems.nmse_db(tied.mean, w) - problems.nmse_db(full.mean, w)) < 0.3
    assert (tied.free_energy - full.free_energy).abs().max() < 1.5
    assert full.iterations.float().mean() < 30


def test_blocks_change_nothing(monkeypatch):
    F = problems.matrix(20, 40, batch=(3, 1))
    y = (F @ problems.signal(40, 0.1, batch=(3, 4))[..., None])[..., 0].double()
    noise_std = double([[0.1], [0.0], [0.2], [0.0]])
    whole = csep.solve(F, y, PRIOR, noise_std)
    monkeypatch.setattr(batch, "CHUNK_ELEMENTS", 320)
    split = csep.solve(F, y, PRIOR, noise_std)
    assert_close(split.mean, whole.mean, 1e-5)
    for i, j in [(0, 0), (1, 2), (2, 1)]:
        alone = csep.solve(F[i, 0], y[i, j], PRIOR, noise_std[j])
        assert_close(whole.mean[i, j], alone.mean, 1e-5)
        assert whole.status[i, j] == alone.status


@pytest.mark.parametrize("method", METHODS)
def test_a_warm_start_saves_sweeps(noisy, method):
    F, y, _ = noisy
    cold = csep.solve(F, y, PRIOR, 0.1, method=method)
    warm = csep.solve(F, y, PRIOR, 0.1, method=method, init=cold)
    assert warm.iterations.max() <= 4 < cold.iterations.min()
    assert_close(warm.mean, cold.mean, 1e-2 if method == "tied" else 1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_warm_start_from_other_data_does_no_harm(clean, method):
    F, y, w = clean
    post = csep.solve(F, y, PRIOR, method=method, init=csep.solve(F, y.roll(1, 0), PRIOR))
    assert_close(post.mean, w)
    with pytest.raises(ValueError, match="init is for"):
        csep.solve(F, y[:2], PRIOR, init=post)


def test_samples_follow_the_gaussian_posterior():
    F, y, _ = problems.draw(3, 5, 1.0, 0.3, batch=2)
    post = csep.solve(F, y, csep.SpikeAndSlab(1.0), 0.3)
    draws = post.sample((200, 200), torch.Generator().manual_seed(0))
    assert draws.shape == (200, 200, 2, 5) and post.sample().shape == (2, 5)
    mean, covariance, _ = gaussian_posterior(F, y[1], 0 * F[0], 1 + 0 * F[0], 0.09)
    assert_close(draws[:, :, 1].mean((0, 1)), mean, 0.02)
    assert_close(draws[:, :, 1].reshape(-1, 5).T.cov(), covariance, 0.02)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rho", [0.1, 1.0])
def test_noiseless_samples_meet_the_measurements(clean, rho, method):
    F, y, _ = clean
    post = csep.solve(F, y, csep.SpikeAndSlab(rho), method=method, tol=1e-8)
    assert_close(post.sample((5,)) @ F.T, y)
    assert post.predict(F)[1].max() < 1e-8


@pytest.mark.parametrize("noise_std", [0.0, 0.1])
@pytest.mark.parametrize(
    "prior", [PRIOR, csep.NonNegativeSpikeAndSlab(0.1), csep.MixtureSpikeAndSlab(0.1, [0.3, 1.5])]
)
def test_marginals_have_the_posterior_moments(clean, prior, noise_std):
    F, _, w = clean
    post = csep.solve(F.float(), (w.abs() @ F.T).float(), prior, noise_std)
    assert type(post.marginals) is type(prior)
    assert_close(post.marginals.mean, post.mean)
    assert_close(post.marginals.variance, post.variance)
    assert_close(post.marginals.rho, post.inclusion)


def test_posterior_is_immutable_and_owns_its_data(noisy):
    F, y, _ = noisy
    post, rows = csep.solve(F, y, PRIOR, 0.1), F.clone()
    with pytest.raises(dataclasses.FrozenInstanceError):
        post.mean = y
    before = post.predict(rows)[1]
    F.mul_(2)
    assert torch.equal(post.predict(rows)[1], before)
    assert repr(post) == "Posterior(shape=(3, 40), CONVERGED=3)"
    with pytest.raises(ValueError, match=r"F_new must be \(\.\.\., K, 40\)"):
        post.predict(rows.T)


def test_a_real_signal_under_a_complex_matrix():
    F = torch.randn(10, 40, dtype=torch.complex128) / 3
    w = problems.signal(40, 0.1)
    post = csep.solve(F, F @ (w + 0j), PRIOR, real_signal=True)
    assert post.mean.dtype == torch.float64
    assert_close(post.mean, w)
    assert_close(post.predict(F)[0], F @ (w + 0j))
    # Each part of a circular noise has half of its variance.
    y = F @ (w + 0j) + 0.1 * torch.randn(10, dtype=F.dtype)
    ridge = csep.solve(F, y, csep.SpikeAndSlab(1.0), 0.1, real_signal=True)
    stacked = torch.cat([F.real, F.imag]), torch.cat([y.real, y.imag])
    assert_close(ridge.free_energy, -gaussian_posterior(*stacked, 0 * w, 1 + 0 * w, 0.005)[2])
    with pytest.raises(ValueError, match="real_signal=True"):
        csep.solve(F, y, csep.NonNegativeSpikeAndSlab(0.1), 0.1)


@pytest.mark.parametrize("method", METHODS)
def test_a_complex_signal_is_recovered_with_one_gate(method):
    F = torch.randn(40, 100, dtype=torch.complex64)
    w = torch.randn(4, 100, dtype=F.dtype) * (problems.signal(100, 0.2, batch=4) != 0)
    post = csep.solve(F, w @ F.T, csep.SpikeAndSlab(0.2), method=method)
    assert (post.status == Status.EXACT).all() and post.variance.dtype == torch.float32
    assert_close(post.mean, w, 1e-4)

"""Rows that repeat, matrices that are sparse or foreign, and answers that are not to be trusted."""

import inspect
import pickle
import warnings

import numpy as np
import pylops
import pytest
import scipy.sparse
import torch
from scipy.linalg import toeplitz
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import torch_csep as csep
from torch_csep import Status, problems
from torch_csep._input import flatten, foreign
from torch_csep.likelihoods import Clipped, Outliers, Sign
from torch_csep.problems import nmse_db

from ..oracles import assert_close

PRIOR = csep.SpikeAndSlab(0.1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("extra", ["twice", "bootstrap", "sums"])
def test_rows_that_add_nothing_are_left_out(extra, dtype):
    F, y, _ = (x.to(dtype) for x in problems.draw(60, 120, 0.05, 0.1, batch=2))
    mix = {
        "twice": torch.eye(60)[:20],
        "bootstrap": torch.eye(60)[torch.randint(60, (100,))],
        "sums": torch.eye(60)[:20] - 0.5 * torch.eye(60)[20:40],
    }[extra].to(dtype)
    with pytest.warns(UserWarning, match=f"{len(mix)} rows"):
        post = csep.fit(torch.cat([F, mix @ F]), torch.cat([y, y @ mix.T], -1))
    plain = csep.fit(F, y)
    assert_close(post.mean, plain.mean, 0.06)
    assert_close(post.noise_std, plain.noise_std, 0.005)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("discrete", [False, True])
def test_equal_rows_with_their_own_noise_still_count(discrete):
    F = torch.randint(2, (400, 4)).double() if discrete else torch.randn(10, 4).repeat(40, 1)
    y = 3 * F[:, 0] + torch.randn(400)
    post = csep.fit(F, y.round() if discrete else y)
    assert 0.6 < post.variance[0] * F[:, 0].square().sum() < 1.5


def ricker():
    a = (np.pi * 0.08 * np.arange(200)) ** 2
    F, w = toeplitz((1 - 2 * a) * np.exp(-a)), np.zeros(200)
    w[20:190:27] = [1, -0.6, 0.5, 0.8, -1, -0.4, 0.7]
    return F, F @ w + 0.03 * np.random.default_rng(0).normal(size=200), torch.tensor(w)


def test_an_operator_with_twin_columns_is_written_out_or_doubted(monkeypatch):
    (F, y, w), prior = ricker(), csep.SpikeAndSlab(0.035, 0.7)
    assert nmse_db(csep.solve(aslinearoperator(F), y, prior, 0.03).mean, w) < -25
    monkeypatch.setattr(flatten, "MOST_DENSE_ELEMENTS", 100)
    with pytest.warns(UserWarning, match="resemble each other"):
        assert not csep.solve(aslinearoperator(F), y, prior, 0.03).converged


@pytest.mark.parametrize("kind", ["csr", "coo", "torch coo", "torch csr"])
def test_a_sparse_matrix_stays_sparse(kind, monkeypatch):
    rng, m, n = np.random.default_rng(0), 3000, 8000
    places = rng.integers(0, m, 12 * n), np.repeat(np.arange(n), 12)
    F = scipy.sparse.coo_array((rng.choice([-1, 1], 12 * n) / 12**0.5, places), shape=(m, n))
    w = problems.signal(n, 0.03)
    y = F @ w.numpy() + 0.01 * rng.normal(size=m)
    if kind.startswith("torch"):
        F = torch.sparse_coo_tensor(np.stack(places), F.data, (m, n), check_invariants=True)
    F = F.tocsr() if kind == "csr" else F.to_sparse_csr() if kind == "torch csr" else F
    post = csep.fit(F, y) if kind == "csr" else csep.solve(F, y, csep.SpikeAndSlab(0.03), 0.01)
    assert post.converged and nmse_db(post.mean, w) < -35
    stored = pickle.dumps(post)
    assert len(stored) < m * n / 4
    assert_close(pickle.loads(stored).mean, post.mean)


def test_a_sparse_matrix_with_nan_is_named(monkeypatch):
    monkeypatch.setattr(foreign, "MOST_DENSE_ELEMENTS", 1)
    with pytest.raises(ValueError, match="F must be finite"):
        csep.solve(scipy.sparse.csr_array([[1, np.nan]]), [1.0], PRIOR, 0.1)


def test_pylops():
    w, rng = problems.signal(256, 0.05), np.random.default_rng(0)
    fft = pylops.signalprocessing.FFT(256, real=True)
    F = pylops.Restriction(129, rng.permutation(129)[:60], dtype=complex) @ fft
    post = csep.solve(F, F @ w.numpy(), csep.SpikeAndSlab(0.05), 1e-3, real_signal=True)
    assert nmse_db(post.mean, w) < -40
    F = pylops.MatrixMult(problems.matrix(120, 256).float().numpy(), dtype="float32")
    F = F @ pylops.signalprocessing.DCT(256, dtype="float32") @ pylops.Roll(256, dtype="float32")
    post = csep.solve(F, np.float64(F @ w.numpy()), csep.SpikeAndSlab(0.05), 1e-3)
    assert post.mean.dtype == torch.float64 and nmse_db(post.mean, w) < -40


def test_a_scipy_operator_is_measured_once_unless_it_changes():
    F, y, w = problems.draw(100, 200, 0.1, 0.02)
    A, calls = F.numpy().copy(), []
    operator = LinearOperator(A.shape, lambda x: calls.append(1) or A @ x, lambda x: A.T @ x)
    counts = []
    for factor in (1, 1, 2):
        A *= factor
        calls.clear()
        assert nmse_db(csep.solve(operator, factor * y, PRIOR, factor * 0.02).mean, w) < -25
        counts.append(len(calls))
    assert 10 * counts[1] < min(counts[0], counts[2])


def test_noiseless_fits_near_the_threshold_are_right_or_not_converged():
    F, y, w = problems.draw(50, 100, 0.28, batch=60)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        post = csep.fit(F, y)
    far = (post.mean - w).square().sum(-1) > 20 * post.variance.sum(-1) + 1e-6
    assert post.converged.sum() > 30 and not (far & post.converged).any()


@pytest.mark.parametrize("dtype", [torch.int64, torch.uint8])
def test_integer_pictures_are_promoted(dtype):
    x, basis = torch.randint(256, (64,), dtype=dtype), csep.operators.Wavelet((8, 8), "haar")
    assert_close(basis(basis.adjoint(x)), x, 1e-3)
    with pytest.raises(ValueError, match="imaging"):
        csep.operators.Wavelet((61, 75))


@pytest.mark.parametrize("method", ["auto", "full"])
def test_signs_without_noise_keep_the_size_of_the_prior(method):
    F, y, w = (x.float() for x in problems.draw(64, 96, 6 / 96, batch=4))
    post = csep.solve(F, y.sign(), csep.SpikeAndSlab(6 / 96), likelihood=Sign(), method=method)
    assert post.mean.norm(dim=-1).min() > 1.2
    assert torch.cosine_similarity(post.mean, w).mean() > 0.85


@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
def test_signs_that_no_method_settles_still_keep_their_size_and_direction():
    F, y, w = (x.float() for x in problems.draw(64, 96, 6 / 96, batch=12, seed=2))
    post = csep.solve(F, y.sign(), csep.SpikeAndSlab(6 / 96), likelihood=Sign())
    assert post.mean.norm(dim=-1).min() > 1.2 and torch.cosine_similarity(post.mean, w).min() > 0.7


@pytest.mark.parametrize("limit", [0.2, 0.3])
@pytest.mark.parametrize("stored", ["half", "bfloat16", 16, 8])
def test_clipping_survives_the_storage_of_y(stored, limit):
    F, x, w = problems.draw(80, 100, 0.1, 0.02, batch=4)
    y = x.clamp(-limit, limit)
    if isinstance(stored, int):
        top = 2 ** (stored - 1)
        y = (y / limit * top).round().clamp_max(top - 1) / top * limit
    else:
        y = y.to(getattr(torch, stored))
    ours, exact = (
        csep.solve(F, z, PRIOR, 0.02, likelihood=Clipped(-limit, limit)).mean
        for z in (y, x.clamp(-limit, limit))
    )
    assert nmse_db(ours, w) < nmse_db(exact, w) + 0.5


def test_nothing_depends_on_what_a_mask_hides():
    F, y, _ = problems.draw(60, 80, 0.1, 0.03, batch=2)
    seen = torch.arange(60) % 9 > 0
    a, b = (
        csep.fit(
            F,
            y.where(seen, x),
            noise_std=torch.where(seen, 0.03, noise),
            mask=seen,
            likelihood=Outliers(),
        )
        for x, noise in ((0.0, 0.03), (1e20, torch.nan))
    )
    assert_close(a.mean, b.mean)


@pytest.mark.slow
@pytest.mark.parametrize("kernels", ["", "off"])
@pytest.mark.parametrize("noise_std", [None, 0.05])
def test_blank_signals_do_not_fail_the_sampler(noise_std, kernels, monkeypatch):
    monkeypatch.setenv("TORCH_CSEP_KERNELS", kernels)
    F, y, w = problems.draw(30, 40, 0.1, 0.05, batch=3)
    y[0], mask = 0, (torch.arange(3) != 1)[:, None].expand(3, 30)
    post = csep.fit(F, y, noise_std=noise_std, mask=mask, method="gibbs")
    assert post.converged.all() and not post.mean[:2].any() and nmse_db(post.mean[2], w[2]) < -12
    assert_close(post.inclusion[1], post.prior.rho[1], 1e-3)


@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
def test_draws_agree_with_the_variance_of_a_noiseless_answer():
    F, y, _ = problems.draw(40, 80, 0.45, batch=16)
    post = csep.solve(F, y, csep.SpikeAndSlab(0.45))
    own = post.status == Status.CONVERGED
    assert own.sum() > 5
    torch.testing.assert_close(
        post.predict(torch.eye(80))[1][own], post.variance[own], rtol=0.02, atol=0
    )
    assert_close((post.sample() @ F.T)[own], y[own], 1e-3)


@pytest.mark.parametrize("kind", [csep.Prior, csep.Operator, csep.likelihoods.Likelihood])
def test_the_classes_to_derive_from_show_their_source(kind):
    assert inspect.getsource(kind).startswith(f"class {kind.__name__}(")

"""Data that were not drawn from the model: units, intercepts, look-alike columns and blur."""

import warnings

import numpy as np
import pandas as pd
import pytest
import pywt
import scipy.sparse
import scipy.sparse.linalg
import skimage
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_breast_cancer, load_wine

import torch_csep as csep
from torch_csep import Status, problems

from .. import awkward
from ..oracles import assert_close
from ..test_operators import wrap

PRIOR = csep.SpikeAndSlab(0.1)


@pytest.fixture(params=range(2))
def rng(request):
    return np.random.default_rng(request.param)


@pytest.mark.slow
@settings(max_examples=80)
@given(st.integers(0, 400))
def test_what_fit_calls_converged_is_nearly_as_good_as_the_oracle(seed):
    case = awkward.draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", csep.ConvergenceWarning)
        post = csep.fit(case.F, case.y)
    assert post.mean.isfinite().all()
    if post.status != Status.UNCONVERGED and awkward.greedy_finds_the_support(case):
        assert awkward.excess(case, post.mean.numpy()) < 10, case.label


@pytest.mark.parametrize("factor", [1e-6, 1e3, 1e9])
@pytest.mark.parametrize("column", [0, 9])
def test_the_units_of_a_column_change_no_prediction(rng, column, factor):
    F = rng.normal(size=(200, 10))
    y = F[:, :3] @ [1, 1, -1] + 0.3 * rng.normal(size=200)
    expected = F @ csep.fit(F, y).mean.numpy()
    F[:, column] *= factor
    assert np.abs(F @ csep.fit(F, y).mean.numpy() - expected).max() < 0.05


@pytest.mark.parametrize("learn", [True, False])
def test_powers_of_x(rng, learn):
    x = rng.uniform(0, 100, 100)
    F, clean = x[:, None] ** np.arange(6), 5 + 0.01 * x**2
    y = clean + rng.normal(size=100)
    post = csep.fit(F, y) if learn else csep.solve(F, y, csep.SpikeAndSlab(0.5, 5.0), 1.0)
    assert np.std(F @ post.mean.numpy() - clean) < 0.4


def test_a_raw_table():
    table = load_wine().data
    F, y = np.c_[np.ones(len(table)), table[:, 1:]], table[:, 0]
    assert np.var(y - F @ csep.fit(F, y).mean.numpy()) < 0.48 * y.var()


def test_one_large_coefficient_hides_no_small_one(rng):
    F, w = rng.normal(size=(50, 100)), np.r_[100, 1, -1, 1, -1, 1, np.zeros(94)]
    post = csep.fit(F, F @ w)
    assert post.status == Status.EXACT
    assert_close(post.mean, w)


@pytest.mark.parametrize("rho", [None, [1.0] + [0.001] * 2000])
def test_an_intercept_beside_a_wide_table(rng, rho):
    X = rng.normal(size=(50, 2000))
    X -= X.mean(0)
    post = csep.fit(np.c_[np.ones(50), X], 100 + X[:, 0] + 0.3 * rng.normal(size=50), rho=rho)
    assert (post.mean[:2] - torch.tensor([100, 1])).abs().max() < 0.2


def test_near_copies_do_not_make_a_sparse_signal_dense(rng):
    F = np.repeat(rng.normal(size=(150, 10)), 20, 1) + 0.2 * rng.normal(size=(150, 200))
    assert 1.5 < csep.fit(F, F[:, 0] + F[:, 100] + 2 * rng.normal(size=150)).inclusion.sum() < 8


@pytest.mark.parametrize(("m", "n"), [(200, 40), (300, 150)])
def test_a_dense_signal_is_still_learned(m, n):
    F, y, w = problems.draw(m, n, 1.0, 0.1)
    post = csep.fit(F, y)
    assert post.prior.rho > 0.8
    assert problems.nmse_db(post.mean, w) < problems.nmse_db(F.pinverse() @ y, w) + 0.5


@pytest.mark.parametrize("noise_std", [None, 1e-8])
def test_a_blur_is_undone(rng, noise_std):
    F, w = np.exp(-0.5 * ((np.arange(100)[:, None] - np.arange(100)) / 2.5) ** 2), np.zeros(100)
    w[10::20] = rng.uniform(1, 2, 5)
    assert_close(csep.fit(F, F @ w, noise_std=noise_std).mean, w, 1e-6)


@pytest.mark.parametrize("learn", [True, False])
def test_a_faint_noise_gives_least_squares_on_the_support(learn):
    F, y, w = problems.draw(64, 128, 0.2, 1e-9, batch=4)
    post = csep.fit(F, y) if learn else csep.solve(F, y, csep.SpikeAndSlab(0.2), 1e-9)
    assert (post.mean - w).abs().max() < 1e-8
    assert 0.3 < ((post.mean - w)[w != 0] ** 2 / post.variance[w != 0]).mean() < 3


@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
@pytest.mark.parametrize("method", ["auto", "tied"])
def test_shared_values_on_patches_under_atoms_that_resemble_each_other(method):
    blocks = skimage.util.view_as_blocks(skimage.data.camera() / 255, (8, 8)).reshape(-1, 64)
    blocks = torch.tensor(blocks - blocks.mean(1, keepdims=True))
    F, clean = blocks[blocks.norm(dim=1).argsort()[-1024::4]].T, blocks[::40]
    y = clean + 0.1 * torch.randn(clean.shape)
    post = csep.fit(F / F.norm(dim=0), y, shared=True, method=method)
    assert 0.2 < post.prior.scale < 1.5 and 0.09 < post.noise_std < 0.12


@pytest.mark.parametrize("noise_std", [0.0, 0.01])
@pytest.mark.parametrize(("m", "n"), [(100, 200), (300, 600)])
def test_an_operator_with_uneven_columns(m, n, noise_std):
    F, w = problems.matrix(m, n) * torch.logspace(-0.7, 0.7, n), problems.signal(n, 0.15)
    y = F @ w + noise_std * torch.randn(m)
    assert_close(*(csep.solve(x, y, PRIOR, noise_std).mean for x in (wrap(F), F)), 0.08)


@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
def test_zeros_and_ones_are_exact_only_if_no_support_is_sparser():
    F = (torch.rand(600, 30, 97) < torch.linspace(0.05, 0.4, 600)[:, None, None]).double()
    w = problems.signal(97, 5 / 97, batch=600).abs().sign()
    post = csep.solve(F, (F @ w[..., None])[..., 0], csep.SpikeAndSlab(5 / 97))
    exact = post.status == Status.EXACT
    assert exact.sum() > 100 and (post.inclusion[exact] == 1).sum(-1).max() <= 5


@pytest.mark.parametrize("kind", ["sizes", "powers"])
def test_exact_holds_only_the_true_terms(rng, kind):
    x = rng.uniform(0, 10, (200, 1))
    F = (
        x ** np.arange(8)
        if kind == "powers"
        else rng.normal(size=(200, 60)) * np.logspace(-5, 5, 60)
    )
    w = 1.0 * np.isin(np.arange(F.shape[1]), [1, 3, 25])
    post = csep.solve(F, F @ w, PRIOR)
    assert post.status == Status.EXACT and post.inclusion.tolist() == w.tolist()


@pytest.mark.parametrize(
    ("m", "category"), [(20, csep.ScaleWarning), (14, csep.ConvergenceWarning)]
)
def test_a_forgotten_noise_is_named(m, category):
    F, y, _ = problems.draw(m, 20, 0.1, 0.1, batch=8)
    with pytest.warns(category, match="noisy, pass a positive noise_std.*fit"):
        csep.solve(F, y, PRIOR)


def test_a_prior_that_cannot_fit_y_is_named(noisy):
    F = noisy.F.abs()
    with pytest.warns(csep.ScaleWarning, match="further from F w"):
        csep.solve(F, -F.sum(1) / 10, csep.NonNegativeSpikeAndSlab(0.1), 0.01)


def test_square_noisy_data_are_not_taken_for_exact():
    F, y, _ = problems.draw(20, 20, 0.2, 0.001, batch=8)
    assert (csep.fit(F, y).status != Status.EXACT).all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(("m", "n"), [(20, 40), (128, 256)])
def test_predict_and_sample_have_the_reported_variance(m, n, dtype):
    F = torch.randn(m, n, dtype=dtype) / m**0.5
    y = problems.signal(n, 0.1, batch=4).to(dtype) @ F.T + 0.1 * torch.randn(4, m, dtype=dtype)
    post = csep.solve(F, y, PRIOR, 0.1)
    assert_close(post.predict(torch.eye(n))[1] / post.variance, 1.0)
    draws = post.sample((4000,))
    assert_close(draws.var(0) / post.variance, 1.0, 0.08)
    assert_close((draws @ F.T).var(0) / post.predict(F)[1], 1.0, 0.08)


def test_look_alike_columns_do_not_widen_predictions():
    table = load_breast_cancer().data
    table = (table - table.mean(0)) / table.std(0)
    post = csep.fit(table[:, 1:], table[:, 0])
    assert post.predict(table[:, 1:])[1].sum() < 29 * post.noise_std**2


def test_each_tied_signal_has_its_own_tolerance(noisy):
    F, y, _ = noisy
    post = csep.solve(F, y, PRIOR, [[0.1], [0.1], [0.05]], method="tied")
    assert_close(post.mean[0], csep.solve(F, y[0], PRIOR, 0.1, method="tied").mean, 1e-5)


def test_containers_of_other_libraries():
    F, w = (torch.rand(30, 40) < 0.5).double().numpy(), problems.signal(40, 0.1)
    frame = pd.DataFrame(F).astype({0: bool, 1: "Int64", 2: "Float64", 3: "boolean"})
    y = pd.Series(F @ w.numpy(), dtype="Float64")
    for matrix in (frame, scipy.sparse.csr_array(F), scipy.sparse.linalg.aslinearoperator(F)):
        assert_close(csep.solve(matrix, y, PRIOR).mean, w, 1e-3)
    post = csep.fit(F, y, groups=["b"] * 20 + ["a"] * 20)
    assert_close(post.prior.rho, csep.fit(F, y, groups=[1] * 20 + [0] * 20).prior.rho)


def test_numpy_integers_are_sizes_and_seeds():
    eight, one = np.int64(8), np.int32(1)
    assert problems.draw(eight, eight, 0.5, batch=eight, seed=one).y.shape == (8, 8)
    operator = csep.operators.RandomHartley(eight, eight, one) @ csep.operators.Wavelet(
        eight, "haar"
    )
    assert operator(torch.ones(8)).norm().item() == pytest.approx(8**0.5)


def expression_table(rng, m, n=2000):
    """Many columns that follow a few common factors, as genes do."""
    F = rng.normal(size=(m, 20)) * 0.8 ** np.arange(20) @ rng.normal(size=(20, n))
    F += 0.2 * rng.normal(size=(m, n))
    return F / F.std(0)


@pytest.mark.parametrize("seed", range(5))
def test_many_weak_effects_on_similar_columns_are_not_taken_for_noise(seed):
    rng = np.random.default_rng(seed)
    F = expression_table(rng, 260)
    clean = F @ (rng.normal(size=2000) * (rng.random(2000) < 0.03))
    clean /= clean.std()
    y = clean[:60] + 0.3 * rng.normal(size=60)
    ridge = min(
        problems.mse(
            F[60:] @ F[:60].T @ np.linalg.solve(F[:60] @ F[:60].T + x * np.eye(60), y), clean[60:]
        )
        for x in np.logspace(0, 4, 9)
    )
    mean = csep.fit(F[:60], y).mean.numpy()
    assert (
        problems.mse(F[60:] @ mean, clean[60:]) < 2 * ridge
    )  # whose penalty is the best in hindsight


@pytest.mark.parametrize("seed", range(3))
def test_a_richer_prior_explains_a_recording_no_worse(seed):
    ecg = torch.tensor(pywt.data.ecg()).double()
    basis, sensor = csep.operators.Wavelet(1024), problems.matrix(256, 1024, seed=seed)
    F, y = basis.adjoint(sensor), sensor @ (ecg - ecg.mean())
    plain, rich = (csep.fit(F, y, slab=x, groups=basis.bands) for x in ("gaussian", "mixture"))
    assert rich.converged and rich.free_energy < plain.free_energy + 3


@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
def test_near_copies_that_noise_hides_do_not_multiply_the_effects():
    rng = np.random.default_rng(0)
    F = np.repeat(rng.normal(size=(150, 10)), 20, 1) + 0.2 * rng.normal(size=(150, 200))
    post = csep.fit(F, F[:, 0] + F[:, 100] + 2 * rng.normal(size=(24, 150)))
    assert post.inclusion.sum(-1).quantile(0.92) < 4


def test_a_dense_signal_is_not_taken_for_noise():
    F, y, w = problems.draw(96, 256, 1.0, batch=40)
    assert problems.nmse_db(csep.fit(F, y).mean, w) < -1.2  # ridge regression reaches -2


@pytest.mark.parametrize("kind", ["iid", "correlated"])
def test_a_learned_noise_is_followed_down_to_zero(kind):
    F, y, _ = problems.draw(128, 256, 0.25, kind=kind, batch=32)
    assert (csep.fit(F, y).status == Status.EXACT).sum() >= 29

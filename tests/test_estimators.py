"""The scikit-learn estimators."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.special import ndtr
from sklearn.datasets import load_diabetes, load_iris
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LassoCV, LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from torch_csep.estimators import (
    SpikeAndSlabClassifier,
    SpikeAndSlabDictionary,
    SpikeAndSlabRegressor,
)


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1100, 12))
    y = 50 + X[:, :2] @ [2, -1] + 0.5 * rng.normal(size=1100)
    return (X + 7) * np.logspace(-3, 3, 12), y


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
@parametrize_with_checks(
    [SpikeAndSlabRegressor(), SpikeAndSlabClassifier(), SpikeAndSlabDictionary(3)]
)
def test_conventions(estimator, check):
    check(estimator)


def test_coefficients_and_intervals_are_in_the_tables_units(table):
    X, y = table
    model = SpikeAndSlabRegressor().fit(X[:100], y[:100])
    np.testing.assert_allclose(model.coef_ * np.logspace(-3, 3, 12), [2, -1] + [0] * 10, atol=0.15)
    assert (model.inclusion_ > 0.9).tolist() == [True] * 2 + [False] * 10
    mean, std = model.predict(X[100:], return_std=True)
    assert np.mean(np.abs(mean - y[100:]) < 1.645 * std) == pytest.approx(0.9, abs=0.05)


def test_frames_sparse_input_and_several_targets(table):
    X, y = (x[:100] for x in table)
    plain = SpikeAndSlabRegressor().fit(X, y).predict(X, return_std=True)
    for data in (pd.DataFrame(X).add_prefix("x"), scipy.sparse.csr_array(X)):
        model = SpikeAndSlabRegressor().fit(data, np.c_[y, 3 * y])
        mean, std = model.predict(data, return_std=True)
        np.testing.assert_allclose(mean, plain[0][:, None] * [1, 3], rtol=0.002)
        np.testing.assert_allclose(std, plain[1][:, None] * [1, 3], rtol=0.02)


def test_weights_discount_noisy_rows(table):
    X, y = (x[:200] for x in table)
    level = np.where(np.arange(200) % 2, 30.0, 0.5)
    noisy = y + (level > 1) * level * np.random.default_rng(1).normal(size=200)
    model = SpikeAndSlabRegressor().fit(X, noisy, sample_weight=level**-2)
    assert np.std(model.predict(X) - y) < 0.55


def test_a_constant_column_is_left_out(table):
    X, y = (x[:100] for x in table)
    model = SpikeAndSlabRegressor().fit(np.c_[np.full(100, 0.1), X], y)
    assert model.coef_[0] == model.inclusion_[0] == 0


@pytest.mark.slow
def test_pipelines_and_selection(table):
    assert SelectFromModel(SpikeAndSlabRegressor()).fit(*table).get_support()[0]
    X, y = load_diabetes(return_X_y=True, scaled=False)
    ours, lasso = (
        cross_val_score(make_pipeline(StandardScaler(), PolynomialFeatures(), x), X, y).mean()
        for x in (SpikeAndSlabRegressor(), LassoCV(max_iter=5000))
    )
    assert ours > lasso - 0.02


def test_the_classifier_is_calibrated_and_finds_its_columns():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4400, 20)) * np.logspace(-2, 2, 20) + 3
    margin = 150 * (X[:, 0] - 3) - 0.01 * (X[:, -1] - 3) - 1
    labels = np.where(margin + rng.normal(size=4400) > 0, "yes", "no")
    model = SpikeAndSlabClassifier().fit(X[:400], labels[:400])
    assert list(np.flatnonzero(model.inclusion_[0] > 0.5)) == [0, 19]
    np.testing.assert_allclose(model.coef_[0, [0, -1]], [150, -0.01], rtol=0.25)
    assert np.abs(model.predict_proba(X[400:])[:, 1] - ndtr(margin[400:])).mean() < 0.04


def wide(m=100, n=200):
    rng, w = np.random.default_rng(0), np.r_[1.0, -1, 1, -1, 1, np.zeros(n - 5)]
    X = rng.normal(size=(m, n))
    return X, X @ w + rng.normal(size=m), w


def test_copies_and_whole_weights_do_not_hide_the_noise():
    (X, y, _), counts = wide(), 1 + np.arange(100) % 2
    rows = np.arange(100).repeat(counts)
    nearly = SpikeAndSlabRegressor().fit(X, y, sample_weight=counts * 1.001)
    for model in (
        SpikeAndSlabRegressor().fit(X, y, sample_weight=counts),
        SpikeAndSlabRegressor().fit(X[rows], y[rows]),
    ):
        np.testing.assert_allclose(model.coef_, nearly.coef_, atol=1e-3)
        assert 0.7 < model.noise_std_ < 1.3 and (model.inclusion_[5:] < 0.95).all()


def test_similar_columns_are_sampled_with_a_fixed_seed():
    X, y, _ = wide(80, 40)
    X[:, 5] = X[:, 0] + 0.02 * X[:, 5]
    a, b = (SpikeAndSlabRegressor().fit(X, y) for _ in range(2))
    assert a.posterior_.r_hat < 1.1 and (a.coef_ == b.coef_).all()
    assert (a.inclusion_[[0, 5]] > 0.2).all() and (a.inclusion_[[0, 5]] < 0.85).all()


def test_selection_follows_the_inclusions_in_any_units():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 40))
    y = X[:, 0] + X[:, 39] + 0.5 * rng.normal(size=200)
    X = X * np.repeat([1, 1e-4], 20)
    assert list(SelectFromModel(SpikeAndSlabRegressor()).fit(X, y).get_support(True)) == [0, 39]
    assert SpikeAndSlabRegressor(sparse=False).fit(X, y).coef_.all()
    model = SpikeAndSlabRegressor(sparse=True).fit(X[:60], y[:60])
    assert ((model.coef_ != 0) == (model.inclusion_ > 0.5)).all()


def test_a_large_sparse_table_stays_sparse(monkeypatch):
    monkeypatch.setattr("torch_csep._input.foreign.MOST_DENSE_ELEMENTS", 1000)
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((1000, 300), density=0.1, format="csr", rng=rng)
    w = np.r_[np.full(5, 4.0), np.full(5, -4.0), np.zeros(290)]
    y, model = 3 + X @ w + rng.normal(size=1000), SpikeAndSlabRegressor()
    sizes, toarray = [], type(X).toarray
    monkeypatch.setattr(type(X), "toarray", lambda x: sizes.append(x.shape[0]) or toarray(x))
    mean, std = model.fit(X, y).predict(X, return_std=True)
    assert list(np.flatnonzero(model.inclusion_ > 0.5)) == list(range(10))
    assert model.intercept_ == pytest.approx(3, abs=0.2)
    assert np.mean(np.abs(mean - y) < 1.645 * std) == pytest.approx(0.9, abs=0.03)
    model = SpikeAndSlabClassifier().fit(X, y > 3)
    assert (model.inclusion_[0, :10] > 0.5).all() and model.score(X, y > 3) > 0.55
    assert max(sizes, default=0) <= 1


def test_a_rare_class_has_its_effects_found():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3, 5000, 30))[0]
    score = X[:, :4] @ [0.8, -0.8, 0.6, 0.6] + rng.normal(size=5000)
    model = SpikeAndSlabClassifier().fit(X, score >= np.sort(score)[-14])
    assert (model.inclusion_[0, :4] > 0.9).all()


def test_several_classes_come_close_to_multinomial_regression():
    X, y = load_iris(return_X_y=True)
    ours, theirs = (
        log_loss(y[1::2], model.fit(X[::2], y[::2]).predict_proba(X[1::2]))
        for model in (SpikeAndSlabClassifier(), LogisticRegression(C=30, max_iter=1000))
    )
    assert ours < theirs + 0.04


def test_the_classifiers_weights_need_not_be_whole():
    X, y, _ = wide(100, 10)
    whole, nearly = (
        SpikeAndSlabClassifier().fit(X, y > 0, sample_weight=k * (np.arange(100) % 3))
        for k in (1, 1.001)
    )
    np.testing.assert_allclose(whole.predict_proba(X), nearly.predict_proba(X), atol=0.01)
    with pytest.raises(ValueError, match="no sampler"):
        SpikeAndSlabClassifier(method="gibbs").fit(X, y > 0)

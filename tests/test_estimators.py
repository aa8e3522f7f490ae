"""The scikit-learn estimators."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.special import ndtr
from sklearn.datasets import load_diabetes
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LassoCV
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from torch_csep.estimators import SpikeAndSlabClassifier, SpikeAndSlabRegressor


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1100, 12))
    y = 50 + X[:, :2] @ [2, -1] + 0.5 * rng.normal(size=1100)
    return (X + 7) * np.logspace(-3, 3, 12), y


@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
@parametrize_with_checks([SpikeAndSlabRegressor(), SpikeAndSlabClassifier()])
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

"""Tables on which a fit could be wrong in silence."""

import warnings

import numpy as np
import pytest
from sklearn.datasets import load_iris, load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torch_csep as csep
from torch_csep.estimators import SpikeAndSlabClassifier, SpikeAndSlabRegressor


@pytest.mark.parametrize(("classes", "each"), [(2, 2), (5, 2), (3, 1)])
def test_a_few_rows_of_distant_classes_are_enough(classes, each):
    rng, y, n = np.random.default_rng(0), np.tile(np.arange(classes), 50), classes * each
    X = 3 * rng.normal(size=(classes, 10))[y] + rng.normal(size=(len(y), 10))
    assert SpikeAndSlabClassifier().fit(X[:n], y[:n]).score(X[n:], y[n:]) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("load", [load_iris, load_wine])
def test_probabilities_are_near_those_of_logistic_regression(load):
    X, y = load(return_X_y=True)
    losses = [
        sum(
            log_loss(y[1 - k :: 2], model.fit(X[k::2], y[k::2]).predict_proba(X[1 - k :: 2]))
            for k in (0, 1)
        )
        for model in (
            SpikeAndSlabClassifier(),
            make_pipeline(StandardScaler(), LogisticRegression()),
        )
    ]
    assert losses[0] < 1.3 * losses[1]


def test_weights_that_sum_to_one_are_shares_and_other_small_ones_get_a_warning():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(64, 4))
    y = X[:, 0] + 0.5 * rng.normal(size=64) > 0
    plain = SpikeAndSlabClassifier().fit(X, y).coef_
    assert np.allclose(SpikeAndSlabClassifier().fit(X, y, np.full(64, 1 / 64)).coef_, plain)
    with pytest.warns(UserWarning, match="counts rows"):
        SpikeAndSlabClassifier().fit(X, y, np.full(64, 0.1))


def test_a_noiseless_target_leaves_the_others_as_if_alone():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 12))
    X[:, 4] = X[:, 3] + 0.01 * rng.normal(size=80)
    y = np.c_[X[:, 3] - X[:, 9] + 0.5 * rng.normal(size=80), X[:, 7] + X[:, 8]]
    alone, both = (SpikeAndSlabRegressor().fit(X, x) for x in (y[:, 0], y))
    assert 0.2 < alone.inclusion_[3] < 0.8
    assert np.allclose(both.inclusion_[0], alone.inclusion_, atol=0.02)
    assert np.allclose(both.predict(X, True)[1][:, 0], alone.predict(X, True)[1], rtol=0.02)
    assert np.allclose(both.posterior_.marginals.mean, both.posterior_.mean)
    assert np.allclose(both.predict(X)[:, 1], y[:, 1])


def test_an_error_that_grows_with_y_gets_a_warning_and_an_even_one_does_not():
    rng = np.random.default_rng(0)
    pools = 1.0 * (rng.random((48, 200)) < 0.12)
    clean = pools[:, :4] @ [1.0, 10.0, 300.0, 1000.0]
    with pytest.warns(UserWarning, match="uneven.*noise_std for each row"):
        csep.fit(pools, clean * np.exp(0.1 * rng.normal(size=48)), slab="nonnegative")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        csep.fit(pools, clean + 20 * rng.normal(size=48), slab="nonnegative")

"""The estimators on real tables, and on tables made to resemble them."""

import numpy as np
import pytest
import torch

from benchmarks import real_tables
from torch_csep import Status
from torch_csep.ep import Sampled
from torch_csep.estimators import (
    SpikeAndSlabClassifier,
    SpikeAndSlabDictionary,
    SpikeAndSlabRegressor,
)

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize(
    ("name", "products"),
    [
        ("faraway.meatspec", False),
        ("faraway.divusa", True),
        ("faraway.newhamp", True),
        ("faraway.teengamb", False),
        ("statsmodels.statecrime", False),
    ],
)
def test_the_regressor_is_level_with_its_peers(name, products):
    table = real_tables.load(name, real_tables.REGRESSIONS[name])
    table = table.with_products() if products else table
    ours, *peers = (real_tables.held_out_error(x, table) for x in real_tables.regressors().values())
    assert ours < 1.2 * min(peers)


def test_the_classifier_is_level_with_logistic_regression():
    table = real_tables.load("faraway.pima", "test")
    ours, peer = (
        real_tables.held_out_log_loss(x, table) for x in real_tables.classifiers().values()
    )
    assert ours < 1.1 * peer


def with_a_far_too_loud_noise(prior, noise_var, state):
    return Sampled(prior, 100 * noise_var, state)


def test_the_regressor_keeps_a_sound_answer_when_the_chains_have_lost_y(monkeypatch):
    table = real_tables.load("faraway.seatpos", "hipcenter")
    assert SpikeAndSlabRegressor().fit(table.X, table.y).posterior_.status == Status.SAMPLED
    monkeypatch.setattr("torch_csep.ep.sampling.run.AGREEMENT", 0.0)
    monkeypatch.setattr("torch_csep.ep.sampling.run.Sampled", with_a_far_too_loud_noise)
    with pytest.warns(UserWarning, match="too sure of which ones matter"):
        model = SpikeAndSlabRegressor().fit(table.X, table.y)
    assert model.posterior_.status in (Status.CONVERGED, Status.SETTLED)
    assert model.score(table.X, table.y) > 0.6


def test_clear_effects_on_a_rare_class_are_found():
    rng = np.random.default_rng(0)
    tables = rng.normal(size=(10, 5000, 30))
    scores = tables[..., :4] @ [0.8, -0.8, 0.6, 0.6] + rng.normal(size=(10, 5000))
    for k in (3, 9):  # here tied sweeps learn that there are none
        model = SpikeAndSlabClassifier().fit(tables[k], scores[k] >= np.sort(scores[k])[-14])
        assert (model.inclusion_[0, :4] > 0.9).all() and model.inclusion_[0, 4:].mean() < 0.2


def test_the_estimators_ignore_the_default_device():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 4))
    labels = X[:, :3].argmax(1)

    def results():
        coder = SpikeAndSlabDictionary(4).partial_fit(X)
        return SpikeAndSlabClassifier().fit(X, labels).predict_proba(X), coder.transform(X)

    expected = results()
    with torch.device("meta"):
        for found, wanted in zip(results(), expected, strict=True):
            np.testing.assert_allclose(found, wanted)

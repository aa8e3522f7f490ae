"""Dictionaries from untidy data, and runs that are resumed or edited."""

import numpy as np
import pytest
import torch
from torch.nn.functional import normalize

import torch_csep as csep
from torch_csep import learn_dictionary
from torch_csep.estimators import SpikeAndSlabDictionary
from torch_csep.problems import nmse_db

from .test_dictionary import found, planted


@pytest.fixture(scope="module")
def fitted():
    return SpikeAndSlabDictionary(36).fit(planted()[1].numpy())


def coded_db(model, y):
    return nmse_db(
        torch.tensor(model.inverse_transform(model.transform(y))), torch.tensor(y.copy())
    )


@pytest.mark.parametrize("offset", [False, True])
def test_a_few_loud_rows_do_no_harm(offset):
    F, y = planted()
    y[::100] *= 100
    with pytest.warns(UserWarning, match="far larger than all others"):
        layer = learn_dictionary(y + offset, 36, offset=offset)
    assert found(F, layer.F) > 0.94 and layer.noise_std < 0.05


def test_two_similar_atoms_are_told_apart():
    F = normalize(torch.tensor([[0.6, 0.7, 0.4], [0.25, 0.8, 0.55]]).T, dim=0)
    w = torch.randn(5000, 2).abs() * (torch.rand(5000, 2) < 0.5)
    layer = learn_dictionary(w @ F.T + 0.005 * torch.randn(5000, 3), 2, "nonnegative")
    assert (F.T @ layer.F).amax(1).min() > 0.999


@pytest.mark.parametrize("loader", [False, True])
def test_a_checkpoint_of_other_data_gets_a_warning(loader, tmp_path, recwarn):
    def run(y):
        return learn_dictionary(y.split(256) if loader else y, 36, checkpoint=tmp_path / "run.pt")

    y = planted()[1]
    assert run(y).F.equal(run(y).F) and not recwarn
    with pytest.warns(UserWarning, match="comes from other data"):
        run(y.flip(1))


def test_a_hurried_run_goes_on_under_a_higher_limit(tmp_path, recwarn):
    F, y = planted()
    with pytest.warns(csep.ConvergenceWarning, match="Raise max_steps"):
        learn_dictionary(y, 36, max_steps=20, checkpoint=tmp_path / "run.pt")
    assert found(F, learn_dictionary(y, 36, checkpoint=tmp_path / "run.pt").F) > 0.94
    assert not [x for x in recwarn if "max_steps" in str(x.message)]


@pytest.mark.parametrize("slab", ["gaussian", "mixture"])
def test_partial_fit_goes_on_from_fit(slab):
    y = planted()[1].numpy() + 1
    model = SpikeAndSlabDictionary(36, slab=slab, offset=True).fit(y)
    before = coded_db(model, y[:200])
    assert coded_db(model.partial_fit(y[-256:]).partial_fit(y[-1:]), y[:200]) < before + 0.5


@pytest.mark.parametrize("rows", [1, 100])
def test_a_quiet_first_batch_does_no_lasting_harm(rows):
    F, y = planted(30_000)
    model = SpikeAndSlabDictionary(36).partial_fit(0.01 * torch.randn(rows, 24).numpy())
    assert found(F, model.partial_fit(y.numpy()).components_.T) > 0.9


def test_assigned_components_serve_both_directions(fitted):
    model, y = SpikeAndSlabDictionary(36), planted()[1][:100].numpy()
    vars(model).update(vars(fitted), components_=2 * fitted.components_[::-1])
    np.testing.assert_allclose(2 * model.transform(y)[:, ::-1], fitted.transform(y), atol=0.02)
    assert coded_db(model.partial_fit(y), y) < -18


def test_reversed_rows(fitted):
    y = planted()[1][:20].numpy()
    np.testing.assert_allclose(fitted.transform(y[::-1]), fitted.transform(y)[::-1], atol=1e-4)


def test_batches_that_are_dicts_are_named():
    with pytest.raises(TypeError, match=r"dicts, with the keys \['pixels'\]"):
        learn_dictionary([{"pixels": torch.randn(50, 4)}] * 2, 3)

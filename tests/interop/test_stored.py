"""Objects saved with torch.save: old files load, and new ones name nothing private."""

import io
import pickle
import pickletools
from pathlib import Path

import pytest
import torch

import torch_csep as csep

from ..oracles import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")


def saved_again(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.fixture(scope="module", params=["format 1", "saved again"])
def stored(request):
    """The file is never rewritten: later releases must load it as it is."""
    objects = torch.load(
        Path(__file__).parents[1] / "fixtures" / "objects_v1.pt", weights_only=False
    )
    return objects if request.param == "format 1" else saved_again(objects)


def test_layers(stored):
    for layer, y, answer in stored["layers"].values():
        assert_close(layer(y).detach(), answer, 0.02)


def test_posteriors(stored):
    for post, F_new, variance, mean in stored["posteriors"].values():
        assert_close(post.predict(F_new)[1], variance, 1e-4)
        assert_close(post.marginals.mean.detach(), mean, 1e-5)
        assert post.sample((2,)).shape == (2, *post.mean.shape)


def test_the_pyro_model_and_small_records(stored):
    model, y, log_prob = stored["model"]
    assert_close(model.log_prob(y), log_prob, 1e-4)
    assert [type(x) for x in stored["records"]] == [csep.Status, csep.Progress, csep.Tilted]


def test_new_files_name_only_public_classes(stored):
    operations = pickletools.genops(pickle.dumps(stored, protocol=2))
    names = {x for op, x, _ in operations if op.name == "GLOBAL" and x.startswith("torch_csep")}
    assert len(names) > 8
    for module, name in (x.split() for x in names):
        assert name in csep.__all__ + csep.operators.__all__
        assert "._" not in module and ".ep" not in module


def test_the_old_import_path_of_the_pyro_model():
    from torch_csep.distributions.sparse_linear_model import SparseLinearModel

    assert SparseLinearModel is csep.SparseLinearModel


def test_what_version_0_3_stored():
    path = Path(__file__).parents[1] / "fixtures" / "objects_v3.pt"
    stored = torch.load(path, weights_only=False)
    (layer, state, y, answer), (post, route, codes) = stored["layer"], stored["posterior"]
    fresh = csep.EPLayer(torch.ones(8, 10).double(), torch.full((10,), 0.5), torch.ones(10))
    fresh.load_state_dict(state)
    for x in (layer, fresh):
        assert_close(x(y), answer, 0.02)
    assert post.route == route and repr(stored["picture"][0].status) == "CONVERGED"
    assert_close(post.sparse(), codes, 0.02)
    assert_close(stored["picture"][0].mean, stored["picture"][1])
    for model, method, X, expected in stored["estimators"]:
        assert_close(torch.tensor(getattr(model, method)(X)), expected, 0.02)

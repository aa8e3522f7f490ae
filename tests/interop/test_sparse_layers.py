"""A large sparse F is never written out by a layer or by the Pyro distribution."""

import copy
import io

import pytest
import scipy.sparse
import torch

import torch_csep as csep
from torch_csep import problems
from torch_csep._input import foreign
from torch_csep.ep import unrolled

from ..oracles import assert_close


@pytest.fixture(params=["scipy", "torch"])
def problem(request, monkeypatch):
    monkeypatch.setattr(foreign, "MOST_DENSE_ELEMENTS", 1000)
    dense = problems.matrix(150, 200) * (torch.rand(150, 200) < 0.25) * 2
    y = problems.signal(200, 0.1, batch=3) @ dense.T + 0.05 * torch.randn(3, 150)
    F = dense.to_sparse() if request.param == "torch" else scipy.sparse.csr_array(dense.numpy())
    return F, dense, y


def test_the_layer_answers_as_solve_does_and_learns(problem):
    F, _, y = problem
    layer = csep.EPLayer(F, 0.3, noise_std=0.05, learn="rho")
    post = layer(y, return_posterior=True)
    assert layer.F.is_sparse and post.route == ("tied",)
    assert_close(post.mean, csep.solve(F, y, csep.SpikeAndSlab(0.3), 0.05).mean, 1e-4)
    post.free_energy.sum().backward()
    assert layer.rho_logit.grad > 0
    assert copy.deepcopy(layer).float()(y.float()).dtype == torch.float32
    assert not csep.EPLayer(F, learn="F").F.is_sparse


def test_states_pass_between_sparse_and_dense_layers(problem):
    F, dense, y = problem
    sparse, written = csep.EPLayer(2 * F, noise_std=0.05), csep.EPLayer(dense, noise_std=0.05)
    sparse(2 * y)
    sparse.load_state_dict(written.state_dict())
    assert sparse.F.is_sparse and problems.nmse_db(sparse(y), written(y)) < -25
    file, other = io.BytesIO(), csep.EPLayer(dense.flip(0), noise_std=0.05)
    torch.save(sparse.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert other.F.equal(dense)


def test_the_distribution_scores_as_solve_does(problem):
    F, dense, y = problem
    model = csep.SparseLinearModel(F, csep.SpikeAndSlab(0.1), 0.05)
    assert isinstance(model.F, csep.Operator) and model.sample().shape == (150,)
    exact = csep.SparseLinearModel(dense, csep.SpikeAndSlab(0.1), 0.05).log_prob(y)
    assert (model.log_prob(y) - exact).abs().max() < 5


def test_the_unrolled_layer_answers_as_on_the_dense_matrix(problem, monkeypatch):
    monkeypatch.setattr(unrolled, "CHUNK_ELEMENTS", 1)  # so that F comes in several strips
    F, dense, y = problem
    sparse, written = (csep.UnrolledEPLayer(x, noise_std=0.05, learn="rho") for x in (F, dense))
    assert sparse.F.is_sparse and sparse.damping.equal(written.damping)
    assert all(x.numel() < dense.numel() for x in sparse._spectrum)
    assert_close(sparse(y), written(y), 1e-9)
    slopes = [torch.autograd.grad(x(y).square().sum(), x.rho_logit)[0] for x in (sparse, written)]
    assert_close(*slopes, 1e-8)
    assert_close(*(torch.func.jacrev(x)(y[0]) for x in (sparse, written)), 1e-8)
    assert_close(torch.compile(sparse, fullgraph=True, backend="eager")(y), written(y), 1e-9)
    assert_close(torch.export.export(sparse, (y,)).module()(y), written(y), 1e-9)
    single = copy.deepcopy(sparse).float()
    assert_close(single(y.float()).double(), written(y), 1e-3)
    assert_close(single(y), written(y), 1e-3)


def test_the_unrolled_layer_follows_a_new_sparse_matrix(problem):
    F, dense, y = problem
    layer, other = (csep.UnrolledEPLayer(x, noise_std=0.05) for x in (F, dense.flip(0)))
    layer.load_state_dict(other.state_dict())
    assert layer.F.is_sparse
    assert_close(layer(y.flip(-1)), other(y.flip(-1)), 1e-9)
    with torch.no_grad():
        layer.F.mul_(-1)
    assert_close(layer(y.flip(-1)), -other(y.flip(-1)), 1e-9)
    uneven = 0.05 * (1 + torch.rand(150))
    layers = (csep.UnrolledEPLayer(x, noise_std=uneven) for x in (F, dense))
    assert_close(*(x(y) for x in layers), 1e-9)

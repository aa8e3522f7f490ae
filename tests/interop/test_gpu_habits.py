"""What differs on a GPU, imitated on a CPU, and sizes that no device could hold."""

import copy

import pytest
import torch

import torch_csep as csep
from torch_csep import ep, problems
from torch_csep.ep.support.conditional import _factorise

from ..oracles import assert_close

PRIOR = csep.SpikeAndSlab(0.1)


def test_the_unrolled_layer_avoids_products_that_round(monkeypatch):
    F, y, _ = (x.float() for x in problems.draw(32, 64, 0.1, 1e-4, batch=4))
    layer, dtypes, mean_of = csep.UnrolledEPLayer(F, noise_std=1e-4), [], ep.unrolled_mean
    expected = layer(y)
    monkeypatch.setattr(ep, "has_exact_products", lambda device: False)
    monkeypatch.setattr(
        ep, "unrolled_mean", lambda s, y, *a, **k: dtypes.append(y.dtype) or mean_of(s, y, *a, **k)
    )
    assert_close(layer(y), expected, 1e-3)
    assert dtypes == [torch.float64] and layer(y).dtype == torch.float32


def test_the_flag_of_cuda_leaves_a_cpu_alone():
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        assert ep.has_exact_products(torch.device("cpu"))
        assert not ep.has_exact_products(torch.device("cuda"))
    finally:
        torch.backends.cuda.matmul.allow_tf32 = False


def test_a_broadcast_of_the_same_matrix_does_not_factorise_it_again(noisy, monkeypatch):
    layer = csep.UnrolledEPLayer(noisy.F, noise_std=0.1)
    expected = layer(noisy.y)
    monkeypatch.setattr(ep, "spectrum_of", None)
    layer.F.copy_(noisy.F)
    assert layer(noisy.y).equal(expected)


def test_a_wavelet_keeps_its_filters_whole_and_out_of_its_state():
    basis, x = csep.operators.Wavelet(64), torch.randn(64).double()
    old = copy.deepcopy(basis)
    del old._taps  # as in an earlier release
    assert list(basis.state_dict()) == ["_extra_state"]
    for other in (basis.half().double(), copy.deepcopy(old)):
        assert_close(other(other.adjoint(x)), x, 1e-13)


def test_the_batched_qr_survives_columns_that_repeat():
    columns = torch.randn(3, 20, 4).double().repeat(1, 1, 2)
    matrix = torch.cat([columns, 1e-9 * torch.eye(8).expand(3, 8, 8)], 1)
    q, inverse = _factorise(matrix, torch.tensor(1e-18).double())
    assert_close(q.mT @ q, torch.eye(8).double().expand(3, 8, 8), 1e-12)
    expected = torch.linalg.qr(matrix).R.diagonal(0, 1, 2).abs()
    assert_close(expected * inverse.diagonal(0, 1, 2), 1.0, 1e-5)


def test_what_no_memory_could_hold_is_refused_by_its_shapes(noisy):
    F, y, _ = noisy
    with pytest.raises(MemoryError, match=r"batch of \(1000000, 1000000\)"):
        csep.solve(F, y[:1, None].expand(10**6, 1, 20), PRIOR, torch.ones(10**6, 1))
    with pytest.raises(MemoryError, match="draws is 1000000000000"):
        csep.solve(F, y, PRIOR, 0.1, method="gibbs", draws=10**12)
    with pytest.raises(MemoryError, match="sample_shape is"):
        csep.solve(F, y, PRIOR, 0.1).sample((10**12,))

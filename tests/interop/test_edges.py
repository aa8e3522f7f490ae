"""Tensors, operators, threads and signals that the kernels and the checks must survive."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pylops
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.fx.experimental.proxy_tensor import make_fx
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

import torch_csep as csep
from torch_csep import problems
from torch_csep.ep.linalg import native
from torch_csep.operators import RandomHartley, Wavelet

from ..oracles import assert_close

PRIOR = csep.SpikeAndSlab(0.1)
with_kernels = pytest.mark.skipif(csep.kernels() == "off", reason="installed without a compiler")


class Wrapper(torch.Tensor):
    """Like DTensor, it has no memory of its own."""

    @staticmethod
    def __new__(cls, inner):
        return torch.Tensor._make_wrapper_subclass(cls, inner.shape, dtype=inner.dtype)

    def __init__(self, inner):
        self.inner = inner

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), keywords=None):
        arguments, keywords = tree_map_only(cls, lambda x: x.inner, (arguments, keywords or {}))
        result = function(*arguments, **keywords)
        if function._schema.is_mutable:
            return result
        return tree_map_only(torch.Tensor, cls, result)


@pytest.fixture
def large():
    return problems.draw(96, 192, 0.1, 0.05, batch=2)


def test_a_wrapped_noise_gives_the_same_answer(large):
    expected = csep.solve(large.F, large.y, PRIOR, 0.05).mean
    found = csep.solve(large.F, large.y, PRIOR, Wrapper(torch.tensor(0.05))).mean
    assert_close(vars(found).get("inner", found), expected, 0.02)


def test_a_wrapped_gradient_gives_the_same_gradient(large):
    y = large.y.requires_grad_()
    mean = csep.solve(large.F, y, PRIOR, 0.05).mean
    expected, found = (
        torch.autograd.grad(mean, y, x, retain_graph=True)[0] for x in (large.w, Wrapper(large.w))
    )
    assert problems.nmse_db(vars(found).get("inner", found), expected) < -25


@pytest.mark.parametrize("strange", [Wrapper, torch.Tensor.to_sparse, lambda x: x.to("meta")])
def test_no_kernel_is_given_an_address_that_is_not_one(strange):
    with pytest.raises(TypeError, match="cannot read x"):
        native.call("pack", True, 0, {"x": strange(torch.ones(2, 2))})


def test_a_warm_layer_behaves_as_a_fresh_one(large):
    layer = csep.EPLayer(large.F, noise_std=0.05)
    expected = layer(large.y)
    for _ in range(2):
        assert_close(layer(large.y.to_sparse()), expected)
    with pytest.raises(NotImplementedError, match="make_fx"):
        make_fx(layer)(large.y)


def test_solving_while_another_thread_compiles(noisy):
    found = []

    def backend(graph, _):
        with ThreadPoolExecutor(1) as pool:
            found.append(pool.submit(csep.solve, noisy.F, noisy.y, PRIOR, 0.1).result())
        return graph

    torch.compile(lambda x: x + 1, backend=backend)(torch.ones(1))
    assert_close(found[0].mean, csep.solve(noisy.F, noisy.y, PRIOR, 0.1).mean)


class RoundedProducts(TorchFunctionMode):
    """As under TF32, matrix products keep ten bits of their factors."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        if "matmul" in function.__name__ and arguments[0].dtype == torch.float32:
            arguments = [
                (x.contiguous().view(torch.int32) & -8192).view(x.dtype) for x in arguments
            ]
        return function(*arguments, **keywords or {})


def test_wavelets_under_tf32():
    F, w = RandomHartley(200, 512) @ Wavelet(512), problems.signal(512, 0.1).float()
    y = F(w) + 0.01 * torch.randn(200)
    with RoundedProducts():
        assert problems.nmse_db(csep.solve(F, y, PRIOR, 0.01).mean, w) < -28


def test_an_operator_may_write_to_its_input_and_reuse_its_output():
    H, w = RandomHartley(200, 512), problems.signal(512, 0.1)
    gain, kept = 1 + 0.3 * torch.rand_like(w), {}
    y = H(gain * w) + 0.01 * torch.randn(200)

    def adjoint(x):
        result = H.adjoint(x) * gain.to(x)
        return kept.setdefault(result.shape, result).copy_(result)

    careless = csep.Operator(lambda x: H(x.mul_(gain.to(x))), adjoint, H.shape)
    careful = csep.Operator(lambda x: H(x * gain), lambda x: H.adjoint(x) * gain, H.shape)
    assert_close(*(csep.solve(F, y, PRIOR, 0.01).mean for F in (careless, careful)))


def test_a_picture_whose_function_writes_to_its_input():
    picture, gain = torch.linspace(0, 1, 16).outer(torch.arange(16) > 7), 1 + torch.rand(16, 16)
    y = gain * picture + 0.05 * torch.randn(16, 16)
    functions = (lambda x: x.mul_(gain)), (lambda x: x * gain)
    assert_close(*(csep.imaging.reconstruct((f, f), y, (16, 16), 0.05).mean for f in functions))


def test_an_operator_with_a_part_in_single_precision():
    rows = np.random.default_rng(0).permutation(256)[:128]
    F = pylops.Restriction(256, rows, dtype="float32") @ pylops.signalprocessing.DCT(256).H
    w = problems.signal(256, 0.1)
    assert problems.nmse_db(csep.solve(F, F @ w.numpy(), PRIOR).mean, w) < -80


def hard_signal_for_the_sampler():
    F, y, _ = problems.draw(300, 600, 0.4, 0.05)
    return F, y, csep.SpikeAndSlab(0.4), 0.05


@with_kernels
def test_a_handler_runs_with_the_callers_flags_and_stops_a_long_chain():
    seen = []

    def handler(*_):
        seen.append(float(np.float64(1e-310) * np.float64(0.5)))
        raise KeyboardInterrupt

    arguments, before = hard_signal_for_the_sampler(), signal.signal(signal.SIGINT, handler)
    timer = threading.Timer(1.0, signal.raise_signal, [signal.SIGINT])
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):  # the whole run would take hours
            csep.solve(*arguments, method="gibbs", draws=100_000)
    finally:
        timer.join()
        signal.signal(signal.SIGINT, before)
    assert seen == [5e-311]


def test_the_last_monitor_of_a_directory_closes_it(noisy, tmp_path):
    def solve(_):
        with csep.TensorBoardMonitor(tmp_path) as monitor:
            csep.solve(noisy.F, noisy.y, PRIOR, 0.1, callback=monitor)

    threads_before = threading.active_count()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(solve, range(12)))
    assert threading.active_count() <= threads_before
    assert len(EventAccumulator(str(tmp_path)).Reload().Scalars("ep_call/exact")) == 12


def test_the_unrolled_layer_on_meta_tensors():
    layer = csep.UnrolledEPLayer(torch.empty(8, 16, device="meta"), noise_std=0.1)
    assert layer(torch.empty(3, 8, device="meta")).shape == (3, 16)


def test_an_offset_reaches_the_unrolled_layer_and_predictions(noisy):
    offset = torch.randn(20).double()
    layer = csep.EPLayer(noisy.F, noise_std=0.1, offset=offset)
    plain, shifted = (csep.UnrolledEPLayer(noisy.F, noise_std=0.1) for _ in range(2))
    shifted.load_state_dict(layer.state_dict())
    assert_close(shifted(noisy.y + offset), plain(noisy.y))

    post = layer(noisy.y + offset, return_posterior=True)
    expected = post.mean @ noisy.F.T + offset
    assert_close(post.predict(noisy.F)[0], expected)
    assert_close(post.predict(noisy.F[[7, 2]])[0], expected[:, [7, 2]])
    assert_close(post.predict(torch.eye(40))[0], post.mean)


def test_more_certain_columns_than_the_set_holds():
    F = problems.matrix(500, 702).unfold(1, 3, 1).mean(-1)
    rho = torch.where(torch.arange(700) < 390, 1.0, 0.01)
    w = torch.randn(700).double() * (torch.rand(700) < rho)
    post = csep.solve(F, F @ w + 0.01 * torch.randn(500), csep.SpikeAndSlab(rho), 0.01)
    assert 0.5 < (post.mean - w).square().sum() / post.variance.sum() < 2

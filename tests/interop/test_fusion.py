"""`torch.compile` on the default layer."""

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend

import torch_csep as csep
from torch_csep import problems
from torch_csep.ep.loop import fusion

from ..oracles import assert_close

pytestmark = pytest.mark.usefixtures("without_kernels")


@pytest.fixture
def compiled_with(monkeypatch):
    """Gives the sweeps another backend, since the default one takes half a minute."""
    compile_ = torch.compile
    torch._dynamo.reset()
    monkeypatch.setattr(fusion, "_COMPILED", {})

    def use(backend, layer):
        monkeypatch.setattr(torch, "compile", lambda x: compile_(x, backend=backend))
        return compile_(layer, backend="eager")

    return use


def test_sweeps_compile_once_and_give_the_same_values_and_gradients(compiled_with):
    F, y, w = (x.float() for x in problems.draw(64, 128, 0.1, 0.05, batch=40))
    layer = csep.EPLayer(F, 0.1, noise_std=0.05, learn=("rho", "F"))
    counter = CompileCounterWithBackend("aot_eager")
    compiled = compiled_with(counter, layer)
    for count in (40, 23, 7):
        results = []
        for network in (compiled, layer):
            mean = network(y[:count])
            loss = (mean - w[:count]).square().sum()
            results.append([mean, *torch.autograd.grad(loss, list(layer.parameters()))])
        for fused, eager in zip(*results, strict=True):
            assert_close(fused, eager, 1e-3)
    assert counter.frame_count == 1 and counter.op_count > 50


def test_it_runs_eagerly_where_nothing_can_be_compiled(compiled_with):
    def broken(graph, inputs):
        raise RuntimeError("no C++ compiler")

    F, y, _ = (x.float() for x in problems.draw(64, 128, 0.1, 0.05, batch=4))
    layer = csep.EPLayer(F, 0.1, noise_std=0.05)
    with pytest.warns(UserWarning, match="run eagerly"):
        assert_close(compiled_with(broken, layer)(y), layer(y), 1e-5)

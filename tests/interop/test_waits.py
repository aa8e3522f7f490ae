"""How often a GPU would wait for its host, counted on the CPU."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_csep as csep
from torch_csep import problems

WAITING = {"_local_scalar_dense", "item", "is_nonzero", "nonzero", "equal", "masked_select"}


class Waits(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += func.__name__.split(".")[0] in WAITING
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize(("kind", "most"), [("iid", 55), ("correlated", 110)])
def test_the_torch_code_waits_a_few_dozen_times(kind, most, without_kernels, monkeypatch):
    """On the correlated matrix, a few signals go back through their sets as well."""
    F, y, w = (x.float() for x in problems.draw(128, 256, 0.1, 0.05, kind=kind, batch=64))
    layer = csep.EPLayer(F, 0.1, noise_std=0.05, learn=("rho", "noise_std"))
    sweeps = int(layer(y, return_posterior=True).iterations.max())
    waits, tolist = Waits(), torch.Tensor.tolist

    def counted(x):  # on a CPU, this does not reach the dispatcher
        waits.count += 1
        return tolist(x)

    monkeypatch.setattr(torch.Tensor, "tolist", counted)
    with waits:
        (layer(y) - w).square().sum().backward()
    assert sweeps // 3 < waits.count <= most

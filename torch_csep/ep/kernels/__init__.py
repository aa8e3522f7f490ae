"""Faster ways to take the same steps as the torch code: C++ on CPUs, and Triton on GPUs.

Each backend is a module with the functions `tied`, `full`, `moving_set`, `tied_adjoint` and
`set_adjoint`. They hand tensors to an operator in `torch.ops.torch_csep`, never wait for the device
on a cold start, and return None for a kind of problem that they do not know.
"""

from importlib import import_module
from types import ModuleType

import torch
from torch import Tensor

from ..factors import Prior
from ..factors.composite import Lifted
from ..factors.slabs import GaussianSlab, MixtureSlab, NonNegativeSlab
from ..linalg.native import chosen_kernels, is_plain
from ..problem import Task

# In the order of `Family` in both backends.
FAMILIES = GaussianSlab, NonNegativeSlab, MixtureSlab
MOST_COMPONENTS = 8
# For each GPU and family of slabs that has been tried, whether the kernels agreed with torch.
TRUSTED: dict[tuple[torch.device, type], bool] = {}


def kernels_for(task: Task) -> ModuleType | None:
    """The backend for this device, if F and y are real and the slab is a built-in one."""
    slab = task.prior.prior if isinstance(task.prior, Lifted) else task.prior
    if not (type(slab) in FAMILIES and is_plain(task.F) and is_plain(task.y)):
        return None
    fields = fields_of(slab)
    if len(fields) > 1 + 3 * MOST_COMPONENTS or not all(map(is_plain, (*fields, task.noise_std))):
        return None
    chosen, device = chosen_kernels(), task.y.device
    if chosen == "off" or not TRUSTED.get((device, type(slab)), device.type == "cpu"):
        return None
    on_gpu = chosen == "triton" or device.type != "cpu"
    return import_module(".gpu.solvers" if on_gpu else ".cpu.solvers", __package__)


def fields_of(slab: Prior) -> list[Tensor]:
    """A slab's logits, and then the weight, the loc and the scale of each component."""
    if isinstance(slab, MixtureSlab):
        components = zip(slab.weights, slab.loc, slab.scale, strict=True)
        return [slab.logits, *(x for component in components for x in component)]
    assert isinstance(slab, GaussianSlab)
    return [slab.logits, slab.scale, slab.loc, slab.scale]  # a lone weight may be any positive one

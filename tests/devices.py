"""A second device, played by the CPU, on which CUDA's rule against mixing devices applies."""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

from torch_csep.ep.gradients import implicit as gradients

FAR = torch.device("cpu", 1)
# These may take tensors of two devices, and their result is on that of the first.
MIXING = {"copy_", "expand_as", "view_as", "__getitem__", "__setitem__", "__set__"}


class TwoDevices(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.far = WeakIdKeyDictionary()

    def mark(self, tree):
        self.far.update({x: True for x in tree_leaves(tree) if isinstance(x, torch.Tensor)})
        return tree

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        leaves = tree_leaves((args, kwargs))
        tensors = [x for x in leaves if isinstance(x, torch.Tensor)]
        far = [x in self.far for x in tensors]
        if getattr(func, "__self__", None) is torch.Tensor.device:
            return FAR if far[0] else torch.device("cpu")
        if name == "numpy" and far[0] and not kwargs.get("force"):
            raise RuntimeError("numpy() of a tensor on the second device")
        asked = [
            x == FAR
            for x in leaves
            if isinstance(x, torch.device) or (type(x) is str and x == "cpu")
        ]
        if name in ("to", "cpu"):
            target = asked[0] if asked else far[-1] and name == "to"
            result = func(*args, **kwargs)
            result = result.clone() if result is args[0] and target != far[0] else result
        elif name == "_has_compatible_shallow_copy_type":
            return False  # so that a module's parameters are replaced when it moves
        else:
            near = [x for x, there in zip(tensors, far, strict=True) if x.dim() and not there]
            if any(far) and near and not (name in MIXING and (far[0] or name == "copy_")):
                raise RuntimeError(f"{name} mixes two devices")
            target = asked[0] if asked else far[0] if name in MIXING else any(far)
            result = func(*args, **kwargs)
        return self.mark(result) if target else result


@contextmanager
def two_devices(monkeypatch):
    """Inside it, `.to(FAR)` moves a tensor. The mode also covers our backward pass."""
    mode, pull_back = TwoDevices(), gradients._pull_back

    def watched(task, context, result, slopes, *rest):
        assert task.y in mode.far
        with mode:
            return pull_back(task, context, result, mode.mark(slopes), *rest)

    monkeypatch.setattr(gradients, "_pull_back", watched)
    with mode:
        yield

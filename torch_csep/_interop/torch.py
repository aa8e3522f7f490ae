"""How a call behaves under torch's compilers and transforms."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils import _python_dispatch

from .. import ep

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def eager(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """As `torch.compiler.disable`, without importing the compiler, which takes a second."""
    disabled = torch._disable_dynamo(function)

    @wraps(function)
    def wrapper(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return (disabled if "torch._dynamo" in sys.modules else function)(*arguments, **keywords)

    return wrapper


def refuse_tracing() -> None:
    """A trace would record the sweeps of one input, and replay them for any other."""
    if torch.jit.is_tracing():
        raise ep.unsupported("torch.jit.trace, or Pyro's jit_compile and JitTrace_ELBO")


@contextmanager
def plain_arithmetic() -> Iterator[None]:
    """Leave autocast, and inference mode, whose tensors could not be cached for training."""
    refuse_tracing()
    if is_capturing():
        raise ep.unsupported("torch.export or make_fx")
    if any(x.key().name != "Grad" for x in torch._C._functorch.get_interpreter_stack() or ()):
        raise ep.unsupported("torch.func and vmap")
    grad = torch.is_grad_enabled()
    with (
        torch.inference_mode(False),
        torch.set_grad_enabled(grad),
        torch.autocast("cpu", enabled=False),
        torch.autocast("cuda", enabled=False),
        unseen_by_checkpoints(),
    ):
        yield


def unseen_by_checkpoints() -> AbstractContextManager[object]:
    """Hide from selective checkpointing, which would save some results of a pass for the next.

    It needs the same operations in both passes, and none in place. All is recomputed instead.
    """
    mode = _python_dispatch._get_current_dispatch_mode()
    selective = type(mode).__module__ == "torch.utils.checkpoint"
    return _python_dispatch._pop_mode_temporarily() if selective else nullcontext()


def is_autocast(x: object) -> bool:
    """Whether `x` is a tensor on a device where autocast is on."""
    return isinstance(x, Tensor) and not x.is_meta and torch.is_autocast_enabled(x.device.type)


@torch.no_grad()
def copy_into(target: Tensor, value: Tensor) -> None:
    """As `copy_`, also into a parameter of which FSDP has left this process a shard."""
    if hasattr(target, "device_mesh"):
        from torch.distributed.tensor import distribute_tensor

        value = distribute_tensor(value.to(target.device), target.device_mesh, target.placements)  # type: ignore[attr-defined]
    target.copy_(value)


def refuse_other_derivatives(tensors: Callable[[], Iterable[Tensor]]) -> None:
    """Only reverse-mode autograd reaches through the solver. Constants suit any transform."""
    if forward_ad._current_level >= 0:
        if any(forward_ad.unpack_dual(x).tangent is not None for x in tensors()):
            raise ep.unsupported("forward-mode AD")
    elif is_transforming() and any(x.requires_grad for x in tensors()):
        raise ep.unsupported("torch.func")


def is_capturing() -> bool:
    """Whether this thread records a graph. `torch.compiler.is_compiling` speaks for all threads."""
    if torch.compiler.is_dynamo_compiling():
        return True
    keys = torch._C._TorchDispatchModeKey
    return any(torch._C._get_dispatch_mode(key) is not None for key in (keys.FAKE, keys.PROXY))


def is_compiling() -> bool:
    """Whether `torch.compile` records the graph, which unlike an exported one may call our code."""
    exporting = hasattr(torch.compiler, "is_exporting") and torch.compiler.is_exporting()
    return torch.compiler.is_dynamo_compiling() and not exporting


def is_recording(x: Tensor) -> bool:
    """Whether work on this tensor is being captured in a CUDA graph, and so must never wait."""
    return x.is_cuda and torch.cuda.is_current_stream_capturing()


def is_transforming() -> bool:
    """Whether a transform of `torch.func` is active."""
    return torch._C._are_functorch_transforms_active()

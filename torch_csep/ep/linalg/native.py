"""How a kernel becomes an operator of torch's, and how tensors are handed to C++."""

import os
from collections.abc import Callable
from importlib import import_module
from typing import Any, ParamSpec

import torch
from torch import Tensor

try:
    _native: Any = import_module("..kernels.cpu._native", __package__)
except ImportError:  # installed without a compiler
    _native = None

Arguments = ParamSpec("Arguments")

LEVELS = ("off", "baseline", "avx2", "avx512")
# In the order of `Array::Kind`.
KINDS = {x: k for k, x in enumerate((torch.float32, torch.float64, torch.int64, torch.bool))}
# A thread is worth starting for so many multiplications.
THREAD_WORK = 2**23

_BEST = 0 if _native is None else 1 + _native.level()
_LIBRARY = torch.library.Library("torch_csep", "DEF")
_TYPES = {Tensor: "Tensor", list[Tensor]: "Tensor[]", bool: "bool", int: "int"}


def chosen_kernels() -> str:
    """What TORCH_CSEP_KERNELS asks for, but no instruction set that this processor lacks."""
    asked = os.environ.get("TORCH_CSEP_KERNELS", "").strip().lower() or LEVELS[-1]
    if asked == "triton":
        return asked
    if asked not in LEVELS:
        raise ValueError(
            f"TORCH_CSEP_KERNELS must be one of {', '.join(LEVELS)}, triton, but it is {asked!r}."
        )
    return LEVELS[min(_BEST, LEVELS.index(asked))]


def is_plain(x: object) -> bool:
    """Whether `x` is a real tensor whose values a kernel can read. A subclass may hide them."""
    transformed = torch._C._are_functorch_transforms_active()
    return type(x) is Tensor and x.dtype in KINDS and not transformed


def runs_in_cpp(x: Tensor) -> bool:
    """Whether the C++ kernels are on, and can read `x`."""
    return is_plain(x) and x.is_cpu and chosen_kernels() in LEVELS[1:]


def custom_op(
    function: Callable[Arguments, list[Tensor]], fake: Callable[..., list[Tensor]] | None = None
) -> Callable[Arguments, list[Tensor]]:
    """Register a pure function as `torch.ops.torch_csep.<its name>`, and call it that way.

    A dispatch mode then sees one operation with its inputs and outputs. An argument may be a named
    tuple, either of tensors or of numbers. `torch.library.custom_op` would do the same, but it
    imports torch's compiler, which adds a second to the first call. To be compiled, an operator
    needs a `fake` that returns tensors of the right shapes.
    """
    hints = {name: x for name, x in function.__annotations__.items() if name != "return"}

    def type_of(hint: Any) -> str:
        if hint in _TYPES:
            return _TYPES[hint]
        return "float[]" if set(hint.__annotations__.values()) == {float} else "Tensor?[]"

    def implementation(*arguments: Any) -> list[Tensor]:
        pairs = zip(hints.values(), arguments, strict=True)
        typed: Any = [x if hint in _TYPES else hint(*x) for hint, x in pairs]
        return function(*typed)  # type: ignore[call-arg]

    schema = ", ".join(f"{type_of(hint)} {name}" for name, hint in hints.items())
    _LIBRARY.define(f"{function.__name__}({schema}) -> Tensor[]")
    _LIBRARY.impl(function.__name__, implementation, "CompositeExplicitAutograd")
    if fake is not None:
        _LIBRARY.impl(function.__name__, fake, "Meta")
    return getattr(torch.ops.torch_csep, function.__name__).default


def call(kernel: str, single: float, work: float, arguments: dict[str, Any]) -> "memoryview[float]":
    """Run a C++ kernel that makes about `work` multiplications, in float32 if `single`.

    Each argument is a number or a matrix, under the name by which the kernel reads it. Those that
    are None are left out. Returns the numbers that the kernel reports.
    """
    views = {
        name: _view(name, x) if isinstance(x, Tensor) else x
        for name, x in arguments.items()
        if x is not None
    }
    views["threads"] = min(torch.get_num_threads(), 1 + work // THREAD_WORK)
    level = LEVELS.index(chosen_kernels()) - 1
    return memoryview(_native.run(kernel, bool(single), level, views)).cast("d")


def _view(name: str, x: Tensor) -> tuple[int, int, torch.Size, tuple[int, ...]]:
    if not (type(x) is Tensor and x.is_cpu and x.layout == torch.strided):
        raise TypeError(f"The C++ kernels cannot read {name}: it is not a plain tensor on the CPU.")
    return x.data_ptr(), KINDS[x.dtype], x.shape, x.stride()

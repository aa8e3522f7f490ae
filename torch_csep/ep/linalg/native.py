"""Which kernels run, and how tensors are handed to them."""

import os
from importlib import import_module
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

try:
    _native: Any = import_module("..compiled._native", __package__)
except ImportError:  # installed without a compiler
    _native = None

LEVELS = ("off", "baseline", "avx2", "avx512")
# In the order of `Array::Kind`.
KINDS = {x: k for k, x in enumerate((torch.float32, torch.float64, torch.int64, torch.bool))}
# A thread is worth starting for so many multiplications.
THREAD_WORK = 2**23
# Rows are padded to a multiple of this, which fills whole vectors of any kind.
PANEL = 16
# The bytes in one row of a packed panel.
LINE = 64

_BEST = 0 if _native is None else 1 + _native.level()


def _level() -> int:
    asked = os.environ.get("TORCH_CSEP_KERNELS", "").strip().lower() or LEVELS[-1]
    if asked not in LEVELS:
        raise ValueError(
            f"TORCH_CSEP_KERNELS must be one of {', '.join(LEVELS)}, but it is {asked!r}."
        )
    return min(_BEST, LEVELS.index(asked))


def kernels() -> str:
    """The compiled code in use on CPUs: "avx512", "avx2", "baseline" or "off".

    It is the best that the processor has, or "off" after an install without a compiler. The
    environment variable `TORCH_CSEP_KERNELS` names a lower one, and is read on each call.

    Examples:
        >>> csep.kernels() in ("avx512", "avx2", "baseline", "off")
        True
    """
    return LEVELS[_level()]


def is_readable(x: object) -> bool:
    """Whether the kernels are on, and `x` is a plain real tensor in this process's memory."""
    # A mode such as make_fx's would not see what the kernels do.
    watched = torch._C._are_functorch_transforms_active() or torch._C._len_torch_dispatch_stack()
    return not watched and has_address(x) and _level() > 0


def has_address(x: Any) -> bool:
    """Whether the values of `x` lie at `data_ptr`. A subclass may keep them anywhere."""
    plain = type(x) is Tensor and x.is_cpu and x.layout == torch.strided and x.dtype in KINDS
    return plain and not (x.is_neg() or x._is_zerotensor() or torch._is_functional_tensor(x))


def views_of(arguments: dict[str, Any]) -> dict[str, Any]:
    """Numbers as they are, and matrices by their address. They must outlive the call."""
    views = dict(arguments)
    for name, x in arguments.items():
        if not isinstance(x, Tensor):
            continue
        if not has_address(x):
            raise TypeError(
                f"The kernels cannot read {name}, which is a {type(x).__name__} on {x.device}. "
                "Pass plain tensors, or set TORCH_CSEP_KERNELS=off."
            )
        views[name] = x.data_ptr(), KINDS[x.dtype], x.shape, x.stride()
    return views


def call(
    kernel: str, dtype: torch.dtype, work: float, views: dict[str, Any]
) -> "memoryview[float]":
    """Run a kernel in this precision. It makes about `work` multiplications."""
    views["threads"] = min(torch.get_num_threads(), 1 + work // THREAD_WORK)
    return memoryview(_native.run(kernel, dtype == torch.float32, _level() - 1, views)).cast("d")


def padded(x: Tensor) -> Tensor:
    """With rows of a whole number of vectors."""
    more = -x.shape[-1] % PANEL
    return pad(x, (0, more)) if more else x


def pack(
    matrices: Tensor, dtype: torch.dtype, profile: Tensor | float = 1.0, transposed: bool = False
) -> Tensor:
    """(G, M, N) matrices times sqrt(profile), each as a row of panels."""
    count, m, n = matrices.shape
    depth, width = (n, m) if transposed else (m, n)
    packed = matrices.new_empty(count, depth * (width + -width % PANEL), dtype=dtype)
    given = {"from": matrices.double().contiguous().view(count, -1), "profile": profile}
    sizes = {"matrices": count, "m": m, "n": n, "transposed": transposed}
    call("pack", dtype, 0, views_of({"to": packed} | given | sizes))
    return packed

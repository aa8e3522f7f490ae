"""Run a pure function of a batch through torch's compiler, once for all batch sizes."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..linalg.batch import map_tensors

Result = TypeVar("Result")

_COMPILED: dict[Callable[..., Any], Callable[..., Any]] = {}


def fused(function: Callable[..., Result], count: int, *arguments: Any) -> Result:
    """`function(*arguments)`, for trees of `count` signals."""
    if count == 1:  # the compiler would treat this size as a case of its own
        return function(*arguments)
    if function not in _COMPILED:
        _COMPILED[function] = torch.compile(function)

    def of_any_batch(x: Any) -> Any:
        if isinstance(x, Tensor) and x.shape[:1] == (count,):
            x = x.contiguous().detach()
            torch._dynamo.maybe_mark_dynamic(x, 0)
        return x

    try:
        return _COMPILED[function](*map_tensors(of_any_batch, arguments))
    except torch._dynamo.exc.BackendCompilerFailed as error:
        cause = str(error).strip().splitlines()[0]
        warnings.warn(f"The sweeps run eagerly, as torch cannot compile: {cause}", stacklevel=2)
        _COMPILED[function] = function
        return function(*arguments)

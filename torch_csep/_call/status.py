"""The tensor of statuses, which prints their names."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ep import Status


class _Statuses(Tensor):
    """Indexing keeps the names. Any other operation, a copy and a pickle give a plain tensor."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        names = {status.value: status.name for status in Status}
        return np.array2string(
            np.array(self.tolist(), dtype=int),
            separator=", ",
            formatter={"int": lambda code: names.get(int(code), str(code))},
        )

    def __format__(self, spec: str) -> str:
        return format(self.as_subclass(Tensor), spec) if spec else repr(self)

    def __getitem__(self, index: Any) -> Tensor:
        return named(super().__getitem__(index))

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)


def named(codes: Tensor) -> Tensor:
    """The same integers, printed as members of `Status`."""
    if torch._C._are_functorch_transforms_active() or torch._C._len_torch_dispatch_stack():
        return codes
    return codes.as_subclass(_Statuses) if type(codes) is Tensor else codes

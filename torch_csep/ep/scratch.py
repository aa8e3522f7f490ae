"""Work arrays that are reused from one sweep to the next."""

import math

import torch
from torch import Tensor


class Scratch:
    """Named buffers for `out=`. Fresh megabytes cost more in page faults than in arithmetic."""

    def __init__(self) -> None:
        self._buffers: dict[tuple[str, torch.dtype], Tensor] = {}

    def __call__(
        self, name: str, like: Tensor, *shape: int, dtype: torch.dtype | None = None
    ) -> Tensor | None:
        """A buffer that is valid until `name` is asked for again, or None under autograd."""
        if torch.is_grad_enabled():
            return None
        key, size = (name, dtype or like.dtype), math.prod(shape)
        if key not in self._buffers or len(self._buffers[key]) < size:
            with torch.inference_mode(False):  # so that either mode may write to it
                self._buffers[key] = like.new_empty(size, dtype=key[1])
        return self._buffers[key][:size].view(shape)

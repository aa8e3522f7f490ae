"""The checked inputs of one call, flattened to a batch, and their division into blocks."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .batch import chunks, everyone, take
from .matrix_free import LinearMap
from .priors import Prior

# Elements in one (signals, N) array of a block. A sweep holds a few dozen such arrays.
BLOCK_ELEMENTS = 2**18
# Elements in the matrices of a block, when its signals do not share one.
BLOCK_MATRIX_ELEMENTS = 2**22


@dataclass(frozen=True)
class Task:
    """y = F w + noise for B signals, in double precision."""

    F: Tensor | LinearMap  # (G, M, N)
    owner: Tensor  # (B,) the matrix of each signal
    y: Tensor  # (B, M)
    noise_std: Tensor  # (B or 1, M or 1)
    prior: Prior
    power: Tensor  # (B or 1, N or 1) squared norms of the columns, or their mean for an operator
    rounding: float  # the relative precision that the data came in

    @property
    def size(self) -> tuple[int, int]:
        """M and N."""
        return self.F.shape[-2], self.F.shape[-1]

    @property
    def noiseless(self) -> Tensor:
        """(B,) the signals whose measurements are all exact."""
        return (self.noise_std == 0).all(-1).expand(len(self.y))

    def part(self, rows: Tensor) -> "Task":
        """These signals, with only the matrices that they use."""
        y, noise_std, prior, power = take((self.y, self.noise_std, self.prior, self.power), rows)
        used, owner = self.owner[rows].unique(return_inverse=True)
        F = take(self.F, used) if isinstance(self.F, Tensor) else self.F
        return Task(F, owner, y, noise_std, prior, power, self.rounding)

    def in_matrix_order(self) -> Tensor:
        """All signals, those of one matrix next to each other."""
        return everyone(self.y) if len(self.y) < 2 else self.owner.argsort(stable=True)

    def blocks(self, wanted: Tensor | None = None) -> Iterator[Tensor]:
        """Sets of signals that bound the work memory. Each is all noisy or all noiseless."""
        m, n = self.size
        each = max(m, n)
        if isinstance(self.F, Tensor) and len(self.y):
            own_weights = min(self.noise_std.shape) > 1
            matrices = len(self.y) if own_weights else len(self.F)
            share = m * n * matrices // len(self.y) if matrices > 1 else 0
            each = max(each, share * BLOCK_ELEMENTS // BLOCK_MATRIX_ELEMENTS)
        order = self.in_matrix_order()
        wanted = torch.ones_like(self.noiseless) if wanted is None else wanted
        for kind in (self.noiseless, ~self.noiseless):
            yield from chunks(order[(kind & wanted)[order]], each, BLOCK_ELEMENTS)

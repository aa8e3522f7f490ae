"""Select, cast and update the signals of a batch, held in nested frozen dataclasses."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

Tree = TypeVar("Tree")

# Elements in one per-signal work array. Larger chunks fall out of the processor's cache.
CHUNK_ELEMENTS = 2**20


@dataclass(frozen=True)
class Stack:
    """G matrices that serve B signals, without a copy for each signal."""

    data: Tensor  # (G, rows, columns)
    owner: Tensor  # (B,) the matrix of each signal
    seat: Tensor  # (B,) its place among the signals of that matrix

    @staticmethod
    def of(data: Tensor, sorted_owner: Tensor) -> "Stack":
        """Seat the signals, which come in the order of their matrices."""
        position = torch.arange(len(sorted_owner), device=data.device)
        return Stack(data, sorted_owner, position - torch.searchsorted(sorted_owner, sorted_owner))

    def times(self, x: Tensor) -> Tensor:
        """Each signal's matrix times its vectors: (B, ..., columns) to (B, ..., rows)."""
        return self._product(x, self.data.mT)

    def adjoint_times(self, x: Tensor) -> Tensor:
        """The conjugate transpose: (B, ..., rows) to (B, ..., columns)."""
        return self._product(x.conj(), self.data).conj()

    def _product(self, x: Tensor, right: Tensor) -> Tensor:
        if right.shape[0] == 1:
            return x @ right[0]
        grid = x.new_zeros(len(right), int(self.seat.max()) + 1, *x.shape[1:])
        grid[self.owner, self.seat] = x
        product = grid.flatten(1, -2) @ right
        return product.view(*grid.shape[:-1], -1)[self.owner, self.seat]

    def spread(self, per_matrix: Tensor) -> Tensor:
        """Turn one value for each matrix into one for each signal, unless all share it."""
        return per_matrix if len(per_matrix) == 1 else per_matrix[self.owner]

    def gather(self, per_signal: Tensor) -> Tensor:
        """The inverse of `spread`. An idle matrix gets the first signal's value."""
        if len(per_signal) == 1:
            return per_signal
        first = self.owner.new_zeros(len(self.data)).index_copy(0, self.owner, everyone(self.owner))
        return per_signal[first]

    def holding(self, data: Tensor) -> "Stack":
        """Other matrices for the same signals."""
        return replace(self, data=data)

    def take(self, rows: Tensor) -> "Stack":
        """Keep these signals, and shed the idle matrices once they are the majority."""
        data, owner = self.data, self.owner[rows]
        if len(data) > 1:
            used, renumbered = owner.unique(return_inverse=True)
            if 2 * len(used) <= len(data):
                data, owner = data[used], renumbered
        return Stack(data, owner, self.seat[rows])


def map_tensors(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to each Tensor or Stack in `tree`, and to its partners in `others`."""
    if isinstance(tree, (Tensor, Stack)):
        return function(tree, *others)
    if isinstance(tree, tuple):
        parts = zip(tree, *others, strict=True)
        return tuple(map_tensors(function, *part) for part in parts)  # type: ignore[return-value]
    if not hasattr(tree, "__dataclass_fields__"):
        return tree
    mapped = object.__new__(type(tree))
    for name, value in vars(tree).items():
        vars(mapped)[name] = map_tensors(function, value, *[vars(x)[name] for x in others])
    return mapped


def tensors(tree: object) -> list[Tensor]:
    """The tensors in `tree`, in the order that `map_tensors` visits them."""
    found: list[Tensor] = []
    map_tensors(found.append, tree)
    return found


def take(tree: Tree, rows: Tensor) -> Tree:
    """The signals with these indices. Neither shared values nor a whole batch are copied."""
    leading = _leading(rows)

    def select(x: Tensor | Stack) -> Tensor | Stack:
        if isinstance(x, Stack):
            return x if len(x.owner) == leading else x.take(rows)
        return x if x.shape[0] in (1, leading) else x.index_select(0, rows)

    return map_tensors(select, tree)


def put(tree: Tree, rows: Tensor, part: Tree) -> None:
    """Overwrite these signals of `tree` in place."""
    leading = _leading(rows)

    def write(whole: Tensor, x: Tensor) -> None:
        if len(whole) == leading:
            whole.copy_(x)
        elif len(rows):
            whole.index_copy_(0, rows, x.to(whole.dtype).expand(len(rows), *whole.shape[1:]))

    map_tensors(write, tree, part)


def _leading(rows: Tensor) -> int | None:
    """B if these are the first B signals in order."""
    return len(rows) if rows.equal(everyone(rows)) else None


def unshare(tree: Tree, signals: int) -> Tree:
    """A view in which each signal has its own row of every tensor."""
    return map_tensors(lambda x: x.expand(signals, *x.shape[1:]), tree)


def cast(tree: Tree, precision: torch.dtype) -> Tree:
    """Convert to float32 or float64. Complex tensors stay complex, and indices stay indices."""

    def convert(x: Tensor | Stack) -> Tensor | Stack:
        if isinstance(x, Stack):
            return x.holding(cast(x.data, precision))
        if x.is_complex():
            return x.to(precision.to_complex())
        return x.to(precision) if x.is_floating_point() else x

    return map_tensors(convert, tree)


def concatenate(parts: list[Tree]) -> Tree:
    """Join batches end to end."""
    return parts[0] if len(parts) == 1 else map_tensors(lambda *x: torch.cat(x), *parts)


def indices(mask: Tensor) -> Tensor:
    """The signals for which a (B,) or (B, 1) mask is true."""
    return mask.flatten().nonzero()[:, 0]


def everyone(x: Tensor) -> Tensor:
    """The index of every signal in `x`."""
    return torch.arange(len(x), device=x.device)


def chunks(rows: Tensor, elements_each: int, limit: int = CHUNK_ELEMENTS) -> Iterator[Tensor]:
    """Split `rows` evenly, so that a work array of `elements_each` a signal stays in `limit`."""
    if len(rows):
        size = max(1, limit // max(1, elements_each))
        yield from rows.tensor_split(-(-len(rows) // size))

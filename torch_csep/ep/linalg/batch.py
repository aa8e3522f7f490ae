"""Select, cast and update the signals of a batch.

A *tree* is a nest of tuples and dataclasses. Each tensor in it has a leading dimension of B
signals, or of 1, which broadcasts as usual. A set of `signals` is a tensor of increasing indices.
Only `overwrite` writes to its arguments, so results may share memory with them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Tree = TypeVar("Tree")

# Elements in one per-signal work array. Larger chunks fall out of the processor's cache.
CHUNK_ELEMENTS = 2**20
# A chunk's arrays take under half this many bytes for each element of one work array.
BYTES_PER_ELEMENT = 512


@dataclass(frozen=True)
class Stack:
    """G matrices that serve B signals, without a copy for each signal."""

    data: Tensor  # (G, rows, columns)
    owner: Tensor  # (B,) the matrix of each signal
    slot: Tensor  # (B,) its place among the signals of that matrix
    slots: int  # no matrix has more

    @staticmethod
    def of(data: Tensor, owner: Tensor) -> "Stack":
        """Give each signal a slot at its matrix."""
        if len(data) == 1:  # one matrix needs no slots
            return Stack(data, owner, owner, len(owner))
        ordered, order = owner.sort(stable=True)
        slot = everyone(owner) - torch.searchsorted(ordered, ordered)
        return Stack(data, owner, slot[order.argsort()], int(slot.max()) + 1 if len(slot) else 0)

    def times(self, x: Tensor) -> Tensor:
        """Each signal's matrix times its vectors: (B, ..., columns) to (B, ..., rows)."""
        return self._product(x, self.data.mT)

    def adjoint_times(self, x: Tensor) -> Tensor:
        """The conjugate transpose: (B, ..., rows) to (B, ..., columns)."""
        return self._product(x.conj(), self.data).conj()

    def _product(self, x: Tensor, right: Tensor) -> Tensor:
        if right.shape[0] == 1:
            return x @ right[0]
        grid = x.new_zeros(len(right), self.slots, *x.shape[1:])
        grid[self.owner, self.slot] = x
        product = grid.flatten(1, -2) @ right
        return product.view(*grid.shape[:-1], right.shape[-1])[self.owner, self.slot]

    def rows(self, index: Tensor) -> Tensor:
        """(B, K, columns) these (B, K) rows of each signal's matrix."""
        flat = torch.add(index, self.owner[:, None], alpha=self.data.shape[1]).flatten()
        return self.data.flatten(0, 1).index_select(0, flat).view(*index.shape, -1)

    def per_signal(self, per_matrix: Tensor) -> Tensor:
        """Turn one value for each matrix into one for each signal, unless all share it."""
        return per_matrix if len(per_matrix) == 1 else per_matrix[self.owner]

    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        """(G, rows, columns) outer products of two vectors, summed over a matrix's signals."""
        if len(self.data) == 1:
            return (left.mT @ right)[None]
        return torch.zeros_like(self.data).index_add_(
            0, self.owner, left[..., None] * right[:, None]
        )

    def holding(self, data: Tensor) -> "Stack":
        """Other matrices for the same signals."""
        return replace(self, data=data)

    def take(self, signals: Tensor) -> "Stack":
        """Keep these signals, and shed the idle matrices once they are the majority."""
        data, owner = self.data, self.owner[signals]
        if len(data) > 1:
            used, renumbered = owner.unique(return_inverse=True)
            if 2 * len(used) <= len(data):
                data, owner = data[used], renumbered
        return Stack(data, owner, self.slot[signals], self.slots)


def map_tensors(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to each Tensor or Stack in `tree`, and to its partners in `others`."""
    if isinstance(tree, (Tensor, Stack)):
        return function(tree, *others)
    if isinstance(tree, tuple):
        parts = zip(tree, *others, strict=True)
        return tuple.__new__(type(tree), [map_tensors(function, *part) for part in parts])
    if not hasattr(tree, "__dataclass_fields__"):
        return tree
    if getattr(tree, "__slots__", ()):
        parts = zip(*(fields_of(x).values() for x in (tree, *others)), strict=True)
        return _rebuilt(tree, [map_tensors(function, *part) for part in parts])
    mapped = object.__new__(type(tree))
    fields = mapped.__dict__
    for name, value in tree.__dict__.items():
        if others:
            fields[name] = map_tensors(function, value, *[x.__dict__[name] for x in others])
        else:  # the most frequent call of all
            fields[name] = (
                function(value) if type(value) is Tensor else map_tensors(function, value)
            )
    return mapped


def named_tensors(tree: object, name: str = "") -> dict[str, Tensor]:
    """The tensors in `tree` by their paths, such as "prior.scale.0"."""
    if isinstance(tree, Tensor):
        return {name: tree}
    found: dict[str, Tensor] = {}
    for path, child in _children(tree, name).items():
        if isinstance(child, Tensor):
            found[path] = child
        elif child is not None:
            found.update(named_tensors(child, path))
    return found


def with_tensors(tree: Any, tensors: dict[str, Any], name: str = "") -> Any:
    """A copy of `tree` with these tensors in place of those of the same names."""
    if isinstance(tree, Tensor):
        return tensors.get(name, tree)
    children = [with_tensors(x, tensors, path) for path, x in _children(tree, name).items()]
    if not children:
        return tensors.get(name, tree)
    if isinstance(tree, tuple):
        return tuple(children)
    return _rebuilt(tree, children)


def fields_of(tree: Any) -> dict[str, Any]:
    """The attributes of a dataclass, with or without slots."""
    if not getattr(tree, "__slots__", ()):
        return vars(tree)
    return {name: getattr(tree, name) for name in tree.__dataclass_fields__ if hasattr(tree, name)}


def modules_of(tree: object) -> dict[str, nn.Module]:
    """The modules in `tree` by their paths. Their tensors belong to no signal."""
    found: dict[str, nn.Module] = {}
    for path, child in _children(tree, "").items():
        if isinstance(child, nn.Module):
            found[path] = child
        elif not isinstance(child, Tensor):
            found.update({f"{path}.{name}": x for name, x in modules_of(child).items()})
    return found


def _rebuilt(tree: Any, values: list[Any]) -> Any:
    changed = object.__new__(type(tree))
    for name, value in zip(fields_of(tree), values, strict=True):
        object.__setattr__(changed, name, value)
    return changed


def _children(tree: object, name: str) -> dict[str, object]:
    fields = fields_of(tree) if hasattr(tree, "__dataclass_fields__") else {}
    items = enumerate(tree) if isinstance(tree, tuple) else fields.items()
    return {f"{name}.{key}" if name else str(key): child for key, child in items}


def take(tree: Tree, signals: Tensor) -> Tree:
    """These signals of `tree`."""
    count = len(signals)

    def select(x: Tensor | Stack) -> Tensor | Stack:
        if isinstance(x, Stack):
            return x if x.owner.shape[0] == count else x.take(signals)
        return x if x.shape[0] in (1, count) else x.index_select(0, signals)

    return map_tensors(select, tree)


def put(tree: Tree, signals: Tensor, part: Tree) -> Tree:
    """`tree` with these signals replaced. Its tensors must have a row for every signal."""
    count = len(signals)

    def merge(whole: Tensor, x: Tensor) -> Tensor:
        event = [max(a, b) for a, b in zip(whole.shape[1:], x.shape[1:], strict=True)]
        if x.dtype != whole.dtype or x.shape != (count, *event):
            x = x.to(whole.dtype).expand(count, *event)
        return x if whole.shape[0] == count else whole.expand(-1, *event).index_copy(0, signals, x)

    return map_tensors(merge, tree, part) if count else tree


def overwrite(tree: Tree, signals: Tensor, part: Tree) -> Tree:
    """As `put`, but in place. Only a tensor that is too narrow for `part` is replaced."""

    def merge(whole: Tensor, x: Tensor) -> Tensor:
        if x is whole:
            return whole
        if whole.shape[-1] < x.shape[-1]:
            whole = whole.repeat(1, x.shape[-1])
        return whole.index_copy_(0, signals, x.to(whole.dtype).expand(len(signals), whole.shape[1]))

    return map_tensors(merge, tree, part)


def choose(mask: Tensor, chosen: Tree, other: Tree) -> Tree:
    """The signals of `chosen` where the (B, 1) mask is true, and else those of `other`."""
    return map_tensors(lambda x, y: x.where(mask, y), chosen, other)


def assemble(parts: list[tuple[Tensor, Tree]]) -> Tree:
    """One batch from disjoint sets of signals and their trees, in the order of those signals."""
    counts = [len(signals) for signals, _ in parts]
    if len(parts) == 1:
        return unshare(parts[0][1], counts[0])

    places = torch.cat([signals for signals, _ in parts]).argsort().argsort().split(counts)

    def join(*pieces: Tensor) -> Tensor:
        event = [max(sizes) for sizes in zip(*(x.shape[1:] for x in pieces), strict=True)]
        whole = pieces[0].new_empty(sum(counts), *event)
        for x, place in zip(pieces, places, strict=True):
            whole.index_copy_(0, place, x.to(whole.dtype).expand(len(place), *event))
        return whole

    return map_tensors(join, *(tree for _, tree in parts))


def unshare(tree: Tree, count: int) -> Tree:
    """A view in which each signal has its own row of every tensor."""
    return map_tensors(lambda x: x if x.shape[0] == count else x.expand(count, *x.shape[1:]), tree)


def cast(tree: Tree, precision: torch.dtype) -> Tree:
    """Convert to float32 or float64. Complex tensors stay complex, and indices stay indices."""

    def convert(x: Tensor | Stack) -> Tensor | Stack:
        if isinstance(x, Stack):
            return x.holding(cast(x.data, precision))
        if x.dtype == precision:
            return x
        if x.is_complex():
            return x.to(precision.to_complex())
        return x.to(precision) if x.is_floating_point() else x

    return map_tensors(convert, tree)


def detached(tree: Tree) -> Tree:
    """Without a graph. A tensor that has none stays the same object, by which caches know it."""
    return map_tensors(lambda x: x.detach() if x.requires_grad else x, tree)


def concatenate(parts: list[Tree]) -> Tree:
    """Join batches end to end."""
    return parts[0] if len(parts) == 1 else map_tensors(lambda *x: torch.cat(x), *parts)


def indices(mask: Tensor) -> Tensor:
    """The signals for which a (B,) or (B, 1) mask is true."""
    return mask.flatten().nonzero()[:, 0]


def integers_in(x: Tensor) -> list[int]:
    """The entries of a vector, for which a device waits once. A subclass has no `tolist`."""
    return x.tolist() if type(x) is Tensor else [int(entry) for entry in x.cpu()]


def slots_of(chosen: Tensor, spare: int = 0) -> tuple[Tensor, Tensor]:
    """The true columns of a (B, N) mask in K slots: their indices, and which slots are used."""
    size = min(chosen.shape[-1], max(1, int(chosen.sum(-1).max()) + spare))
    used, index = chosen.to(torch.uint8).topk(size)
    return index, used.bool()


def best_columns(score: Tensor, least: float, room: Tensor) -> Tensor:
    """(B, N) true where the score is above `least`. Of too many for the `room`, the best."""
    above = score > least
    values, index = score.topk(int(above.sum(-1).max()))
    return above.scatter(1, index, (values > least) & (everyone(index.mT) < room))


def everyone(x: Tensor) -> Tensor:
    """The index of every signal in `x`."""
    return torch.arange(len(x), device=x.device)


def chunks(order: Tensor, elements_each: int, run: int = 1) -> Iterator[Tensor]:
    """Sets of signals that are neighbours in `order`, and fill a work array of a bounded size.

    No `run` of so many signals is cut.
    """
    if count := order.shape[0] // run:
        size = max(1, chunk_elements(order.device) // max(1, elements_each * run))
        for part in order.reshape(count, run).tensor_split(-(-count // size)):
            yield part.flatten().sort().values


def chunks_by_size(sizes: Tensor, elements_each: int) -> Iterator[Tensor]:
    """As `chunks`, for signals that have (B, 1) `sizes` of rows and are padded to the largest.

    Similar sizes go together, so that little work is spent on the padding.
    """
    sizes, order = sizes.flatten().sort(stable=True)
    room = chunk_elements(order.device) // elements_each
    first = 0
    for last, size in enumerate(integers_in(sizes)):
        if last > first and (last - first + 1) * size > room:
            yield order[first:last].sort().values
            first = last
    if len(order):
        yield order[first:].sort().values


def over_runs(reduce: Callable[..., Tensor], x: Tensor, run: int) -> Tensor:
    """Give each of so many neighbouring signals their common value, such as by `torch.amax`."""
    if run == 1 or len(x) == 1:
        return x
    return reduce(x.unflatten(0, (-1, run)), 1).repeat_interleave(run, 0)


def chunk_elements(device: torch.device) -> int:
    """The size of a work array: what suits a processor's cache, or what a GPU has room for."""
    if device.type != "cuda":
        return CHUNK_ELEMENTS
    # Free memory would suit better, but then a seed would not repeat.
    total = torch.cuda.get_device_properties(device).total_memory
    return max(CHUNK_ELEMENTS, total // (4 * BYTES_PER_ELEMENT))

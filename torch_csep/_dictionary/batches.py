"""An endless stream of batches, from a tensor or from any iterable of them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import count
from typing import Any

import torch
from torch import Tensor

from .._input.checks import ArrayLike, as_mask, as_tensor, require

Mask = ArrayLike | Callable[[Tensor], ArrayLike] | None
# (B, M) signals, zero where they are missing, and where they are not.
Batch = tuple[Tensor, Tensor | None]


def is_array(y: Any) -> bool:
    """Whether y is the signals themselves, and not an iterable of batches."""
    if isinstance(y, (list, tuple)):
        return bool(y) and not isinstance(y[0], (tuple, Mapping)) and _depth(y[0]) < 2
    return hasattr(y, "shape") or not isinstance(y, Iterable)


def _depth(x: Any) -> int:
    return 1 + _depth(x[0]) if isinstance(x, (list, tuple)) and x else getattr(x, "ndim", 0)


def _rows(y: ArrayLike) -> Tensor:
    y = as_tensor("y", y).detach()
    if y.dim() < 2 or not y.shape[-1] or y.is_complex():
        raise ValueError(
            f"y must be real, with a signal in each row, but it is {y.dtype} of shape "
            f"{tuple(y.shape)}. Put the real and imaginary parts of complex data side by side."
        )
    return y


def _cleaned(y: Tensor, mask: Mask) -> Batch:
    """Without the rows of zeros, which would pass for proof that there is no noise."""
    y = y if y.dtype == torch.float64 else y.float()
    if mask is not None:
        mask = (
            as_mask(mask(y) if callable(mask) else mask, y.shape[-1]).to(y.device).expand(y.shape)
        )
        y = y.where(mask, 0.0)
    require("y", y, y.isfinite(), "finite, or left out by mask=")
    used = y.any(-1)
    return y[used], None if mask is None else mask[used]


def stream(y: Any, mask: Mask, size: int, seed: int, first: int) -> Iterator[Batch]:
    """Batches of up to `size` rows. Those of a tensor depend only on the seed and their number."""
    if not is_array(y):
        if not (mask is None or callable(mask)):
            raise ValueError(
                "For an iterable y, mask must be a function of a batch, such as torch.isfinite."
            )
        return _regrouped(_passes(y, mask, size), size)
    y = _rows(y)
    if mask is not None and not callable(mask):
        mask = as_mask(mask, y.shape[-1])
        if mask.dim() > 1 and mask.shape != y.shape:
            raise ValueError(f"mask is {tuple(mask.shape)}, but y is {tuple(y.shape)}.")
        mask = mask.to(y.device).expand(y.shape).flatten(0, -2)
    return _sampled(y.flatten(0, -2), mask, size, seed, first)


def usable_rows(y: Tensor, mask: Mask) -> Tensor:
    """The indices of the rows that are not all zero. It checks every row."""
    found = [y.new_empty(0, dtype=torch.long)]
    for index in torch.arange(len(y), device=y.device).split(4096):
        part = y[index]
        if mask is not None:
            part = part.where(as_mask(mask(part), y.shape[1]) if callable(mask) else mask[index], 0)
        if not (finite := part.isfinite().all(-1)).all():
            raise ValueError(
                f"y must be finite, or left out by mask=, but row {int(index[~finite][0])} is not."
            )
        found.append(index[part.any(-1)])
    return torch.cat(found)


def _sampled(y: Tensor, mask: Mask, size: int, seed: int, first: int) -> Iterator[Batch]:
    rows = usable_rows(y, mask)
    generator = torch.Generator()
    for number in count(first) if len(rows) else ():
        generator.manual_seed((seed * 1_000_003 + number) % 2**63)
        if len(rows) > 16 * size:
            lots = torch.randint(len(rows), (size,), generator=generator, device="cpu")
        else:
            lots = torch.randperm(len(rows), generator=generator, device="cpu")[:size]
        index = rows[lots.to(rows.device)]
        yield _cleaned(y[index], mask if mask is None or callable(mask) else mask[index])


def _passes(batches: Iterable[Any], mask: Mask, size: int) -> Iterator[Batch]:
    """Pass after pass, until one is empty. Of a tuple, the first entry counts."""
    width, empty = None, False
    while not empty:
        empty = True
        for batch in batches:
            if isinstance(batch, Mapping):
                raise TypeError(
                    f"The batches of y are dicts, with the keys {list(batch)}. Pass batches of the "
                    "signals alone, for example from a DataLoader whose collate_fn picks them."
                )
            labelled = isinstance(batch, (tuple, list)) and batch and _depth(batch[0]) > 1
            y, seen = _cleaned(_rows(batch[0] if labelled else batch), mask)
            if (width := width or y.shape[1]) != y.shape[1]:
                raise ValueError(
                    f"The batches of y have rows of {width} and of {y.shape[1]} entries. "
                    "Give all rows one length."
                )
            for start in range(0, len(y), size):
                empty = False
                yield y[start : start + size], None if seen is None else seen[start : start + size]


def _regrouped(batches: Iterator[Batch], size: int) -> Iterator[Batch]:
    held: list[Batch] = []
    for batch in batches:
        held.append(batch)
        if 2 * sum(len(y) for y, _ in held) >= size:
            yield joined(held)
            held = []
    if held:
        yield joined(held)


def joined(batches: list[Batch]) -> Batch:
    """End to end."""
    masks = [mask for _, mask in batches if mask is not None]
    return torch.cat([y for y, _ in batches]), torch.cat(masks) if masks else None

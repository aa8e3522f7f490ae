"""Conversions and checks of user input, with errors that name the cause and the fix."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

# A tensor, a NumPy array, a number or nested lists of numbers.
ArrayLike = Any

# What each parameter must be. A test suits numbers and tensors, and fails first at the extremes.
Rule = tuple[str, Callable[[Any], Any]]
FINITE: Rule = "finite", lambda x: abs(x) < math.inf
RULES: dict[str, tuple[Rule, ...]] = {
    "logits": (("a number", lambda x: x == x),),
    "noise_std": (("zero or positive", lambda x: x >= 0),),
    "rho": (FINITE, ("between 0 and 1", lambda x: (x >= 0) & (x <= 1))),
    "scale": (
        FINITE,
        ("positive (for a coordinate that is always zero, set rho=0)", lambda x: x > 0),
    ),
    "weights": (FINITE, ("positive", lambda x: x > 0)),
}


class OutOfRange(ValueError):
    """A parameter that is being trained or sampled has left the values that it may take."""


def as_tensor(name: str, value: ArrayLike) -> Tensor:
    """Tensors pass as they are. All else is copied to the CPU, Python floats as float64."""
    if isinstance(value, Tensor):
        return value if value.layout == torch.strided else value.to_dense()
    if isinstance(value, (list, tuple)) and value and all(isinstance(x, Tensor) for x in value):
        return torch.stack(list(value))
    if np.ma.is_masked(value):
        fix = (
            "Pass y.data with mask=~y.mask."
            if name == "y"
            else "Fill them in, or remove those rows."
        )
        raise ValueError(f"{name} has masked entries. {fix}")
    try:
        if hasattr(value, "toarray"):  # a sparse matrix of SciPy
            value = value.toarray()
        elif hasattr(value, "iloc") and np.asarray(value).dtype == object:  # mixed pandas columns
            value = value.to_numpy(float, na_value=np.nan)
        array = np.array(value, order="C")
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a tensor, an array or a rectangular list of numbers, "
            f"but it is a {type(value).__name__} that does not convert to one."
        ) from error


def moved(value: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A copy on this device. A plain number is filled in there, since sending it would wait."""
    if value.is_cpu and device.type != "cpu" and value.numel() == 1 and not value.requires_grad:
        return torch.full(value.shape, value.item(), device=device, dtype=dtype)
    return value.to(device, dtype, copy=True)


def as_labels(name: str, value: ArrayLike | None, n: int) -> Tensor | None:
    """(N,) labels, renumbered 0, 1, ... in their own order."""
    if value is None:
        return None
    if not isinstance(value, Tensor) and (names := np.asarray(value)).dtype.kind in "OSU":
        value = np.unique(names.astype(str), return_inverse=True)[1].reshape(names.shape)
    labels = as_tensor(name, value)
    if labels.shape != (n,) or labels.is_floating_point() or labels.is_complex():
        raise ValueError(
            f"{name} must hold one integer for each of the {n} coordinates, or one string, "
            f"but it has shape {tuple(labels.shape)} and dtype {labels.dtype}."
        )
    return labels.unique(return_inverse=True)[1]


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """As `torch.broadcast_shapes`, which is thirty times slower. It raises a ValueError."""
    if len(distinct := set(shapes) - {()}) < 2:
        return torch.Size(distinct.pop() if distinct else ())
    return torch.Size(np.broadcast_shapes(*(tuple(map(int, shape)) for shape in shapes)))


def broadcasts_to(shape: torch.Size, target: torch.Size) -> bool:
    """Whether a tensor of `shape` can be expanded to `target`."""
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(a in (1, b) for a, b in pairs)


def require(
    name: str, value: Tensor, holds: Tensor, rule: str, error: type[ValueError] = ValueError
) -> None:
    """Raise an error that names the first entry of `value` for which `holds` is false."""
    if not (holds.is_meta or holds.all()):
        index = tuple((~holds).nonzero()[0].tolist())
        where = f"{name}[{', '.join(map(str, index))}]" if index else name
        raise error(f"{name} must be {rule}, but {where} is {value[index].item():g}.")


def is_finite(*values: Tensor) -> bool:
    """A quick test, which a sum that overflows also fails. A GPU is waited for once."""
    first, *rest = (x.detach().sum() for x in values)
    return first.is_meta or math.isfinite(abs(sum(rest, first).item()))


def require_finite(name: str, value: Tensor) -> None:
    """Refuse NaN and infinity."""
    if not is_finite(value):
        require(name, value, value.isfinite(), "finite")


def as_mask(value: ArrayLike, m: int) -> Tensor:
    """(..., M) booleans that are true where y was measured."""
    mask = as_tensor("mask", value)
    if mask.dtype != torch.bool:
        require("mask", mask, (mask == 0) | (mask == 1), "true or false")
    if mask.shape[-1:] != (m,):
        raise ValueError(
            f"mask must be (..., {m}), true where y was measured, but it is {tuple(mask.shape)}."
        )
    return mask.detach() != 0


def check_parameter(name: str, value: Tensor) -> None:
    """Check a parameter of a prior or of the noise by its name."""
    if value.is_complex() and name != "loc":
        raise TypeError(f"{name} must be real, but it is complex.")
    if value.is_complex() or value.is_meta or not value.numel():
        return require_finite(name, value)
    plain = value.detach()
    extremes = [plain.item()] if plain.numel() == 1 else [x.item() for x in plain.aminmax()]
    for rule, holds in RULES.get(name, (FINITE,)):
        if not all(map(holds, extremes)):
            require(
                name, value, holds(value), rule, OutOfRange if value.requires_grad else ValueError
            )

"""From what the user passed to the engine's flat batch, and back."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass, replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from .. import ep
from ..distributions.gated import GatedDistribution
from ..operators import Operator
from .checks import (
    ArrayLike,
    as_mask,
    as_tensor,
    broadcast_shapes,
    check_parameter,
    is_finite,
    moved,
    require,
    require_finite,
)
from .foreign import MOST_DENSE_ELEMENTS, as_matrix
from .likelihood import measured, with_shape_of
from .operator import checked_map, to_dense

# The work arrays of each method, as multiples of (M N, min(M, N)^2) double-precision numbers.
WORK_ARRAYS = {"tied": (4, 4), "full": (7, 8), "auto": (8, 8)}
# A call holds about so many arrays of the shape of w.
RESULT_ARRAYS = 8


@dataclass(frozen=True)
class Layout:
    """The batch shape and precision of a call."""

    batch: torch.Size
    dtype: torch.dtype

    def flatten(self, x: Tensor, event_dim: int = 1) -> Tensor:
        """(..., event) to (B, event), or to (1, event) if all signals share it."""
        event = x.shape[-event_dim:]
        shared = x.shape[:-event_dim].numel() == 1
        return x.reshape(1, *event) if shared else x.expand(*self.batch, *event).reshape(-1, *event)

    def restore(self, x: Tensor | tuple[Tensor, ...], *, copy: bool = True) -> Tensor:
        """(B or 1, ...) to the batch shape and dtype, as a tensor of its own.

        A tuple holds the components of a mixture, which go to the last dimension.
        """
        if isinstance(x, tuple):
            return torch.stack(torch.broadcast_tensors(*map(self.restore, x)), -1)
        event, count = x.shape[1:], self.batch.numel()
        x = (x if x.shape[0] == count else x.expand(count, *event)).reshape(self.batch + event)
        cast = ep.cast(x, self.dtype)
        shared = (copy or x.is_inference()) if cast is x else False
        return cast.clone(memory_format=torch.contiguous_format) if shared else cast.contiguous()


class Inputs:
    """Checked copies of F and y, in double precision, and the shapes that they broadcast to."""

    def __init__(
        self,
        F: ArrayLike | Operator,
        y: ArrayLike,
        method: str,
        real_signal: bool,
        mask: ArrayLike = None,
        dense: bool = False,
        noise_std: ArrayLike = None,
    ) -> None:
        """With `dense`, a sparse F is written out however large it is. So is a small
        operator with twin columns, unless `noise_std` is known to be zero.
        """
        on = [x.device for x in (F, y) if isinstance(x, Tensor)]
        if len(set(on)) > 1:
            raise ValueError(f"F is on {on[0]} but y is on {on[1]}. Move them to one device.")
        y = as_tensor("y", y)
        F = as_matrix(F, sparse=not dense and method != "full")
        self._y_rounding = torch.finfo(y.dtype).eps if y.is_floating_point() else 0.0
        self.device = on[0] if on else y.device
        self.m, self.n = _check_shapes(tuple(F.shape), tuple(y.shape))
        self._mask = None if mask is None else as_mask(mask, self.m).to(self.device)
        self._shapes = tuple(F.shape), _masked_shape(y, self._mask)

        data = [x for x in (F, y) if isinstance(x, Tensor)]
        floats = [
            torch.promote_types(x.real.dtype, torch.float32)
            for x in data
            if x.is_floating_point() or x.is_complex()
        ]
        self.dtype = max(floats, key=lambda x: x.itemsize, default=torch.float64)
        self.rounding = max(torch.finfo(x).eps for x in [self.dtype, *floats])
        complex_data = any(x.is_complex() for x in data)
        self.complex_signal = complex_data and not real_signal
        # A real signal under a complex F gives two real measurements for each complex one.
        self.stacked = complex_data and real_signal
        work = torch.complex128 if complex_data else torch.float64

        self.y = y.to(self.device, work, copy=True)
        self.F: Tensor | ep.LinearMap
        self._unchecked_F: Tensor | None = None
        if isinstance(F, Operator):
            like = self.y.new_empty(
                0, dtype=self.dtype.to_complex() if complex_data else self.dtype
            )
            self.F = checked_map(F, like, self.stacked)
            fits = math.prod(self.F.shape) <= MOST_DENSE_ELEMENTS
            # Without noise, tied EP that has gone astray says so itself.
            noisy = noise_std is None or bool(as_tensor("noise_std", noise_std).any())
            if method == "full" or (
                method == "auto" and fits and noisy and ep.has_similar_columns(self.F)
            ):
                self.F = to_dense(self.F)
        else:
            _check_memory(self.m, self.n, work.itemsize, method, self.device)
            if not F.requires_grad and F.dim() > 2:  # an expanded F is one matrix
                F = F[tuple(slice(None if step else 1) for step in F.stride()[:-2])]
            self._unchecked_F = F
            F = F.to(self.device, work, copy=True, memory_format=torch.contiguous_format)
            self.F = torch.cat([F.real, F.imag], -2) if self.stacked else F
        self.operator = F if isinstance(F, Operator) else None
        self.layout = Layout(torch.Size(), self.dtype)
        # If y may overflow, the (B, 1) signals that did are noted, and solved as if it were zero.
        self.may_overflow = False
        self.overflowed: Tensor | None = None

    def task(
        self,
        prior: ep.Prior,
        noise_std: ArrayLike,
        likelihood: ep.Likelihood | None,
        joint: bool,
        checked: bool = True,
    ) -> ep.Task:
        """Settle the batch shape, and flatten everything to it. Values are read if `checked`."""
        if checked and self._unchecked_F is not None:
            require_finite("F", self._unchecked_F)
            self._unchecked_F = None
        prior = checked_prior(prior)
        noise_std = as_tensor("noise_std", noise_std)
        batch = batch_shape_of(
            *self._shapes, shape_of(prior), with_shape_of(likelihood, tuple(noise_std.shape))
        )
        uneven = noise_std.shape[-1:] == (self.m,) and not noise_std.is_complex()
        if self._mask is not None and uneven and not (noise_std >= 0).all():
            noise_std = noise_std.to(self.device).where(self._mask, 1.0)  # it may hide anything
        if checked or noise_std.is_complex():
            check_parameter("noise_std", noise_std)
        if checked or batch.numel() > self.y.numel() // self.m:
            shapes = f"F {self._shapes[0]}, y {self._shapes[1]}, the prior {shape_of(prior)}"
            cause = f"{shapes} and noise_std {tuple(noise_std.shape)} broadcast to a batch of"
            elements = RESULT_ARRAYS * batch.numel() * self.n
            refuse_large(elements, self.dtype, self.device, f"{cause} {tuple(batch)}")
        self.layout = Layout(batch, self.dtype)

        if isinstance(prior, GatedDistribution):
            flat_prior: ep.Prior = prior._to_engine(self._flatten_parameter, checked)
        else:
            flat_prior = ep.map_tensors(lambda x: self._flatten_parameter("prior", x), prior)
        if self.complex_signal and isinstance(flat_prior, ep.NonNegativeSlab):
            raise ValueError(
                "A non-negative signal is real, but the data are complex. Pass real_signal=True."
            )
        noise_std = self._flatten_parameter("noise_std", noise_std)
        y, noise_std, mask = self._measured(noise_std, checked)
        if self.stacked:
            y = torch.cat([y.real, y.imag], -1)
            mask = None if mask is None else mask.repeat(1, 2)
            noise_std = math.sqrt(0.5) * (
                noise_std.repeat(1, 2) if noise_std.shape[-1] > 1 else noise_std
            )

        F, matrices = self.F, torch.Size(self.F.shape[:-2])
        owner = torch.arange(matrices.numel(), device=self.device).view(matrices)
        F = F.reshape(-1, *F.shape[-2:]) if isinstance(F, Tensor) else F
        owner = owner.expand(batch).contiguous().flatten()
        task = ep.Task(F, owner, y, noise_std, flat_prior, self.rounding, mask)
        if joint:
            task = _with_shared_gate(task, batch)
        if likelihood is None:
            return task
        if self.y.is_complex():
            raise ValueError(
                "likelihood= does not work with complex data. For a real w, stack the real and "
                "imaginary parts of F and of y as rows."
            )
        return measured(
            task,
            likelihood,
            batch,
            partial(self._flatten_parameter, "likelihood"),
            self._y_rounding,
        )

    @property
    def is_masked(self) -> bool:
        """Whether the user has given a mask."""
        return self._mask is not None

    def seen_y(self) -> Tensor:
        """y, with zeros where it is missing."""
        y = self.y.detach() if self._mask is None else self.y.detach().where(self._mask, 0.0)
        return y.nan_to_num(0.0, 0.0, 0.0)

    def leave_out(self, rows: Tensor) -> None:
        """Mask the (B or 1, M) rows of a task too."""
        rows = rows.unflatten(-1, (1 + self.stacked, -1)).all(-2)
        kept = ~(rows[0] if len(rows) == 1 else rows.view(*self.layout.batch, -1))
        self._mask = kept if self._mask is None else kept & self._mask

    def _measured(self, noise_std: Tensor, checked: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        """The flat y, noise and mask. Infinite noise joins the mask, and what it hides is zero."""
        batch, y = self.layout.batch, self.y
        mask = None if self._mask is None else self.layout.flatten(self._mask)
        all_finite = not checked or is_finite(y, noise_std)
        if not (all_finite or is_finite(noise_std)):
            finite = noise_std.isfinite()
            mask = finite.expand(-1, self.m) if mask is None else mask & finite
        if mask is not None:
            y = y.where(mask.expand(batch.numel(), -1).reshape(*batch, self.m), 0.0)
            uneven = noise_std.shape[-1] > 1
            noise_std = noise_std.where(mask, 0.0) if uneven else noise_std.nan_to_num(posinf=1.0)
            if uneven:  # nothing measured is not the same as no noise
                noise_std = noise_std.where(mask.any(-1, keepdim=True), 1.0)
        if not all_finite and self.may_overflow:
            finite = y.isfinite().all(-1, keepdim=True)
            y, self.overflowed = y.where(finite, 0.0), ~finite.expand(*batch, 1).reshape(-1, 1)
        elif not all_finite:
            require("y", y, y.isfinite(), "finite, or left out by mask=")
        return y.expand(*batch, -1).reshape(-1, self.m), noise_std, mask

    def _flatten_parameter(self, name: str, value: Tensor) -> Tensor:
        if name in ("loc", "prior") and value.is_complex() and not self.complex_signal:
            raise ValueError(
                "The prior has a complex loc or value, but the signal is real. Make y complex, or "
                "the prior real."
            )
        is_complex = value.is_complex() or (name == "loc" and self.complex_signal)
        value = moved(value, self.device, torch.complex128 if is_complex else torch.float64)
        return self.layout.flatten(value if value.dim() else value[None])


def _with_shared_gate(task: ep.Task, batch: torch.Size) -> ep.Task:
    if not batch:
        raise ValueError("joint=True needs y of shape (..., C, M), with its C channels in rows.")
    if not isinstance(task.prior, ep.Gated):
        raise ValueError(
            "joint=True needs a spike-and-slab prior, not Discrete or one of your own."
        )
    if batch[-1] == 1 or not batch.numel():
        return task
    for x, name in (
        (task.prior.logits, "rho"),
        (task.noiseless[:, None], "whether there is noise"),
    ):
        if len(x) > 1 and (x.unflatten(0, (-1, batch[-1])) != x[:: batch[-1], None]).any():
            raise ValueError(f"With joint=True, {name} must be the same for all channels.")
    return replace(task, prior=ep.SharedGate(task.prior, batch[-1]))


def checked_prior(prior: Any) -> ep.Prior:
    """A built-in prior as it is, or a user's with tensors in place of its numbers."""
    if isinstance(prior, GatedDistribution):
        return prior
    if isinstance(prior, ep.Prior) and is_dataclass(prior):
        numbers = {
            k: as_tensor(k, x) for k, x in ep.fields_of(prior).items() if isinstance(x, float)
        }
        return replace(prior, **numbers) if numbers else prior
    raise TypeError(
        "prior must be a distribution such as SpikeAndSlab(rho=0.1), without to_event, or a "
        f"dataclass that derives from torch_csep.Prior, but it is a {type(prior).__name__}."
    )


def tensors_of(prior: ep.Prior) -> list[Tensor]:
    """The prior's parameters."""
    given = prior._given if isinstance(prior, GatedDistribution) else ep.named_tensors(prior)
    return list(given.values())


def map_prior(function: Callable[[int, Tensor], Tensor], prior: ep.Prior) -> ep.Prior:
    """The prior with other parameters. `function` also gets the dimension of their coordinates."""
    if isinstance(prior, GatedDistribution):
        return prior._mapped(function)
    return ep.map_tensors(lambda x: function(-1, x), prior)


def shape_of(prior: ep.Prior) -> tuple[int, ...]:
    """The shape that the prior's parameters broadcast to."""
    if isinstance(prior, GatedDistribution):
        return tuple(prior.batch_shape)
    return tuple(broadcast_shapes(*(x.shape for x in ep.named_tensors(prior).values())))


def batch_shape_of(
    F: tuple[int, ...], y: tuple[int, ...] | None, prior: tuple[int, ...], noise: tuple[int, ...]
) -> torch.Size:
    """The leading dimensions that all shapes broadcast to."""
    m, n = _check_shapes(F, F[-2:-1] if y is None else y)
    for name, shape, size, letter in (("the prior", prior, n, "N"), ("noise_std", noise, m, "M")):
        if shape and shape[-1] not in (1, size):
            raise ValueError(
                f"The shape of {name} is {shape}, which does not broadcast to (..., {letter}) with "
                f"{letter} = {size}. For one value per signal, add a last dimension: x[..., None]."
            )
    try:
        return broadcast_shapes(F[:-2], (y or ())[:-1], prior[:-1], noise[:-1])
    except ValueError as error:
        raise ValueError(
            f"The leading dimensions do not broadcast: F {F}, y {y}, the prior {prior}, noise_std "
            f"{noise}. If your batch is in the last dimension, transpose it to the front."
        ) from error


def _masked_shape(y: Tensor, mask: Tensor | None) -> tuple[int, ...]:
    try:
        return tuple(y.shape if mask is None else broadcast_shapes(y.shape, mask.shape))
    except ValueError:
        assert mask is not None
        raise ValueError(
            f"mask is {tuple(mask.shape)}, which does not broadcast with y of {tuple(y.shape)}."
        ) from None


def _check_shapes(F: tuple[int, ...], y: tuple[int, ...]) -> tuple[int, int]:
    if len(F) < 2 or not y or 0 in F[-2:]:
        raise ValueError(
            f"F must be (..., M, N) and y (..., M) with M, N >= 1, but F is {F} and y is {y}."
        )
    if y[-1] != F[-2]:
        culprit = "y" if F[-2] in y[-2:-1] else "F" if y[-1] == F[-1] else "F or y"
        raise ValueError(
            f"F has shape {F}, so y must be (..., {F[-2]}), but it has shape {y}. "
            f"Does {culprit} need a transpose (.mT)? Signals go in the rows of y."
        )
    return F[-2], F[-1]


def _check_memory(m: int, n: int, itemsize: int, method: str, device: torch.device) -> None:
    need = {k: itemsize * (a * m * n + b * min(m, n) ** 2) for k, (a, b) in WORK_ARRAYS.items()}
    have = _total_memory(device)
    if need[method] > have:
        raise MemoryError(
            f"An F of {m} x {n} needs about {need[method] / 1e9:.3g} GB of work arrays with "
            f'method="{method}", and the device has {have / 1e9:.3g} GB. Use method="tied": '
            f"it needs {need['tied'] / 1e9:.3g} GB with this matrix, and only vectors if F is a "
            "torch_csep.Operator."
        )


def refuse_large(elements: int, dtype: torch.dtype, device: torch.device, cause: str) -> None:
    """Raise before anything is allocated, if so many numbers cannot fit in the device's memory."""
    if (need := elements * dtype.itemsize) > (have := _total_memory(device)):
        raise MemoryError(
            f"{cause}. That needs about {need / 1e9:.3g} GB, and the device has {have / 1e9:.3g} "
            "GB. Check those sizes, or work in smaller parts."
        )


@cache
def _total_memory(device: torch.device) -> float:
    if device.type == "cuda":
        return float(torch.cuda.get_device_properties(device).total_memory)
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")

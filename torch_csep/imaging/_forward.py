"""From the user's F and y to one picture of real channels, without its mean level and its unit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from .. import ep
from .._input.checks import ArrayLike, as_tensor
from .._input.foreign import as_matrix
from ..operators import Operator
from ._gaussian import FAINTEST_LEVEL, Measurements, cosines

MOST_CHANNELS = 4


@dataclass(frozen=True)
class Canvas:
    """The user's shape of a picture, and the way to (C, H, W)."""

    shape: tuple[int, ...]
    last: bool  # the channels come last

    @staticmethod
    def of(shape: Sequence[int]) -> "Canvas":
        """Check the shape."""
        sides = tuple(shape) if hasattr(shape, "__iter__") else ()
        whole = all(isinstance(x, Integral) and x > 0 for x in sides)
        if whole and (len(sides) == 2 or (len(sides) == 3 and min(sides[::2]) <= MOST_CHANNELS)):
            canvas = Canvas(tuple(map(int, sides)), len(sides) == 3 and sides[0] > MOST_CHANNELS)
            if math.prod(canvas.grid[1:]) > 1:
                return canvas
        raise ValueError(
            f"shape must be (H, W), (C, H, W) or (H, W, C) with at least 2 pixels and at most "
            f"{MOST_CHANNELS} channels, but it is {shape}. Leave out the batch dimensions."
        )

    @property
    def grid(self) -> tuple[int, ...]:
        """(C, H, W)."""
        return (self.shape[2], *self.shape[:2]) if self.last else (1, *self.shape)[-3:]

    def channels_first(self, x: Tensor) -> Tensor:
        """(..., *shape) to (..., C, H, W)."""
        return x.movedim(-1, -3) if self.last else x if len(self.shape) == 3 else x[..., None, :, :]

    def shaped(self, x: Tensor) -> Tensor:
        """The inverse."""
        return x.movedim(-3, -1) if self.last else x if len(self.shape) == 3 else x[..., 0, :, :]


def as_flat(
    F: Any, y: ArrayLike, mask: ArrayLike, noise_std: ArrayLike, canvas: Canvas, real: bool
) -> tuple[Tensor | Operator, Tensor, Any, Any]:
    """F, y, the mask and the noise as `solve` takes them."""
    y = as_tensor("y", y)
    physics = hasattr(F, "A_adjoint")
    pixels = math.prod(canvas.shape)
    if not (physics or (isinstance(F, (tuple, list)) and len(F) == 2 and all(map(callable, F)))):
        F = as_matrix(F, sparse=True)
        if F.shape[-1:] != (pixels,):
            raise ValueError(
                f"shape {canvas.shape} has {pixels} pixels, but F has shape {tuple(F.shape)}. It "
                "needs one column for each pixel."
            )
        if isinstance(F, Tensor) and F.requires_grad and torch.is_grad_enabled():
            raise ValueError("reconstruct has no gradient for F. Detach it.")
        return F, y, mask, noise_std
    forward, adjoint = (F.A, F.A_adjoint) if physics else F
    given = (1, *canvas.grid) if physics else canvas.shape
    if physics and canvas.last:
        forward, adjoint = (
            lambda x: F.A(x.reshape(1, *canvas.shape).movedim(-1, 1)),
            lambda y: F.A_adjoint(y).movedim(1, -1),
        )
        given = (1, *canvas.shape)
    dtype = torch.promote_types(y.dtype, torch.float32) if _is_inexact(y) else torch.float64
    try:
        with torch.no_grad():
            blank = torch.zeros(given, dtype=dtype.to_real() if real else dtype, device=y.device)
            returned = tuple(as_tensor("F's result", forward(blank)).shape)
    except (RuntimeError, ValueError, IndexError) as error:
        raise ValueError(
            f"F fails on a {dtype} picture of shape {given}. Is shape right?"
        ) from error
    if physics and len(returned) == len(given) and returned[0] > 1:
        raise ValueError(
            f"F maps one picture to a batch of {returned[0]}, as a batch of masks does. Call "
            "reconstruct once for each picture, with an F of its own."
        )
    event = returned
    for _ in range(len(given) - len(canvas.shape)):
        event = event[1:] if event[:1] == (1,) and len(event) > 1 else event
    if tuple(y.shape[-len(event) :]) != event:
        raise ValueError(
            f"F maps a picture of shape {canvas.shape} to {event}, but y is {tuple(y.shape)}."
        )

    def each(function: Callable[..., Any], inner: tuple[int, ...], outer: int) -> Any:
        def apply(x: Tensor) -> Tensor:
            x = x.real if real and function is forward else x
            with torch.no_grad():
                rows = [as_tensor("F's result", function(row)) for row in x.reshape(-1, *inner)]
            if rows[0].numel() != outer:
                raise ValueError(
                    f"The adjoint must return a picture of shape {canvas.shape}, but it returned "
                    f"{tuple(rows[0].shape)}."
                )
            return torch.stack(rows).detach().reshape(*x.shape[:-1], outer).to(x.device)

        return apply

    def flat(name: str, x: ArrayLike) -> Tensor | None:
        if x is None or not (x := as_tensor(name, x)).dim():
            return x
        try:
            return x.expand(torch.broadcast_shapes(x.shape, event)).flatten(-len(event))
        except RuntimeError:
            raise ValueError(
                f"{name} is {tuple(x.shape)}, which does not broadcast with y."
            ) from None

    size = math.prod(event), pixels
    operator = Operator(each(forward, given, size[0]), each(adjoint, returned, pixels), size)
    noise_std = flat("noise_std", noise_std)
    return operator, y.flatten(-len(event)), flat("mask", mask), noise_std


def _is_inexact(x: Tensor) -> bool:
    return x.is_floating_point() or x.is_complex()


@dataclass(frozen=True)
class Picture:
    """One problem, for pixels of about unit variance: x = rotation' (unit * pixels + level)."""

    F: Measurements
    y: Tensor  # (M,) with the graph of the user's
    noise_var: float
    noise_unit: float  # the user's noise_std for a `noise_var` of one
    unit: float
    level: Tensor  # (C, 1, 1)
    rotation: Tensor  # (C, C)
    canvas: Canvas

    def mean(self, x: Tensor) -> Tensor:
        """In the user's shape and units."""
        return self.canvas.shaped(
            _joined(_mixed(self.rotation.mT, self.unit * x + self.level), self.canvas)
        )

    def variance(self, x: Tensor) -> Tensor:
        """Likewise."""
        each = _mixed(self.rotation.mT**2, self.unit**2 * x)
        return self.canvas.shaped(each.unflatten(0, (-1, self.canvas.grid[0])).sum(0))


def _mixed(matrix: Tensor, x: Tensor) -> Tensor:
    return x if len(matrix) == 1 else (matrix @ x.flatten(-2)).view(x.shape)


def _joined(x: Tensor, canvas: Canvas) -> Tensor:
    """A complex picture has its real parts in the first half of the channels."""
    return x if x.shape[-3] == canvas.grid[0] else torch.complex(*x.chunk(2, -3))


def _split(x: Tensor, dim: int) -> Tensor:
    return torch.cat([x.real, x.imag], dim) if x.is_complex() else x


def picture_of(task: ep.Task, k: int, canvas: Canvas, dtype: torch.dtype, rotate: bool) -> Picture:
    """Signal k of the task. With `rotate`, its channels are brightness and differences from it."""
    y, noise = ep.cast((task.y[k], task.noise_std[k % len(task.noise_std)].detach()), dtype)
    parts = 1 + y.is_complex()
    if isinstance(task.F, Tensor):
        matrix = ep.cast(task.F[task.owner[k]].detach(), dtype)
        times, adjoint_times = (lambda x: x @ matrix.mT), (lambda x: x @ matrix.conj())
    else:
        times, adjoint_times = task.F.times, task.F.adjoint_times
    like = y.real.new_zeros(parts * canvas.grid[0], *canvas.grid[1:])

    def measure(x: Tensor) -> Tensor:
        return _split(times(canvas.shaped(_joined(x, canvas)).flatten(-len(canvas.shape))), -1)

    def back(x: Tensor) -> Tensor:
        x = torch.complex(*x.chunk(2, -1)) if parts == 2 else x
        return _split(canvas.channels_first(adjoint_times(x).unflatten(-1, canvas.shape)), -3)

    # Rows of zeros, as a mask inside F leaves them, measure nothing.
    seen = measure(ep.probes(like, 2, *like.shape)).any(0)
    if task.mask is not None:
        seen = seen & task.mask[k % len(task.mask)].repeat(parts)
    noise = noise.expand(len(y)).repeat(parts)
    if not seen.any():
        raise ValueError(f"Nothing is measured of picture {k}. Leave it out of the batch.")
    least = noise[seen].min().maximum(noise[seen].max() / 1e3)
    weights = (least / noise.maximum(least)).nan_to_num(1.0) * seen
    y, channels = _split(y, -1) * weights, torch.eye(len(like), dtype=dtype, device=y.device)
    flat = measure(channels[..., None, None].expand(-1, *like.shape).contiguous()) * weights
    gain = (measure(ep.probes(like, *like.shape)) * weights).square().sum()
    level = _level(flat, y.detach(), gain)
    y = y - level @ flat
    # The best multiple of the back-projection has about the picture's contrast.
    scale = float(gain / seen.sum()) ** 0.5
    peak = float(y.detach().abs().max()) or scale
    slope = back(y.detach() * (weights / peak)) / scale
    image = measure(slope) * (weights / scale)
    contrast = float(slope.std() * slope.square().sum() / image.square().sum()) * peak / scale
    contrast = contrast if math.isfinite(contrast) else 0.0
    unit = max(contrast, 1e-5 * float(level.abs().max())) or float(least) / scale or 1.0
    rotation = _rotation(level, canvas.grid[0]) if rotate else channels
    if rotate and parts == 1:
        powers, colours = torch.linalg.eigh(flat @ flat.mT)
        if powers[0] < FAINTEST_LEVEL * gain < powers[-1]:
            rotation = colours.mT.flip(0)  # a colour that F does not see gets its own channel
    weights = weights / scale
    F = Measurements(
        lambda x: measure(_mixed(rotation.mT, x)) * weights,
        lambda x: _mixed(rotation, back(x * weights)),
        int(seen.sum()),
        like,
    )
    noise_unit = scale * unit * parts**0.5
    noise_var = (float(least) / noise_unit) ** 2
    level = (rotation @ level)[:, None, None]
    return Picture(F, y / (scale * unit), noise_var, noise_unit, unit, level, rotation, canvas)


def _level(flat: Tensor, y: Tensor, gain: Tensor) -> Tensor:
    """(C,) the mean of each channel, from the (C, M) measurements of flat ones.

    Where y does not tell the channels apart they are equal, and where it sees none they are zero.
    """
    level = y.new_zeros(len(flat), dtype=torch.float64)
    least = float(FAINTEST_LEVEL * gain)
    for basis in (torch.ones_like(level)[None], torch.diag(torch.ones_like(level))):
        seen = basis @ flat.double()
        inverse = torch.linalg.pinv(seen @ seen.mT, atol=least, hermitian=True)
        level = level + inverse @ (seen @ (y - level @ flat.double())) @ basis
    return level.to(y.dtype)


def _rotation(level: Tensor, colours: int) -> Tensor:
    """Cosines across the colours. A real and an imaginary part are turned to the mean phase."""
    colours = 1 if len(level) == 2 else colours
    if len(level) == colours:
        return cosines(colours, level)
    angle = torch.atan2(level[colours:].sum(), level[:colours].sum())
    turn = torch.stack([angle.cos(), angle.sin(), -angle.sin(), angle.cos()]).view(2, 2)
    return torch.kron(turn, cosines(colours, level))

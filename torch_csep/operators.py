"""Fast transforms to use in place of F. Each takes O(N log N) time or less, and O(N) memory.

Signals of any `shape` travel as flat vectors, in row-major order. Compose a measurement with a
basis to solve for coefficients: `SubsampledFourier(mask) @ Wavelet(mask.shape)`.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from operator import matmul
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ._call.warnings import warn
from ._input.checks import ArrayLike, as_labels, as_tensor

__all__ = ["RandomHartley", "SubsampledFourier", "Wavelet"]

Function = Callable[[Tensor], Tensor]


class Operator(nn.Module):
    """A matrix F of `shape` (M, N) that exists only as its products with vectors.

    Pass it in place of F. The solver then uses `method="tied"`. `a @ b` composes two operators. An
    operator is a constant to autograd, so its functions need not be differentiable.

    Args:
        forward: Maps (..., N) to (..., M). It is called with tensors of y's dtype and device.
        adjoint: The conjugate transpose, which maps (..., M) to (..., N).
        shape: (M, N).
        bands: (N,) integer labels of coordinates that are alike, such as wavelet sub-bands. If
            F measures some bands much better than others, the solver needs them to converge.
            A product has those of its right factor.

    Examples:
        >>> shift = csep.Operator(lambda w: w.roll(1, -1), lambda y: y.roll(-1, -1), (3, 3))
        >>> shift(torch.tensor([1, 2, 3]))
        tensor([3, 1, 2])
    """

    bands: Tensor | None

    def __init__(
        self,
        forward: Function,
        adjoint: Function,
        shape: tuple[int, int],
        bands: ArrayLike | None = None,
    ) -> None:
        super().__init__()
        if len(shape) != 2 or min(shape) < 1:
            raise ValueError(f"shape must be (M, N) with M, N >= 1, but it is {shape}.")
        self._forward, self._adjoint, self.shape = forward, adjoint, (int(shape[0]), int(shape[1]))
        self.bands = as_labels("bands", bands, self.shape[1])  # no buffer: `to_empty` must keep it

    def forward(self, w: Tensor) -> Tensor:
        """F w, from (..., N) to (..., M)."""
        return self._forward(w)

    def adjoint(self, y: Tensor) -> Tensor:
        """F' y, from (..., M) to (..., N)."""
        return self._adjoint(y)

    def __matmul__(self, other: "Operator") -> "Operator":
        if not isinstance(other, Operator):
            return NotImplemented
        return _Product(self, other)

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "_checked"}

    def extra_repr(self) -> str:
        return f"shape={self.shape}"


class _Product(Operator):
    def __init__(self, left: Operator, right: Operator) -> None:
        if left.shape[1] != right.shape[0]:
            raise ValueError(f"Cannot compose operators of shapes {left.shape} and {right.shape}.")
        super().__init__(self.forward, self.adjoint, (left.shape[0], right.shape[1]), right.bands)
        self.left, self.right = left, right

    def forward(self, w: Tensor) -> Tensor:
        return self.left.forward(self.right.forward(w))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.right.adjoint(self.left.adjoint(y))

    def __reduce__(self) -> tuple[Callable[..., Operator], tuple[Operator, Operator]]:
        """A pickle names only the factors."""
        return matmul, (self.left, self.right)


def _fill(values: Tensor, places: Tensor, size: int) -> Tensor:
    """The adjoint of selecting `places` from a last dimension of this size."""
    return values.new_zeros(*values.shape[:-1], size).index_copy_(-1, places, values)


class SubsampledFourier(Operator):
    """The orthonormal Fourier coefficients of a signal at the frequencies where `mask` is true.

    Args:
        mask: Booleans of the signal's shape, in the order of `torch.fft.fftn`: the zero
            frequency comes first. M is their count. Measurements are complex.

    Examples:
        >>> F = csep.operators.SubsampledFourier(torch.eye(8, dtype=torch.bool))
        >>> F.shape, F(torch.ones(64)).dtype
        ((8, 64), torch.complex64)
    """

    places: Tensor

    def __init__(self, mask: ArrayLike) -> None:
        mask = as_tensor("mask", mask)
        if mask.dtype != torch.bool or not mask.dim() or not mask.any():
            raise ValueError(
                "mask must be a boolean array of the signal's shape, with some entry true."
            )
        super().__init__(self.forward, self.adjoint, (int(mask.sum()), mask.numel()))
        self._grid, self._axes = tuple(mask.shape), tuple(range(-mask.dim(), 0))
        self.register_buffer("places", mask.flatten().nonzero()[:, 0])

    def forward(self, w: Tensor) -> Tensor:
        spectrum: Tensor = torch.fft.fftn(w.unflatten(-1, self._grid), dim=self._axes, norm="ortho")
        return spectrum.flatten(self._axes[0]).index_select(-1, self.places)

    def adjoint(self, y: Tensor) -> Tensor:
        spectrum = _fill(y, self.places, self.shape[1]).unflatten(-1, self._grid)
        signal: Tensor = torch.fft.ifftn(spectrum, dim=self._axes, norm="ortho")
        return signal.flatten(self._axes[0])


class RandomHartley(Operator):
    """Random signs and order, the orthonormal Hartley transform, then `m` random outputs of `n`.

    It is real, its rows are orthonormal, and it recovers as well as a Gaussian matrix in any basis.

    Args:
        m: The number of measurements, at most `n`.
        n: The length of the signal.
        seed: Fixes the random choices. The global generator is left alone.

    Examples:
        >>> F, w = csep.operators.RandomHartley(500, 1000), csep.problems.signal(1000, rho=0.1)
        >>> csep.problems.nmse_db(csep.solve(F, F(w), csep.SpikeAndSlab(0.1)).mean, w) < -60
        True
    """

    signs: Tensor
    order: Tensor
    places: Tensor

    def __init__(self, m: int, n: int, seed: int = 0) -> None:
        if m > n:
            raise ValueError(f"m must be at most n, but m = {m} and n = {n}.")
        super().__init__(self.forward, self.adjoint, (m, n))
        random = {"generator": torch.Generator().manual_seed(int(seed)), "device": "cpu"}
        self.register_buffer("signs", torch.randint(2, (n,), dtype=torch.int8, **random) * 2 - 1)  # type: ignore[call-overload]
        self.register_buffer("order", torch.randperm(n, **random))  # type: ignore[call-overload]
        self.register_buffer("places", torch.randperm(n, **random)[:m].sort().values)  # type: ignore[call-overload]

    def forward(self, w: Tensor) -> Tensor:
        w = w.to(torch.result_type(w, 1.0))
        return _hartley(w.index_select(-1, self.order) * self.signs).index_select(-1, self.places)

    def adjoint(self, y: Tensor) -> Tensor:
        n = self.shape[1]
        return _fill(_hartley(_fill(y, self.places, n)) * self.signs, self.order, n)


def _hartley(x: Tensor) -> Tensor:
    if x.is_complex():
        return torch.complex(_hartley(x.real), _hartley(x.imag))
    half = torch.fft.rfft(x, norm="ortho")
    mirrored = (half.real + half.imag)[..., 1 : (x.shape[-1] + 1) // 2].flip(-1)
    return torch.cat([half.real - half.imag, mirrored], -1)


def _orthonormal_filters(name: str, low: list[float], high: list[float]) -> tuple[list[float], ...]:
    """Some tabulated filters are orthonormal to 12 digits only. One Newton step gives them 16."""
    taps, size = np.array(low), len(low)
    shifts = [np.eye(size, k=k) + np.eye(size, k=-k) for k in range(0, size, 2)]
    slopes = np.stack([shift @ taps for shift in shifts])
    defect = slopes @ taps / 2 - np.eye(len(shifts))[0]
    if np.abs(defect).max() > 1e-8:
        warn(
            f"The wavelet {name!r} is orthonormal only to {np.abs(defect).max():.0e}, so adjoint "
            "is not its inverse, and solves are slower. Use one such as 'db8' or 'sym8'.",
            UserWarning,
        )
        return low, high
    taps -= np.linalg.lstsq(slopes, defect, rcond=1e-5)[0]
    return taps.tolist(), (taps[::-1] * (-1) ** np.arange(size)).tolist()


def _filtered(filters: Tensor, windows: Tensor) -> Tensor:
    """(2, taps) filters times (count, taps, lines) windows.

    It is no matrix product, since under TF32 those would leave the basis far from orthonormal.
    """
    total = filters[:, :1] * windows[:, :1]
    for tap in range(1, filters.shape[-1]):
        total = total.addcmul_(filters[:, tap, None], windows[:, tap, None])
    return total


class Wavelet(Operator):
    """An orthonormal wavelet basis: `forward` maps coefficients to a signal, and `adjoint` back.

    The filters come from PyWavelets. The coefficients are those of its
    `wavedecn(mode="periodization")`, laid out as by `coeffs_to_array` and flattened.

    Args:
        shape: The signal's shape, each side a multiple of 2 ** levels.
        name: An orthogonal wavelet of PyWavelets.
        levels: The depth. By default, as deep as the sides and the filter's length allow.

    Attributes:
        bands: (N,) the sub-band of each coefficient, from 0 for the coarsest. Pass it to `fit`
            as `groups`.

    Examples:
        >>> basis = csep.operators.Wavelet((8, 8), "haar")
        >>> int((basis.adjoint(torch.ones(64)).abs() > 1e-6).sum())  # a flat image is sparse
        1
    """

    bands: Tensor
    _taps: Tensor

    def __init__(
        self, shape: int | Sequence[int], name: str = "db4", levels: int | None = None
    ) -> None:
        import pywt  # only here, so that importing the package stays quick

        grid = tuple(map(int, shape)) if isinstance(shape, Iterable) else (int(shape),)
        wavelet = pywt.Wavelet(name)
        if not wavelet.orthogonal:
            raise ValueError(
                f"The wavelet {name!r} is not orthogonal. Use one such as 'db4' or 'sym8'."
            )
        super().__init__(self.forward, self.adjoint, (math.prod(grid),) * 2)
        halvings = min((side & -side).bit_length() - 1 for side in grid)
        if levels is None:
            levels = max(1, min(halvings, pywt.dwt_max_level(min(grid), wavelet)))
        if not 1 <= levels <= halvings:
            raise ValueError(
                f"levels must be at least 1 and each side of {grid} a multiple of 2 ** levels, "
                f"but levels = {levels}. Pad the signal, or lower levels. For a picture of any "
                "size, use torch_csep.imaging.reconstruct."
            )
        self._grid, self._axes = grid, range(-len(grid), 0)
        self._filters = _orthonormal_filters(name, wavelet.rec_lo, wavelet.rec_hi)
        self._corners: list[tuple[Any, ...]] = [
            (..., *(slice(side >> level) for side in grid)) for level in range(levels)
        ]
        bands = torch.zeros(grid, dtype=torch.long, device="cpu")
        for level, corner in enumerate(self._corners):
            bands[corner] = (levels - 1 - level) * (2 ** len(grid) - 1)
            for bit, axis in enumerate(self._axes):
                bands[corner].chunk(2, axis)[1].add_(2**bit)
        self.bands = bands.flatten()
        self._store_taps(torch.device("cpu"))

    def _store_taps(self, device: torch.device) -> None:
        """The filters follow the module to a GPU. Unlike a buffer, they keep all their digits."""
        with torch.inference_mode(False):
            self._taps = torch.tensor(self._filters, dtype=torch.float64, device=device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Wavelet":
        device = fn(self._taps.float()).device
        self._store_taps(device if device.type == "cuda" else torch.device("cpu"))
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_taps" not in state:
            self._store_taps(torch.device("cpu"))

    def get_extra_state(self) -> Tensor:
        """What identifies the basis, so that the state of another one is refused."""
        sizes = [len(self._corners), *self._grid]
        return torch.tensor([*sizes, *self._filters[0]], dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """Check the state. There is nothing to load."""
        own = self.get_extra_state()
        if state.shape != own.shape or not own.to(state).allclose(state, rtol=0, atol=1e-6):
            raise RuntimeError(
                "The state is that of another Wavelet. Build this one with the same shape, name "
                "and levels."
            )

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        state.setdefault(f"{prefix}_extra_state", self.get_extra_state())  # format 1 has none
        super()._load_from_state_dict(state, prefix, *rest)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transform(y, self._corners, self._split)

    def forward(self, w: Tensor) -> Tensor:
        return self._transform(w, self._corners[::-1], self._merge)

    def _transform(
        self, flat: Tensor, corners: list[tuple[Any, ...]], step: Callable[..., Tensor]
    ) -> Tensor:
        """Apply `step` along each axis of each corner. It sees that axis first, the rest flat."""
        x = flat.unflatten(-1, self._grid).to(torch.result_type(flat, 1.0), copy=True)
        filters = self._taps.to(x)
        for corner in corners:
            for axis in self._axes:
                lines = x[corner].movedim(axis, 0)
                flat = lines.reshape(len(lines), -1).contiguous()
                lines.copy_(step(flat, filters).view(lines.shape))
        return x.flatten(self._axes[0])

    def _split(self, x: Tensor, filters: Tensor) -> Tensor:
        size, reach = len(x), filters.shape[-1] // 2 - 1
        wrapped = x.index_select(0, torch.arange(-reach, size + reach, device=x.device) % size)
        windows = wrapped.unfold(0, filters.shape[-1], 2).mT
        return _filtered(filters, windows).transpose(0, 1).flatten(0, 1)

    def _merge(self, x: Tensor, filters: Tensor) -> Tensor:
        half, reach = len(x) // 2, filters.shape[-1] // 2 - 1
        # Each pair of samples draws on reach + 1 pairs of a coarse and a fine coefficient.
        coarse = torch.arange(-reach, half, device=x.device) % half
        pairs = x.index_select(0, torch.stack([coarse, coarse + half], -1).flatten())
        kernel = filters.unflatten(-1, (-1, 2)).flip(1).permute(2, 1, 0).flatten(1)
        windows = pairs.unfold(0, filters.shape[-1], 2).mT
        return _filtered(kernel, windows).flatten(0, 1).roll(-reach, 0)

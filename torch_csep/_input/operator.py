"""A linear map given by two functions, and the checks that it really is one."""

from collections.abc import Callable
from functools import partial
from operator import matmul
from typing import Any

import torch
from torch import Tensor, nn

from .. import ep
from .._interop.torch import refuse_other_derivatives
from .checks import ArrayLike, as_labels, as_tensor

Function = Callable[[Tensor], Tensor]

# The most entries that method="full" writes out: 128 MB in float64.
MOST_DENSE_ELEMENTS = 2**24
# The adjoint identity must hold to this many roundings of the dtype, or to this share.
ADJOINT_ROUNDINGS = 200
ADJOINT_TOLERANCE = 1e-9


class Operator(nn.Module):
    """A matrix F of `shape` (M, N) that exists only as its products with vectors.

    Pass it in place of F, and it is solved by tied EP. `a @ b` composes two operators. An operator
    is a constant to autograd, so its functions need not be differentiable.

    Args:
        forward: Maps (..., N) to (..., M). It is called with tensors of y's dtype and device.
        adjoint: The conjugate transpose, which maps (..., M) to (..., N).
        shape: (M, N).
        bands: (N,) integer labels of coordinates that are alike, such as wavelet sub-bands. If
            F measures some bands much better than others, tied EP needs them to converge.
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


def as_matrix(F: ArrayLike | Operator) -> Tensor | Operator:
    """A tensor, or an `Operator` for one of ours, of SciPy or of PyLops."""
    if isinstance(F, Operator):
        return F
    if hasattr(F, "matmat") and hasattr(F, "rmatmat"):
        return Operator(partial(_by_numpy, F.matmat), partial(_by_numpy, F.rmatmat), F.shape)
    return as_tensor("F", F)


def _by_numpy(product: Callable[[ArrayLike], ArrayLike], x: Tensor) -> Tensor:
    columns = x.reshape(-1, x.shape[-1]).numpy(force=True).T
    result = as_tensor("The operator's result", product(columns).T)
    dtype = x.dtype.to_complex() if result.is_complex() else x.dtype
    return result.to(x.device, dtype).reshape(*x.shape[:-1], -1)


def checked_map(operator: Operator, like: Tensor, stacked: bool) -> ep.LinearMap:
    """The engine's view of `operator`. If `stacked`, it maps real w to [Re F w, Im F w].

    The operator keeps it, with its spectrum, for as long as it maps a probe to the same values.
    """
    if elsewhere := [x.device for x in operator.buffers() if x.device != like.device]:
        raise ValueError(
            f"The operator is on {elsewhere[0]} but y is on {like.device}. Move it with "
            "operator.to(y.device)."
        )
    key, probe = (like.dtype, like.device, stacked), ep.probes(like, 2, operator.shape[1])
    probe = probe.real.to(like.dtype) if stacked else probe
    known = vars(operator).get("_checked")
    if known is not None and known[0] == key and known[1] is operator.bands:
        image = operator(probe.clone())
        if not image.requires_grad and image.equal(known[2]):
            return known[3]
    _check(operator, like, stacked)
    linear_map = _as_map(operator, like, stacked)
    vars(operator)["_checked"] = key, operator.bands, operator(probe), linear_map
    return linear_map


def _as_map(operator: Operator, like: Tensor, stacked: bool) -> ep.LinearMap:
    m, n = operator.shape
    bands = None if operator.bands is None else operator.bands.to(like.device)
    if not stacked:
        return ep.LinearMap(operator, operator.adjoint, (m, n), like, bands)

    def forward(w: Tensor) -> Tensor:
        y = operator(w.to(like.dtype))
        return torch.cat([y.real, y.imag], -1)

    def adjoint(y: Tensor) -> Tensor:
        return operator.adjoint(torch.complex(y[..., :m], y[..., m:])).real

    return ep.LinearMap(forward, adjoint, (2 * m, n), like.real, bands)


def to_dense(F: ep.LinearMap) -> Tensor:
    """Write the matrix out, in double precision."""
    m, n = F.shape
    if m * n > MOST_DENSE_ELEMENTS:
        raise MemoryError(
            f'method="full" needs F as a dense matrix, and this operator of {m} x {n} would take '
            f'{m * n * 8 / 1e9:.3g} GB before any work array. Use method="tied" or the default.'
        )
    identity = torch.eye(min(m, n), dtype=F.like.dtype, device=F.like.device)
    dense = F.adjoint_times(identity).conj() if m <= n else F.times(identity).mT
    return ep.cast(dense.detach().resolve_conj().contiguous(), torch.float64)


def _check(operator: Operator, like: Tensor, real_signal: bool) -> None:
    m, n = operator.shape
    w, y = ep.probes(like, 2, n + m).split([n, m], -1)
    w = w.real.to(w.dtype) if real_signal else w
    image, back = operator(w.clone()), operator.adjoint(y.clone())
    for name, result, given, size in (("forward", image, n, m), ("adjoint", back, m, n)):
        if not isinstance(result, Tensor) or result.shape != (2, size):
            found = (
                f"shape {tuple(result.shape)}"
                if isinstance(result, Tensor)
                else type(result).__name__
            )
            raise ValueError(
                f"The operator's {name} function must map a tensor (..., {given}) to a tensor "
                f"(..., {size}), but from shape (2, {given}) it returned {found}."
            )
        if result.is_complex() and not like.is_complex():
            raise ValueError(
                f"The operator's {name} function is complex but y is real. Make y complex."
            )
        refuse_other_derivatives([result].copy)
        if result.requires_grad:
            raise ValueError(
                "The operator depends on tensors that require gradients, and none would reach "
                "them. Detach them, or pass F as a dense matrix."
            )
        if not result.isfinite().all():
            raise ValueError(f"The operator's {name} function returned NaN or infinity.")
    if not image.any():
        raise ValueError("The operator maps everything to zero, so y says nothing about w.")
    tolerance = max(ADJOINT_ROUNDINGS * torch.finfo(like.dtype).eps, ADJOINT_TOLERANCE)
    mistake = _mistake(operator, w, y, image.to(like.dtype), back.to(like.dtype), tolerance)
    if mistake:
        raise ValueError(f"The operator fails the adjoint test <F w, y> = <w, F' y>: {mistake}")


def _mistake(
    operator: Operator, w: Tensor, y: Tensor, image: Tensor, back: Tensor, tolerance: float
) -> str:
    """Name what is wrong with the adjoint, or return an empty string."""
    exact = ep.cast((w, y, image, back), torch.float64)

    def same(a: Tensor, b: Tensor, scale: float = 1.0) -> bool:
        return bool((a - b).norm() <= tolerance * scale * (a.norm() + b.norm()))

    left, right = exact[2] @ exact[1].mH, exact[0] @ exact[3].mH
    if (left - right).norm() <= tolerance * (image.norm() + left.norm()):
        return ""
    if not same(operator(w[:1] - 2 * w[1:]), image[:1] - 2 * image[1:], 10):
        return (
            "the forward function is not linear in each row. Remove any offset or mixing of rows."
        )
    ratio = (right * left.conj()).sum() / left.norm() ** 2
    if same(right, ratio * left, 10):
        return (
            f"the adjoint is {ratio.real:.6g} times what it should be. "
            'Is it an inverse FFT without norm="ortho" on both sides?'
        )
    if w.is_complex() and same(exact[2] @ exact[1].mT, exact[0] @ exact[3].mT, 10):
        return "the adjoint is the plain transpose. Conjugate it."
    if same(operator(back), y, 100) or same(operator.adjoint(image), w, 100):
        return "the adjoint is an inverse of the forward function. It must be the transpose."
    return "the two sides differ. Check that the adjoint transposes each step, in reverse order."

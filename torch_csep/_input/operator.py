"""The checks that an `Operator` really is a linear map, and the engine's view of it."""

from collections.abc import Callable

import torch
from torch import Tensor

from .. import ep
from .._interop.torch import refuse_other_derivatives
from ..operators import Operator
from .foreign import MOST_DENSE_ELEMENTS

# The adjoint identity must hold to this many roundings of the dtype, or to this share.
ADJOINT_ROUNDINGS = 200
ADJOINT_TOLERANCE = 1e-9
# Products in TF32 are good to about 1e-3, which is a few dozen of these.
TF32_ROUNDING = 3e-5


def checked_map(operator: Operator, like: Tensor, stacked: bool) -> ep.LinearMap:
    """The engine's view of `operator`. If `stacked`, it maps real w to [Re F w, Im F w].

    The operator keeps it, with its spectrum, for as long as it maps a probe to the same values.
    """
    if elsewhere := [x.device for x in operator.buffers() if x.device != like.device]:
        raise ValueError(
            f"The operator is on {elsewhere[0]} but y is on {like.device}. Move it with "
            "operator.to(y.device)."
        )
    key = (like.dtype, like.device, stacked)
    probe = ep.probes(like, 2, operator.shape[1])
    probe = probe.real.to(like.dtype) if stacked else probe
    known = vars(operator).get("_checked")
    if known is not None and known[0] == key and known[1] is operator.bands:
        image = operator(probe.clone())
        if not image.requires_grad and image.equal(known[2]):
            return known[3]
    guarded = Operator(
        _on_copies(operator), _on_copies(operator.adjoint), operator.shape, operator.bands
    )
    rounding = _checked_rounding(guarded, like, stacked)
    linear_map = _as_map(guarded, like, stacked)
    linear_map.error *= rounding / torch.finfo(like.dtype).eps
    vars(operator)["_checked"] = key, operator.bands, guarded(probe), linear_map
    return linear_map


def _on_copies(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A user's function may write to its input, or return the same buffer each time."""

    def isolated(x: Tensor) -> Tensor:
        result = function(x.clone())
        return result.clone() if isinstance(result, Tensor) else result

    return isolated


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


def _checked_rounding(operator: Operator, like: Tensor, real_signal: bool) -> float:
    """Refuse what is not a linear map and its adjoint. Returns the precision that it works in."""
    m, n = operator.shape
    w, y = ep.probes(like, 2, n + m).split([n, m], -1)
    w = w.real.to(w.dtype) if real_signal else w
    image, back = operator(w), operator.adjoint(y)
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
    if real_signal and not (back.is_complex() and back.imag.any()):
        # The map is linear over the reals only, so the real parts of the products must agree.
        image, y = (torch.cat([x.real, x.imag], -1) for x in (image.to(like.dtype), y))
        own = _as_map(operator, like, True)
        like = like.real
        w = w.real
        back = back.real
        operator = Operator(own.times, own.adjoint_times, own.shape)
    # Any of its parts may work in a lower precision than it is given.
    roundings = [torch.finfo(like.dtype).eps, torch.finfo(torch.float32).eps]
    if like.is_cuda or not ep.has_exact_products(like.device):  # cuDNN uses TF32 by default
        roundings.append(TF32_ROUNDING)
    for rounding in roundings:
        tolerance = max(ADJOINT_ROUNDINGS * rounding, ADJOINT_TOLERANCE)
        mistake = _mistake(operator, w, y, image.to(like.dtype), back.to(like.dtype), tolerance)
        if not mistake:
            return rounding
    raise ValueError(f"The operator fails the adjoint test <F w, y> = <w, F' y>: {mistake}")


def _mistake(
    operator: Operator, w: Tensor, y: Tensor, image: Tensor, back: Tensor, tolerance: float
) -> str:
    """Name what is wrong with the adjoint, or return an empty string."""
    exact = ep.cast((w, y, image, back), torch.float64)

    def same(a: Tensor, b: Tensor, scale: float = 1.0) -> bool:
        return bool((a - b).norm() <= tolerance * scale * (a.norm() + b.norm()))

    left = exact[2] @ exact[1].mH
    right = exact[0] @ exact[3].mH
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

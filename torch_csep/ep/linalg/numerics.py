"""Pointwise formulas and reductions that serve real and complex tensors alike."""

import math

import torch
from torch import Tensor

MODERATE_DIGITS = 9
# On a CPU, a temporary of more elements than this costs more in page faults than in arithmetic.
STRIP_ELEMENTS = 2**18


def abs2(x: Tensor) -> Tensor:
    """The squared modulus."""
    return x.real * x.real + x.imag * x.imag if x.is_complex() else x * x


def squared_norm(x: Tensor) -> Tensor:
    """The squared norm along the last dimension, which is kept."""
    if x.dim() > 2 and not x.requires_grad:  # spares a temporary as large as x
        return torch.linalg.vector_norm(x, dim=-1, keepdim=True).square_()
    return abs2(x).sum(-1, keepdim=True)


def squared_column_norms(matrix: Tensor) -> Tensor:
    """The squared norms of the columns. Going by strips spares a large temporary."""
    strips = min(matrix.shape[-2], 1 + matrix.is_cpu * matrix.numel() // STRIP_ELEMENTS)
    first, *rest = (abs2(strip).sum(-2) for strip in matrix.tensor_split(strips, -2))
    return sum(rest, first)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product along the last dimension, which is kept."""
    return (a.conj() * b).real.sum(-1, keepdim=True)


def add_inner(start: Tensor, a: Tensor, b: Tensor, weight: float) -> Tensor:
    """start + weight Re(conj(a) b) for each entry, in one operation if they are real."""
    if a.is_complex() or b.is_complex():
        return torch.add(start, (a.conj() * b).real, alpha=weight)
    return torch.addcmul(start, a, b, value=weight)


def lerp(start: Tensor, end: Tensor, weight: Tensor | float) -> Tensor:
    """start + weight (end - start), for a real weight."""
    return (
        start + weight * (end - start)
        if start.is_complex() or end.is_complex()
        else start.lerp(end, weight)
    )


def median(x: Tensor) -> Tensor:
    """The lower median of the last dimension, without NaN. Torch's own is not deterministic."""
    middle = ((~x.isnan()).sum(-1, keepdim=True) - 1).clamp_min(0) // 2
    return x.sort(-1).values.gather(-1, middle)


def has_exact_products(device: torch.device) -> bool:
    """Whether this device's products in float32 keep all bits, as TF32 and bfloat16 do not."""
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    if hasattr(getattr(backend, "matmul", None), "fp32_precision"):  # from torch 2.9
        return backend.matmul.fp32_precision in ("none", "ieee")
    exact = ("highest",) if device.type == "cuda" else ("highest", "high")
    return torch.get_float32_matmul_precision() in exact


# As `torch.compiler.assume_constant_result` does, but without importing the compiler.
vars(has_exact_products)["_dynamo_marked_constant"] = True


def precisions(single_first: bool) -> tuple[torch.dtype, ...]:
    """The dtypes to try in turn, the cheapest first."""
    return (torch.float32, torch.float64) if single_first else (torch.float64,)


def is_moderate(var: Tensor) -> Tensor:
    """(B, 1) whether float32 holds these variances, their squares and their floors."""
    return (var.log10().abs() < MODERATE_DIGITS).all(-1, keepdim=True)


def half_dof(x: Tensor) -> float:
    """Half the number of real degrees of freedom in one entry of `x`."""
    return 1.0 if x.is_complex() else 0.5


def log_gaussian(distance: Tensor, log_det: Tensor, size: Tensor | int, half: float) -> Tensor:
    """A Gaussian log density, from its squared Mahalanobis distance and log determinant."""
    return -half * (distance + (log_det + size * math.log(math.pi / half)))


def log_normal(x: Tensor, var: Tensor) -> Tensor:
    """log N(x; 0, var) for each entry. Complex entries are circular, with var = E|x|^2."""
    half = half_dof(x)
    return (abs2(x) / var + (var * (math.pi / half)).log()) * -half


def probes(like: Tensor, *shape: int) -> Tensor:
    """Standard normal vectors that are the same on every call and leave the global seed alone."""
    generator = torch.Generator(like.device).manual_seed(0x5EED)
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=like.device)

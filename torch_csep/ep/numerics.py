"""Small dense kernels that serve real and complex tensors alike."""

import math

import torch
from torch import Tensor

# Relative jitters tried in turn on a matrix that rounding has made indefinite, in units of eps.
JITTERS = (1e1, 1e3, 1e5)
# Matrices are inverted by halves, down to this size or to batches of this many elements.
LEAF, LEAF_ELEMENTS = 16, 2**13


def abs2(x: Tensor) -> Tensor:
    """The squared modulus."""
    return x.real * x.real + x.imag * x.imag if x.is_complex() else x * x


def energy(x: Tensor) -> Tensor:
    """The squared norm along the last dimension, which is kept."""
    if x.dim() > 2 and not x.requires_grad:  # spares a temporary as large as x
        return torch.linalg.vector_norm(x, dim=-1, keepdim=True).square_()
    return abs2(x).sum(-1, keepdim=True)


def column_energy(matrix: Tensor) -> Tensor:
    """The squared norms of the columns. Going by strips spares a large temporary."""
    return torch.stack([abs2(strip).sum(-2) for strip in matrix.split(128, -2)]).sum(0)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product along the last dimension, which is kept."""
    return (a.conj() * b).real.sum(-1, keepdim=True)


def add_inner(start: Tensor, a: Tensor, b: Tensor, weight: float) -> Tensor:
    """start + weight Re(conj(a) b) for each entry, in one operation if they are real."""
    if a.is_complex() or b.is_complex():
        return torch.add(start, (a.conj() * b).real, alpha=weight)
    return torch.addcmul(start, a, b, value=weight)


def lerp(start: Tensor, end: Tensor, weight: Tensor) -> Tensor:
    """start + weight (end - start), for a real weight."""
    return (
        start + weight * (end - start)
        if start.is_complex() or end.is_complex()
        else start.lerp(end, weight)
    )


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


def diagonal(matrix: Tensor) -> Tensor:
    """A view of the diagonals of a batch of matrices."""
    return matrix.diagonal(dim1=-2, dim2=-1)


def cholesky(matrix: Tensor, jitters: tuple[float, ...] = JITTERS) -> Tensor:
    """Lower Cholesky factors. Only members that fail get jitter, and hopeless ones are NaN."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    failed = _has_failed(factor, info)
    if not failed.any():
        return factor
    if not jitters:
        return factor.masked_fill(failed[:, None, None], math.nan)
    jitter = jitters[0] * torch.finfo(matrix.dtype).eps * failed[:, None] * diagonal(matrix)
    return cholesky(matrix + torch.diag_embed(jitter.detach()), jitters[1:])


def inverse_cholesky(matrix: Tensor, jitters: tuple[float, ...] = JITTERS) -> Tensor:
    """The inverse K of the lower Cholesky factor, so that the matrix's inverse is K' K."""
    if matrix.requires_grad or _is_leaf(matrix):
        return _invert_triangle(cholesky(matrix, jitters))
    root = torch.zeros_like(matrix)
    failed = _has_failed(root, _invert_halves(matrix, root))
    if failed.any():
        root[failed] = _invert_triangle(cholesky(matrix[failed], jitters))
    return root


def _has_failed(triangle: Tensor, info: Tensor) -> Tensor:
    return (info != 0) | ~diagonal(triangle).real.sum(-1).isfinite()


def _is_leaf(matrix: Tensor) -> bool:
    return matrix.shape[-1] <= LEAF or matrix.numel() <= LEAF_ELEMENTS


def _invert_triangle(factor: Tensor) -> Tensor:
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False)


def _invert_halves(matrix: Tensor, root: Tensor) -> Tensor:
    """Fill in `root` by block elimination, and return LAPACK's `info`.

    The matrix products use all cores, where batched LAPACK uses one.
    """
    if _is_leaf(matrix):
        factor, info = torch.linalg.cholesky_ex(matrix)
        root.copy_(_invert_triangle(factor))
        return info
    half = matrix.shape[-1] // 2
    first, second = root[:, :half, :half], root[:, half:, half:]
    info = _invert_halves(matrix[:, :half, :half], first)
    below = matrix[:, half:, :half].bmm(first.mH)
    rest = torch.baddbmm(matrix[:, half:, half:], below, below.mH, alpha=-1)
    info = info | _invert_halves(rest, second)
    root[:, half:, :half] = second.bmm(below.bmm(first)).neg_()
    return info


def log_det(factor: Tensor) -> Tensor:
    """log det (L L') for triangular factors L, as (B, 1)."""
    return 2 * diagonal(factor).real.log().sum(-1, keepdim=True)


def probes(like: Tensor, *shape: int) -> Tensor:
    """Standard normal vectors that are the same on every call and leave the global seed alone."""
    generator = torch.Generator(like.device).manual_seed(0x5EED)
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=like.device)

"""Cholesky factors, their inverses, and products that skip half of a matrix."""

import math

import torch
from torch import Tensor

# Products go by strips of so many rows, and so skip the zeros of a triangle.
STRIP = 128
# Relative jitters tried in turn on a matrix that rounding has made indefinite, in units of eps.
JITTERS = (1e1, 1e3, 1e5)
# Matrices are inverted by halves, down to this size or to batches of this many elements.
LEAF, LEAF_ELEMENTS = 16, 2**13


def diagonal(matrix: Tensor) -> Tensor:
    """A view of the diagonals of a batch of matrices."""
    return matrix.diagonal(dim1=-2, dim2=-1)


def apply(matrix: Tensor, x: Tensor) -> Tensor:
    """(B, m, n) matrices times (B, n) vectors."""
    return (x[:, None] @ matrix.mT)[:, 0]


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
        return invert_triangle(cholesky(matrix, jitters))
    root = torch.zeros_like(matrix)
    failed = _has_failed(root, _invert_halves(matrix, root))
    if failed.any():
        root[failed] = invert_triangle(cholesky(matrix[failed], jitters))
    return root


def _has_failed(triangle: Tensor, info: Tensor) -> Tensor:
    return (info != 0) | ~diagonal(triangle).real.sum(-1).isfinite()


def _is_leaf(matrix: Tensor) -> bool:
    return matrix.is_cuda or matrix.shape[-1] <= LEAF or matrix.numel() <= LEAF_ELEMENTS


def invert_triangle(factor: Tensor) -> Tensor:
    """The inverses of lower triangular matrices."""
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False)


def _invert_halves(matrix: Tensor, root: Tensor) -> Tensor:
    """Fill in `root` by block elimination, and return LAPACK's `info`.

    The matrix products use all cores, where batched LAPACK uses one. A GPU has no such need.
    """
    if _is_leaf(matrix):
        factor, info = torch.linalg.cholesky_ex(matrix)
        root.copy_(invert_triangle(factor))
        return info
    half = matrix.shape[-1] // 2
    first = root[:, :half, :half]
    second = root[:, half:, half:]
    info = _invert_halves(matrix[:, :half, :half], first)
    below = matrix[:, half:, :half].bmm(first.mH)
    rest = torch.baddbmm(matrix[:, half:, half:], below, below.mH, alpha=-1)
    info = info | _invert_halves(rest, second)
    root[:, half:, :half] = second.bmm(below.bmm(first)).neg_()
    return info


def log_det(factor: Tensor) -> Tensor:
    """log det (L L') for triangular factors L, as (B, 1)."""
    return 2 * diagonal(factor).real.log().sum(-1, keepdim=True)


def lower_gram(left: Tensor, right: Tensor) -> Tensor:
    """left @ right'. Only the lower triangle is valid, which is all that a factorisation reads."""
    size, columns = left.shape[-2], right.mH.squeeze(0)
    if size <= STRIP or left.requires_grad:
        return left @ columns
    out = left.new_zeros(len(left), size, size)
    for rows in _strips(size):
        out[:, rows, : rows.stop] = left[:, rows] @ columns[..., : rows.stop]
    return out


def lower_times(triangle: Tensor, matrix: Tensor) -> Tensor:
    """triangle @ matrix."""
    if triangle.requires_grad or matrix.requires_grad:
        return triangle @ matrix
    matrix = matrix.expand(len(triangle), -1, -1)
    out = matrix.new_empty(matrix.shape)
    for rows in _strips(triangle.shape[-1]):
        out[:, rows].baddbmm_(triangle[:, rows, : rows.stop], matrix[:, : rows.stop], beta=0)
    return out


def _strips(size: int) -> list[slice]:
    return [slice(start, start + STRIP) for start in range(0, size, STRIP)]

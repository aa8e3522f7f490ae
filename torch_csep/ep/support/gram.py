"""The products of F's columns with each other and with y."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.batch import Stack, chunks, concatenate, everyone, take
from ..linalg.native import call, is_readable, views_of
from ..linalg.numerics import squared_norm
from ..linalg.triangles import diagonal, invert_triangle

# F' F is formed if it has at most so many elements, and at most so many rows for each signal.
MOST_ELEMENTS, ROWS_PER_SIGNAL = 2**24, 32


@dataclass(frozen=True)
class Gram:
    """Rows of F' F, looked up if the whole of it is worth forming, and else worked out."""

    vectors: Stack  # (N, M) the columns of F
    products: Stack | None  # (N, N)
    y: Tensor  # (B, M)
    overlap: Tensor  # (B, N) F' y
    power: Tensor  # (B or 1, N) the squared norms of the columns

    @staticmethod
    def of(F: Tensor, owner: Tensor, y: Tensor, uses: int = 1) -> "Gram":
        """For (G, M, N) matrices, and signals that will each need rows for so many supports."""
        vectors = Stack.of(F.mT.contiguous(), owner)
        rows = len(F) * F.shape[-1]
        products = None
        if rows * F.shape[-1] <= MOST_ELEMENTS and rows <= ROWS_PER_SIGNAL * uses * len(y):
            products = vectors.holding(F.mH @ F)
        overlap = vectors.times(y.conj()).conj().resolve_conj()
        return Gram(
            vectors, products, y, overlap, vectors.per_signal(squared_norm(vectors.data)[..., 0])
        )

    def columns(self, index: Tensor) -> Tensor:
        """(B, K, M) for (B, K) indices."""
        return self.vectors.rows(index)

    def rows(self, index: Tensor) -> Tensor:
        """(B, K, N) those rows of F' F."""
        if self.products is None:
            return self.vectors.times(self.columns(index).conj())
        return self.products.rows(index)

    def block(self, index: Tensor, used: Tensor) -> Tensor:
        """(B, K, K) the products of those columns with each other. Empty slots have zeros."""
        blocks = []
        for signals in chunks(everyone(index), index.shape[-1] * self.y.shape[-1]):
            vectors, own, kept = take((self.vectors, index, used), signals)
            columns = vectors.rows(own).mul_(kept[..., None])
            blocks.append(columns.conj() @ columns.mT)
        return concatenate(blocks)


def inverse_root(
    columns: Stack, weights: Tensor, index: Tensor, scale: Tensor, ridge: Tensor
) -> tuple[Tensor, Tensor]:
    """Factorise P = A' A + diag(ridge), where A has the real columns `index`, each times `scale`.

    Those three are (B, K), and the rows of A have (B or 1, M or 1) `weights`. Returns the (B, K, K)
    triangle R, with R' R the inverse of P, and (B, 1) the signals whose P is not positive definite.
    """
    (count, slots), (matrices, n, m) = index.shape, columns.data.shape
    if is_readable(columns.data) and is_readable(scale):
        root = scale.new_empty(count, slots * slots)
        failed = index.new_empty(count, 1, dtype=torch.bool)
        sizes = {"signals": count, "slots": slots, "matrices": matrices, "m": m, "n": n}
        given = {"columns": columns.data.flatten(1), "owner": columns.owner[:, None]}
        given["weights"] = weights
        own = {"index": index, "scale": scale, "ridge": ridge, "root": root, "failed": failed}
        call("inverse root", scale.dtype, count * slots**2 * m, views_of(sizes | given | own))
        return root.view(count, slots, slots), failed
    scaled = columns.rows(index)
    if weights.shape[-1] == 1:
        scale = scale * weights
    else:
        scaled.mul_(weights[:, None])
    scaled.mul_(scale[..., None])
    precision = scaled @ scaled.mT
    diagonal(precision).add_(ridge)
    factor, info = torch.linalg.cholesky_ex(precision)
    return invert_triangle(factor), info[:, None] != 0

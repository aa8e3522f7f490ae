"""The products of F's columns with each other and with y."""

from dataclasses import dataclass

from torch import Tensor

from ..linalg.batch import Stack
from ..linalg.numerics import squared_norm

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

"""From a table of NumPy or SciPy to a matrix F: its rows, its centres and its units."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._input.checks import ArrayLike
from .._input.copies import originals
from .._input.foreign import as_matrix, is_large_and_sparse
from .._input.operator import checked_map
from ..operators import Operator

Array = NDArray[np.float64]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Whole weights count repeats of a row, up to this mean.
MOST_REPEATS = 10


def on_cpu(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Tables are NumPy's, so the tensors made beside them must ignore torch's default device."""

    @wraps(method)
    def wrapper(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if torch.get_default_device().type == "cpu":  # the context would slow every operation
            return method(*arguments, **keywords)
        with torch.device("cpu"):
            return method(*arguments, **keywords)

    return wrapper


def compact(X: Any) -> Any:
    """An array, unless X is sparse and large."""
    if is_large_and_sparse(X):
        return X.tocsr()
    return np.asarray(X.toarray() if hasattr(X, "toarray") else X, dtype=np.float64)


def rows_of(X: Any, y: NDArray[Any], weights: Array) -> tuple[NDArray[np.intp], Array]:
    """The rows that count, in an order that depends only on their values, and their weights."""
    if not weights.any():
        raise ValueError("Every sample_weight is zero. At least one must be a non-zero number.")
    order = np.lexsort((X @ np.eye(X.shape[1], 1)[:, 0], y[:, 0]))
    if (weights % 1 == 0).all() and weights.mean() <= MOST_REPEATS:
        order = order.repeat(weights[order].astype(int))
        weights = np.ones_like(weights)
    order = order[weights[order] > 0]
    return order, weights[order]


def merged(X: Any, y: Array, weights: Array) -> Array:
    """The weights, with those of exact copies of a row moved to its first."""
    F = as_matrix(X, sparse=True)
    values = torch.from_numpy(y)[None]
    first = originals(F if isinstance(F, Tensor) else checked_map(F, values, False), values)
    if first is None:
        return weights
    return np.bincount(first[0].numpy(), weights, len(weights)).astype(float)


def standards(X: Any, weights: Array, centred: bool, scaled: bool) -> tuple[Array, Array]:
    """Each column's centre and unit. One that never varies has an infinite unit."""
    share = weights / weights.sum()
    centre = (share @ X) * centred
    if isinstance(X, np.ndarray):
        square = share @ (X - centre) ** 2
        low = X.min(0)
        high = X.max(0)
    else:
        square = np.maximum(share @ X.power(2) - centre**2, np.finfo(float).tiny)
        low, high = (x.toarray().ravel() for x in (X.min(0), X.max(0)))
    varies = (low != high) | ((high != 0) & (not centred))
    return centre, np.where(varies, np.sqrt(square) if scaled else 1.0, np.inf)


def without_direction(table: Array, direction: Array | None) -> Array:
    """The table in an orthonormal basis of all other directions, so with one row fewer.

    Centring alone leaves one direction in which y is exactly zero, which would pass for no noise.
    """
    return table if direction is None else _reflected(table, direction)[1:]


def _reflected(table: Array, direction: Array) -> Array:
    mirror = direction / np.linalg.norm(direction)
    mirror[0] += 1
    return table - np.outer(mirror, mirror @ table) / mirror[0]


def design(
    X: Any, centre: Array, unit: Array, rows: Array, *, ones: bool, direction: Array | None
) -> Array | Operator:
    """diag(rows) (X - centre) / unit, with a column of `ones`, and without a `direction`."""
    if isinstance(X, np.ndarray):
        table = np.c_[(X - centre) / unit, np.ones((len(X), int(ones)))]
        return without_direction(table * rows[:, None], direction)
    return as_matrix(_SparseDesign(X, centre, unit, rows, ones, direction))  # type: ignore[return-value]


class _SparseDesign:
    """The same through its products, since centring would fill X in."""

    def __init__(
        self, X: Any, centre: Array, unit: Array, rows: Array, ones: bool, direction: Array | None
    ) -> None:
        self.X, self.centre, self.unit, self.rows = X, centre, unit[:, None], rows[:, None]
        self.ones, self.direction = ones, direction
        self.shape = len(rows) - (direction is not None), len(unit) + ones

    def matmat(self, w: ArrayLike) -> Array:
        coef = w[: len(self.unit)] / self.unit
        constant = w[len(self.unit) :].sum(0)
        image = self.rows * (self.X @ coef - self.centre @ coef + constant)
        return without_direction(image, self.direction)

    def rmatmat(self, y: ArrayLike) -> Array:
        if self.direction is not None:
            y = _reflected(np.pad(y, ((1, 0), (0, 0))), self.direction)
        total = (self.rows * y).sum(0, keepdims=True)
        back = (self.X.T @ (self.rows * y) - self.centre[:, None] * total) / self.unit
        return np.r_[back, total] if self.ones else back


def diagonal_variance(X: Any, centre: Array, unit: Array, variance: Array) -> Array:
    """(K, rows) that of the rows' sums under (K, N) variances, without their correlations."""
    each = (variance[:, : len(unit)] / unit**2).T
    total = X.power(2) @ each - 2 * (X @ (centre[:, None] * each)) + centre**2 @ each
    return np.maximum(total, 0).T + variance[:, len(unit) :].sum(1, keepdims=True)

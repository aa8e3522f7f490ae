"""Sparse matrices, and the operators of SciPy and PyLops, as an `Operator`."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from operator import matmul
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..operators import Operator
from .checks import ArrayLike, as_tensor

# The most entries that are written out unasked: 128 MB in float64.
MOST_DENSE_ELEMENTS = 2**24

_OPERATORS = WeakIdKeyDictionary()


def as_matrix(F: ArrayLike | Operator, *, sparse: bool = False) -> Tensor | Operator:
    """A tensor or an `Operator`. With `sparse`, a large sparse matrix stays sparse."""
    if isinstance(F, Operator):
        return F
    if hasattr(F, "matmat") and hasattr(F, "rmatmat"):
        return _remembered(F, lambda: (F.matmat, F.rmatmat))
    if not (sparse and is_large_and_sparse(F)):
        return as_tensor("F", F)
    if isinstance(F, Tensor):
        return _of_sparse_tensor(F)
    F = F if F.format in ("csr", "csc") else F.tocsr()
    _require_finite(as_tensor("F", F.data))
    return _remembered(F, lambda: (partial(matmul, F), partial(_sparse_adjoint, F)))


def as_sparse_tensor(F: Any) -> Tensor:
    """A sparse matrix of SciPy's or torch's, as floating-point coordinates in order."""
    if not isinstance(F, Tensor):
        F = F.tocoo()
        places = torch.stack([as_tensor("F", x).long() for x in (F.row, F.col)])
        F = torch.sparse_coo_tensor(places, as_tensor("F", F.data), F.shape, check_invariants=True)
    F = F.detach().to_sparse_coo().coalesce()
    _require_finite(F.values())
    return F if F.is_floating_point() or F.is_complex() else F.double()


def _of_sparse_tensor(given: Tensor) -> Operator:
    """The same operator for as long as the tensor has the same entries."""
    F = as_sparse_tensor(given)
    if given in _OPERATORS:
        old, operator = _OPERATORS[given]
        alike = (old.dtype, old.device, old.shape) == (F.dtype, F.device, F.shape)
        if alike and old.indices().equal(F.indices()) and old.values().equal(F.values()):
            return operator
    F = F.clone()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        rows = F.to_sparse_csr()
        columns = F.mT.conj_physical().coalesce().to_sparse_csr()
    operator = Operator(partial(_by_torch, rows), partial(_by_torch, columns), (len(F), F.size(1)))
    _OPERATORS[given] = F, operator
    return operator


def is_large_and_sparse(F: Any) -> bool:
    """Whether F is one sparse matrix that is too large to be written out."""
    if isinstance(F, Tensor):
        sparse = F.layout != torch.strided and not (F.requires_grad and torch.is_grad_enabled())
    else:
        sparse = hasattr(F, "tocsr")
    return sparse and len(F.shape) == 2 and F.shape[0] * F.shape[1] > MOST_DENSE_ELEMENTS


def _require_finite(values: Tensor) -> None:
    if not values.isfinite().all():
        raise ValueError("F must be finite, but it stores NaN or infinity.")


class _Memo:
    """Rides on the user's object, so that it lives as long. Copies and pickles leave it behind."""

    def __init__(self, source: Any, operator: Operator) -> None:
        self.source, self.operator = source, operator

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return tuple, ()


def _remembered(F: Any, products: Callable[[], tuple[Any, Any]]) -> Operator:
    """The same operator for the same object, so that its spectrum is measured once."""
    memo = getattr(F, "_torch_csep", None)
    if isinstance(memo, _Memo) and memo.source is F and memo.operator.shape == tuple(F.shape):
        return memo.operator
    forward, adjoint = (partial(_by_numpy, product) for product in products())
    operator = Operator(forward, adjoint, F.shape)
    with suppress(AttributeError):
        F._torch_csep = _Memo(F, operator)
    return operator


def _by_numpy(product: Callable[[ArrayLike], ArrayLike], x: Tensor) -> Tensor:
    columns = x.reshape(-1, x.shape[-1]).numpy(force=True).T
    result = as_tensor("The operator's result", product(columns).T)
    dtype = x.dtype.to_complex() if result.is_complex() else x.dtype
    return result.to(x.device, dtype).reshape(*x.shape[:-1], -1)


def _sparse_adjoint(F: Any, y: ArrayLike) -> ArrayLike:
    return (F.T @ y.conj()).conj()


def _by_torch(F: Tensor, x: Tensor) -> Tensor:
    dtype = torch.promote_types(F.dtype, x.dtype)
    result = F.to(dtype) @ x.reshape(-1, x.shape[-1]).mT.to(dtype)
    return result.mT.reshape(*x.shape[:-1], -1)

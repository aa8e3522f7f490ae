"""A matrix that is known only through its products with vectors."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .batch import cast
from .krylov import Product, conjugate_gradients, spectral_density
from .numerics import inner, probes, squared_norm

# The spectrum is estimated from this many random numbers, which gives traces to about 0.5%.
PROBE_ELEMENTS = 2**17
MOST_PROBES = 256
LANCZOS_STEPS = 48
# The error that a product with F may carry, in units of its dtype's eps.
PRODUCT_ERROR = 8


class _Linear(torch.autograd.Function):
    """A linear function with a known adjoint, so the user's code needs no autograd."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, function: Product, adjoint: Product) -> Tensor:
        ctx.adjoint = adjoint
        return function(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return ctx.adjoint(grad), None, None


def linear(x: Tensor, function: Product, adjoint: Product) -> Tensor:
    """function(x), differentiated by `adjoint`."""
    if x.requires_grad and torch.is_grad_enabled():
        return _Linear.apply(x, function, adjoint)
    return function(x)


class LinearMap:
    """Two functions on (S, N) and (S, M) tensors, always called in the dtype of `like`."""

    def __init__(
        self,
        forward: Product,
        adjoint: Product,
        shape: tuple[int, int],
        like: Tensor,
        bands: Tensor | None,
    ) -> None:
        self._forward, self._adjoint, self.shape = forward, adjoint, shape
        self.like = like.new_empty(0)
        self.bands = bands  # (N,) labels 0, 1, ... of coordinates that F measures equally well
        self._measured: dict[object, Tensor | None] = {}
        self.error = PRODUCT_ERROR * torch.finfo(like.dtype).eps

    def once(self, measure: Callable[["LinearMap"], Tensor | None]) -> Tensor | None:
        """`measure(self)`, computed on first use."""
        if measure not in self._measured:
            self._measured[measure] = measure(self)
        return self._measured[measure]

    def _call(self, x: Tensor, function: Product, adjoint: Product) -> Tensor:
        flat = x.to(self.like.dtype).reshape(-1, x.shape[-1])
        return linear(flat, function, adjoint).to(x.dtype).reshape(*x.shape[:-1], -1)

    def times(self, x: Tensor) -> Tensor:
        """F x."""
        return self._call(x, self._forward, self._adjoint)

    def adjoint_times(self, x: Tensor) -> Tensor:
        """F' x."""
        return self._call(x, self._adjoint, self._forward)

    def row_gram(self, x: Tensor) -> Tensor:
        """F F' x."""
        return self.times(self.adjoint_times(x))

    def column_gram(self, x: Tensor) -> Tensor:
        """F' F x."""
        return self.adjoint_times(self.times(x))

    @cached_property
    def spectrum(self) -> tuple[Tensor, Tensor]:
        """Squared singular values and their counts, each (1, K). Orthogonal rows give K = 1."""
        m, n = self.shape
        size, gram = (m, self.row_gram) if m <= n else (n, self.column_gram)
        count = max(1, min(MOST_PROBES, PROBE_ELEMENTS // size))
        starts = cast(probes(self.like, count, size), torch.float64).sgn()
        nodes, weights = spectral_density(gram, starts, min(size, LANCZOS_STEPS), 10 * self.error)
        if nodes.amax() - nodes.amin() <= 10 * self.error * nodes.amax():
            nodes, weights = nodes.mean(-1, keepdim=True), weights.sum(-1, keepdim=True)
        return nodes * (nodes > 10 * self.error * nodes.amax()), weights * size

    def power(self) -> Tensor:
        """(1, 1) the mean squared norm of a column."""
        return inner(*self.spectrum) / self.shape[1]

    def outside_range(self, y: Tensor) -> Tensor:
        """(B, 1) the squared norm of y that no w explains, or zero where that stays undecided."""
        nodes, counts = self.spectrum
        if self.shape[0] <= self.shape[1] and not (counts * (nodes == 0)).any():
            return torch.zeros_like(squared_norm(y))
        rhs = self.adjoint_times(y)
        allowed = self.error**2 * squared_norm(rhs)
        w, left = conjugate_gradients(self.column_gram, rhs, allowed)
        return squared_norm(y - self.times(w)) * (left <= allowed)

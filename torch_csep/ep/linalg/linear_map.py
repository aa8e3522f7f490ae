"""A matrix that is known only through its products with vectors."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from .batch import cast
from .krylov import Product, conjugate_gradients, spectral_density
from .numerics import abs2, inner, probes, squared_norm

Result = TypeVar("Result")

# The spectrum is estimated from this many random numbers, which gives traces to about 0.5%.
PROBE_ELEMENTS = 2**17
MOST_PROBES = 256
LANCZOS_STEPS = 48
# A few random vectors show whether the columns differ in norm, and more measure them to 5%.
FEW_PROBES, COLUMN_PROBES = 8, 256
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


def _is_even(power: Tensor, means: Tensor) -> bool:
    """Whether chance explains the spread: these logs of chi-squared have a variance of 0.28."""
    spread = (power / means).clamp_min(1e-30).log()
    return bool(spread.var(correction=0) < 0.45 + 2 / power.numel() ** 0.5 and spread.max() < 2)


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
        self._measured: dict[object, Any] = {}
        self.error = PRODUCT_ERROR * torch.finfo(like.dtype).eps

    def once(self, measure: Callable[["LinearMap"], Result]) -> Result:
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
            nodes = nodes.mean(-1, keepdim=True)
            weights = weights.sum(-1, keepdim=True)
        return nodes * (nodes > 10 * self.error * nodes.amax()), weights * size

    @cached_property
    def column_power(self) -> Tensor:
        """(1, N) estimates of the columns' squared norms, or (1, 1) if they seem equal."""
        power = self._probe_columns(FEW_PROBES)
        if _is_even(power, power.mean()):
            return inner(*self.spectrum) / self.shape[1]
        if self.bands is not None:
            sizes = self.bands.unique(return_counts=True)[1]
            totals = power.new_zeros(len(sizes)).index_add_(0, self.bands, power[0])
            means = (totals / sizes)[None, self.bands]
            if _is_even(power, means):
                return means
        power = self._probe_columns(COLUMN_PROBES)
        return power * (power > self.error**2 * power.max())

    def _probe_columns(self, count: int) -> Tensor:
        """The mean of |F' g|^2 over random g. If there are enough for a basis, it is exact."""
        m, n = self.shape
        basis = m <= count == COLUMN_PROBES
        size = max(1, PROBE_ELEMENTS // n)
        generator = torch.Generator(self.like.device)
        if basis:
            parts = iter(torch.diag(self.like.new_ones(m)).split(size))
        else:
            parts = (
                self.like.new_empty(min(size, count - start), m).normal_(generator=generator)
                for start in range(0, count, size)
            )
        total = sum(abs2(self.adjoint_times(x)).double().sum(0, keepdim=True) for x in parts)
        return torch.as_tensor(total, device=self.like.device) / (1 if basis else count)

    def scaled(self, scales: Tensor) -> "LinearMap":
        """F diag(scales), for (1, N) scales."""
        scales = scales.to(self.like.real.dtype)
        return self._derived(
            lambda w: self._forward(w * scales), lambda y: self._adjoint(y) * scales, self.shape
        )

    def _derived(self, forward: Product, adjoint: Product, shape: tuple[int, int]) -> "LinearMap":
        derived = LinearMap(forward, adjoint, shape, self.like, None)
        derived.error = self.error
        return derived

    def restricted(self, weights: Tensor) -> "LinearMap":
        """diag(weights) F without the rows of weight zero, for (M,) weights."""
        rows = weights.nonzero()[:, 0]
        kept = weights[rows].to(self.like.real.dtype)
        m, n = self.shape
        return self._derived(
            lambda w: self._forward(w)[:, rows] * kept,
            lambda y: self._adjoint(y.new_zeros(len(y), m).index_copy(1, rows, y * kept)),
            (len(rows), n),
        )

    def outside_range(self, y: Tensor, weights: Tensor | None) -> Tensor:
        """(B, 1) the squared norm of y that no weights * F w explains, or zero if undecided."""
        nodes, counts = self.spectrum
        if self.shape[0] <= self.shape[1] and not (counts * (nodes == 0)).any():
            return torch.zeros_like(squared_norm(y))
        rows = 1.0 if weights is None else weights
        rhs = self.adjoint_times(rows * y)
        allowed = self.error**2 * squared_norm(rhs)
        w, left = conjugate_gradients(
            lambda x: self.adjoint_times(rows * rows * self.times(x)), rhs, allowed
        )
        return squared_norm(y - rows * self.times(w)) * (left <= allowed)

"""Tied EP for an F that is known only through its products with vectors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from .batch import cast
from .gaussian import Invertible, Normals, Response
from .krylov import Product, conjugate_gradients, spectral_density
from .numerics import energy, half_dof, inner, log_gaussian, probes

# The spectrum is estimated from this many random numbers, which gives traces to about 0.5%.
PROBE_ELEMENTS = 2**17
MOST_PROBES = 256
LANCZOS_STEPS = 48
# Enough for a condition number of F of about 50 without noise, and for far more with it.
CONJUGATE_GRADIENT_STEPS = 500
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
        """(B, 1) the energy of y that no w explains, or zero where that stays undecided."""
        nodes, counts = self.spectrum
        if self.shape[0] <= self.shape[1] and not (counts * (nodes == 0)).any():
            return torch.zeros_like(energy(y))
        rhs = self.adjoint_times(y)
        allowed = self.error**2 * energy(rhs)
        w, left = conjugate_gradients(self.column_gram, rhs, allowed, CONJUGATE_GRADIENT_STEPS)
        return energy(y - self.times(w)) * (left <= allowed)


@dataclass(frozen=True)
class OperatorForm(Invertible):
    """C = t F F' + noise. Traces come from F's spectrum, and solves from conjugate gradients."""

    floor: ClassVar[float] = 1e-20

    F: LinearMap
    y: Tensor  # (B, M)
    noiseless: bool

    @property
    def rows(self) -> int:
        return self.F.shape[0]

    def misfit(self, w: Tensor) -> Tensor:
        return energy(self.y - self.F.times(w))

    def pool(self, var: Tensor) -> Tensor:
        return var.mean(-1, keepdim=True)

    def _solve(
        self, rhs: Tensor, tie: Tensor, noise_var: Tensor, size: Tensor
    ) -> tuple[Tensor, Tensor]:
        """C^-1 rhs, to the rounding of a vector of energy `size`, and the relative error left."""
        nodes = self.F.spectrum[0].to(tie.dtype)
        if nodes.shape[-1] == 1 and self.F.shape[0] <= self.F.shape[1]:
            return rhs / (tie * nodes + noise_var), torch.zeros_like(size)
        error = max(self.F.error, PRODUCT_ERROR * torch.finfo(rhs.dtype).eps)

        def covariance(x: Tensor) -> Tensor:
            return tie * self.F.row_gram(x) + noise_var * x

        @torch.no_grad()
        def inverse(x: Tensor, size: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
            allowed = error**2 * (energy(x) + size)
            solved, left = conjugate_gradients(covariance, x, allowed, CONJUGATE_GRADIENT_STEPS)
            return solved, torch.where(left > allowed, (left / energy(x)).sqrt(), 0.0)

        solved, inexactness = inverse(rhs.detach(), size.detach())
        if torch.is_grad_enabled():
            # One step of iterative refinement: nothing in value, and the whole derivative.
            defect = rhs - covariance(solved)
            solved = solved + linear(defect, torch.zeros_like, lambda grad: inverse(grad)[0])
        return solved, inexactness

    def respond(self, sites: Normals, noise_var: Tensor) -> Response:
        (m, n), tie = self.F.shape, self.pool(sites.var)
        nodes, counts = cast(self.F.spectrum, tie.dtype)
        error = self.y - self.F.times(sites.mean)
        solved, inexactness = self._solve(error, tie, noise_var, energy(self.y))
        if self.noiseless:
            counts = counts * (nodes > 0)
        rank = counts.sum(-1, keepdim=True) if self.noiseless else min(m, n)
        spectrum = tie * nodes + noise_var + (counts == 0)
        cavity_var = (n - rank + inner(counts, noise_var / spectrum)) / inner(
            counts, nodes / spectrum
        )
        log_det = inner(counts, spectrum.log())
        if not self.noiseless:
            log_det, rank = log_det + (m - rank) * noise_var.log(), m
        log_evidence = log_gaussian(inner(error, solved), log_det, rank, half_dof(error))
        return Response(self.F.adjoint_times(solved), cavity_var, log_evidence, inexactness)

    def hold(self, sites: Normals, noise_var: Tensor) -> "OperatorForm":
        return self

    def explain(self, w: Tensor, noise: Tensor, site_var: Tensor, noise_var: Tensor) -> Tensor:
        tie, noise_var = self.pool(site_var)[:, None], noise_var[:, None]
        measured = self.F.times(w) + noise * noise_var.sqrt()
        return tie * self.F.adjoint_times(
            self._solve(measured, tie, noise_var, energy(measured))[0]
        )

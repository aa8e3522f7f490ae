"""Batched Krylov methods. Each row is its own system and stops on its own."""

from collections.abc import Callable

import torch
from torch import Tensor

from .numerics import inner, squared_norm

Product = Callable[[Tensor], Tensor]

# Enough for a condition number of F of about 50 without noise, and for far more with it.
CONJUGATE_GRADIENT_STEPS = 500


def conjugate_gradients(
    product: Product,
    rhs: Tensor,
    allowed: Tensor,
    precondition: Product = lambda x: x,
    steps: int = CONJUGATE_GRADIENT_STEPS,
) -> tuple[Tensor, Tensor]:
    """Solve with a positive semi-definite matrix until the residual's squared norm is `allowed`.

    Returns the solution and that squared norm, which is measured by the preconditioner.
    """
    x = torch.zeros_like(rhs)
    residual = rhs
    direction = precondition(rhs)
    size = inner(residual, direction)
    for _ in range(steps):
        running = size > allowed
        if not running.any():
            break
        image = product(direction)
        curvature = inner(direction, image)
        step = torch.where(running & (curvature > 0), size / curvature, 0.0)
        x = x + step * direction
        residual = residual - step * image
        slope = precondition(residual)
        size, previous = inner(residual, slope), size
        direction = slope + torch.where(running, size / previous, 0.0) * direction
    return x, size


def spectral_density(
    product: Product, starts: Tensor, steps: int, noise: float
) -> tuple[Tensor, Tensor]:
    """Nodes and weights, summing to one, that integrate over a symmetric matrix's eigenvalues.

    This is Gauss quadrature from the Lanczos recurrence, averaged over random `starts`.
    `noise` is the relative size below which a new direction is only rounding.
    """
    vector = starts / squared_norm(starts).sqrt()
    previous = torch.zeros_like(starts)
    coupling = torch.zeros_like(squared_norm(starts))
    diagonal, couplings = [], []
    for _ in range(steps):
        image = product(vector)
        diagonal.append(inner(vector, image))
        image = image - diagonal[-1] * vector - coupling * previous
        coupling = squared_norm(image).sqrt()
        coupling = coupling * (coupling > noise * diagonal[0])
        couplings.append(coupling)
        if not coupling.any():
            break
        vector, previous = torch.where(coupling > 0, image / coupling, 0.0), vector
    below = torch.diag_embed(torch.cat(couplings, -1)[:, :-1], -1)
    nodes, vectors = torch.linalg.eigh(torch.diag_embed(torch.cat(diagonal, -1)) + below)
    return nodes.reshape(1, -1), (vectors[:, 0] ** 2).reshape(1, -1) / len(starts)


def gmres(
    product: Product, rhs: Tensor, tol: Tensor | float, restart: int, cycles: int
) -> tuple[Tensor, Tensor]:
    """Solve with any real matrix, to `tol` relative to each row of `rhs`.

    This is the conjugate-residual form of GMRES: the images of the search directions are kept
    orthonormal, so the residual never grows. Returns the solution and its relative residual.
    """
    length = torch.linalg.vector_norm(rhs, dim=-1, keepdim=True)
    residual = torch.where(length > 0, rhs / length, 0.0)
    x, allowed = torch.zeros_like(rhs), tol * tol
    directions, images = rhs.new_empty(2, len(rhs), restart, rhs.shape[-1])
    for count in range(restart * cycles):
        running = squared_norm(residual) > allowed
        if count and not running.any():
            break
        k = count % restart
        direction, image = residual, product(residual)
        overlap = image[:, None] @ images[:, :k].mT
        direction = direction[:, None].baddbmm(overlap, directions[:, :k], alpha=-1)[:, 0]
        image = image[:, None].baddbmm(overlap, images[:, :k], alpha=-1)[:, 0]
        size = squared_norm(image)
        scale = torch.where(running & (size > 0), size.rsqrt(), 0.0)
        torch.mul(direction, scale, out=directions[:, k])
        torch.mul(image, scale, out=images[:, k])
        step = inner(images[:, k], residual)
        x = x.addcmul_(step, directions[:, k])
        residual = residual.addcmul(step, images[:, k], value=-1)
    return x * length, squared_norm(residual).sqrt()

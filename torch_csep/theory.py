"""How many measurements to take: thresholds and errors for large i.i.d. Gaussian matrices.

`rho` is the share of non-zeros, and `alpha` = M / N the measurement rate. Finite problems need a
margin above a threshold: about 0.05 at N = 200.
"""

import math

import torch
from torch import Tensor

from .ep import GaussianSlab

__all__ = ["ep_threshold", "l1_threshold", "predicted_mse"]

_DOUBLE = {"dtype": torch.float64, "device": "cpu"}


def _check_rho(rho: float) -> None:
    if not 0 <= rho <= 1:
        raise ValueError(f"rho must be between 0 and 1, but it is {rho}.")


def l1_threshold(rho: float) -> float:
    """The least alpha at which L1 minimisation recovers a noiseless signal, by the replica method.

    Let phi be the normal density and H its tail. Then alpha = 2 (1 - rho) H(z) + rho, where z is
    the one root of rho z = 2 (1 - rho) (phi(z) - z H(z)).
    """
    _check_rho(rho)
    if rho == 0:
        return 0.0
    low, high = 0.0, 40.0
    for _ in range(60):
        z = (low + high) / 2
        tail = math.erfc(z / math.sqrt(2)) / 2
        density = math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        low, high = (z, high) if rho * z < 2 * (1 - rho) * (density - z * tail) else (low, z)
    return 2 * (1 - rho) * tail + rho


def _mmse(rho: float, noise_var: Tensor) -> Tensor:
    """The least mean squared error of w from w + noise, for each of (K,) noise variances."""
    one, var = torch.ones((), **_DOUBLE), noise_var[:, None]  # type: ignore[call-overload]
    prior = GaussianSlab((rho * one).logit(), 0 * one, one)
    # The observation has features at the widths of both noise and slab, so the grid is geometric.
    steps = torch.linspace(0, 1, 800, **_DOUBLE)  # type: ignore[call-overload]
    reach = torch.asinh(9 * (1 + 1 / var).sqrt())
    seen = var.sqrt() * torch.sinh(reach * steps)
    weight = prior.log_normalizer(seen, var).exp() * var.sqrt() * torch.cosh(reach * steps) * reach
    return 2 * torch.trapezoid(weight * prior.tilt(seen, var).variance, steps)


def ep_threshold(rho: float) -> float:
    """The least alpha at which EP recovers a noiseless signal, by state evolution.

    Let mmse(s) be the least error with which one entry can be estimated under a noise of variance
    s. A sweep turns an error e into mmse(e / alpha). So the error falls to zero if alpha is above
    mmse(s) / s for all s.
    """
    _check_rho(rho)
    if rho in (0, 1):
        return float(rho)
    noise_var = torch.logspace(-9, 1, 1000, **_DOUBLE)  # type: ignore[call-overload]
    return max(rho, float((_mmse(rho, noise_var) / noise_var).max()))


def predicted_mse(rho: float, alpha: float, noise_std: float = 0.0, scale: float = 1.0) -> float:
    """The mean squared error of a coordinate that EP reaches, for an F with columns of unit norm.

    Args:
        noise_std: The noise's standard deviation, in the units of y.
        scale: The slab's standard deviation. The result is in its units, squared.
    """
    _check_rho(rho)
    for name, value in (("alpha", alpha), ("scale", scale)):
        if not 0 < value < math.inf:
            raise ValueError(f"{name} must be positive and finite, but it is {value}.")
    if not 0 <= noise_std < math.inf:
        raise ValueError(f"noise_std must be zero or positive, but it is {noise_std}.")
    noise_var = (noise_std / scale) ** 2
    if rho == 0 or (noise_var == 0 and alpha > ep_threshold(rho)):
        return 0.0
    # From the prior's error, state evolution descends to the largest e with mmse(s(e)) = e.
    # Each round brackets that root on a finer grid.
    high = math.log(rho)
    low = math.log(rho * min(noise_var or 1e-12, 1e-6)) - 5
    for _ in range(4):
        error = torch.linspace(high, low, 400, **_DOUBLE).exp()  # type: ignore[call-overload]
        stuck = _mmse(rho, noise_var + error / alpha) >= error
        first = max(1, int(stuck.int().argmax()) if stuck.any() else len(error) - 1)
        high = math.log(error[first - 1])
        low = math.log(error[first])
    return math.exp(low) * scale**2

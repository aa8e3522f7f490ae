"""Other sparse decoders, for one signal at a time, in NumPy.

SciPy and scikit-learn supply Basis Pursuit and OMP. The rest follow their published descriptions.
Each takes F, y and the true number of non-zeros k, which the greedy methods need.
"""

from collections.abc import Callable
from functools import wraps

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linprog
from scipy.special import expit, logit, ndtr
from sklearn.linear_model import orthogonal_mp

Array = NDArray[np.float64]
Decoder = Callable[[Array, Array, int], Array]


def on_unit_columns(decoder: Decoder) -> Decoder:
    """These methods compare correlations, and so assume columns of equal norm."""

    @wraps(decoder)
    def scaled(F: Array, y: Array, k: int) -> Array:
        norms = np.linalg.norm(F, axis=0)
        return decoder(F / norms, y, k) / norms

    return scaled


def _fit_on(F: Array, y: Array, support: Array) -> Array:
    w = np.zeros(F.shape[1])
    w[support] = np.linalg.lstsq(F[:, support], y)[0]
    return w


def _largest(x: Array, count: int) -> Array:
    return np.argsort(-np.abs(x))[:count]


def basis_pursuit(F: Array, y: Array, k: int) -> Array:
    """The least L1 norm, as a linear program solved by HiGHS."""
    n = F.shape[1]
    parts = linprog(np.ones(2 * n), A_eq=np.hstack([F, -F]), b_eq=y, method="highs").x
    return parts[:n] - parts[n:]


@on_unit_columns
def omp(F: Array, y: Array, k: int) -> Array:
    """Orthogonal Matching Pursuit, run until y is reproduced. That beats stopping at k."""
    return orthogonal_mp(F, y, tol=1e-12)


@on_unit_columns
def romp(F: Array, y: Array, k: int) -> Array:
    """Regularized OMP: add the strongest group of correlations within a factor of two."""
    w, support = np.zeros(F.shape[1]), np.zeros(0, dtype=int)
    while len(support) < len(y) and np.linalg.norm(y - F @ w) > 1e-9:
        match = np.abs(F.T @ (y - F @ w))
        best = _largest(match, min(k, len(y) - len(support)))
        groups = [best[(match[best] <= top) & (match[best] >= top / 2)] for top in match[best]]
        grown = np.union1d(support, max(groups, key=lambda group: (match[group] ** 2).sum()))
        if len(grown) == len(support):
            break
        support, w = grown, _fit_on(F, y, grown)
    return w


def _merge_and_prune(F: Array, y: Array, k: int, new: int, refit: bool) -> Array:
    w = best = np.zeros(F.shape[1])
    for _ in range(50):
        room = max(1, min(new, len(y) - np.count_nonzero(w)))
        wide = _fit_on(F, y, np.union1d(np.flatnonzero(w), _largest(F.T @ (y - F @ w), room)))
        kept = _largest(wide, k)
        previous, w = w, _fit_on(F, y, kept) if refit else wide * np.isin(range(len(w)), kept)
        best = min(best, w, key=lambda x: np.linalg.norm(y - F @ x))
        if np.allclose(w, previous, atol=1e-10):
            break
    return best


@on_unit_columns
def cosamp(F: Array, y: Array, k: int) -> Array:
    """CoSaMP: merge the 2k best correlations into the support, fit, and prune to k."""
    return _merge_and_prune(F, y, k, 2 * k, refit=False)


@on_unit_columns
def subspace_pursuit(F: Array, y: Array, k: int) -> Array:
    """Subspace Pursuit: merge k, fit, prune to k, and fit again."""
    return _merge_and_prune(F, y, k, k, refit=True)


def sl0(F: Array, y: Array, k: int) -> Array:
    """Smoothed L0: projected ascent on sum exp(-w^2 / 2 sigma^2), as sigma falls slowly."""
    inverse = np.linalg.pinv(F)
    w = inverse @ y
    for sigma in 2 * np.abs(w).max() * np.geomspace(1, 1e-7, 150):
        for _ in range(5):
            w = w - 2 * w * np.exp(-((w / sigma) ** 2) / 2)
            w = w - inverse @ (F @ w - y)
    return w


@on_unit_columns
def amp(F: Array, y: Array, k: int) -> Array:
    """Approximate Message Passing with soft thresholds, at the minimax level for M / N."""
    (m, n), levels = F.shape, np.linspace(0.05, 3, 60)
    tails = np.array([_soft_risk(z) for z in levels])
    level = levels[np.argmax((1 - n / m * tails) / (1 + levels**2 - tails))]
    w, residual = np.zeros(n), y
    for _ in range(500):
        field = w + F.T @ residual
        w = np.sign(field) * np.maximum(np.abs(field) - level * residual.std(), 0)
        residual = y - F @ w + residual * np.count_nonzero(w) / m
        if not 1e-9 < np.linalg.norm(residual) < 1e6:
            break
    return w


def _soft_risk(z: float) -> float:
    """The mean square of a standard normal after soft thresholding at z."""
    return 2 * ((1 + z * z) * ndtr(-z) - z * np.exp(-z * z / 2) / np.sqrt(2 * np.pi))


def _tilted(mean: Array, var: Array, rho: float) -> tuple[Array, Array, Array]:
    """Inclusion, mean and variance of a spike and unit slab times N(mean, var)."""
    p = expit(logit(rho) + (np.log(var / (1 + var)) + mean**2 / (var * (1 + var))) / 2)
    slab = mean / (1 + var)
    return p, p * slab, p * var / (1 + var) + p * (1 - p) * slab**2


def em_bp(F: Array, y: Array, k: int) -> Array:
    """Relaxed belief propagation with a spike and unit slab, damped, and rho learned by EM."""
    (m, n), squares = F.shape, F * F
    rho = m / n / 2
    w, var, score, spread = np.zeros(n), np.full(n, rho), np.zeros(m), None
    for _ in range(500):
        fresh = squares @ var + 1e-14
        onsager = fresh * score
        spread = fresh if spread is None else (spread + fresh) / 2
        score = (score + (y - F @ w + onsager) / fresh) / 2
        width = 1 / (squares.T @ (1 / spread))
        p, mean, var = _tilted(w + width * (F.T @ score), width, rho)
        step, w, rho = np.abs(mean - w).max(), (w + mean) / 2, np.clip(p.mean(), 1e-3, 0.999)
        if not 1e-8 < step < 1e3:
            break
    return w


def algorithm_1(F: Array, y: Array, rho: float, noise_std: float = 0.0) -> Array:
    """EP as published: an N x N inverse in each sweep, beta = 1e9 without noise.

    The paper names no damping. This keeps 0.9 of each site, and clips its variance.
    """
    beta = noise_std**-2 if noise_std else 1e9
    data_precision, data_field = beta * F.T @ F, beta * F.T @ y
    site_mean, site_var, moments = np.zeros(F.shape[1]), np.ones(F.shape[1]), np.inf
    for _ in range(1000):
        sigma = np.linalg.inv(data_precision + np.diag(1 / site_var))
        own = sigma.diagonal()
        var = 1 / np.maximum(1 / own - 1 / site_var, 1e-10)
        cavity = var * (sigma @ (data_field + site_mean / site_var) / own - site_mean / site_var)
        _, mean, variance = _tilted(cavity, var, rho)
        with np.errstate(divide="ignore"):
            wanted = (1 / (1 / np.maximum(variance, 1e-30) - 1 / var)).clip(1e-10, 1e10)
        site_mean += 0.1 * (mean + wanted / var * (mean - cavity) - site_mean)
        site_var += 0.1 * (wanted - site_var)
        previous, moments = moments, np.array([mean, variance + mean**2])
        if np.abs(moments - previous).sum(0).max() < 1e-6:
            break
    return mean


PAPER_BASELINES: dict[str, Decoder] = {
    "Basis Pursuit": basis_pursuit,
    "OMP": omp,
    "ROMP": romp,
    "CoSaMP": cosamp,
    "Subspace Pursuit": subspace_pursuit,
    "SL0": sl0,
    "AMP": amp,
    "EM-BP": em_bp,
}

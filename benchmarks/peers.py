"""Accuracy and time, side by side with other sparse decoders."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import torch
from sklearn.linear_model import ARDRegression, Lasso, orthogonal_mp_gram
from spgl1 import spgl1

import torch_csep as csep
from torch_csep.problems import draw, mse, nmse_db

from .baselines import Array, algorithm_1, basis_pursuit
from .harness import main, timed

# Methods that take one signal at a time run on no more than this many.
SAMPLE = 8


def _omp(F: Array, y: Array, noise_std: float) -> Array:
    norms = np.linalg.norm(F, axis=0)
    unit, stop = F / norms, max(len(F) * noise_std**2, 1e-10)
    w = orthogonal_mp_gram(unit.T @ unit, unit.T @ y.T, tol=stop, norms_squared=(y**2).sum(1))
    return w.T / norms


def lasso(F: Array, y: Array, penalty: float) -> Array:
    """scikit-learn's Lasso on a batch."""
    return Lasso(penalty, fit_intercept=False, precompute=True, max_iter=3000).fit(F, y.T).coef_


def best_penalty(F: Array, y: Array, w: Array, powers: Iterable[float]) -> float:
    """The Lasso penalty with the least error, among these negative powers of ten of the largest."""
    top = np.abs(y @ F).max() / len(F)
    return min(
        (top * 10**-x for x in powers), key=lambda x: nmse_db(lasso(F, y, x).reshape(w.shape), w)
    )


def _methods(
    F: Array, y: Array, w: Array, rho: float, noise_std: float
) -> dict[str, tuple[Callable[[Array], Array], int]]:
    """Each method, and on how many signals it runs."""

    def ours(method: str, y: Array) -> Array:
        return csep.solve(F, y, csep.SpikeAndSlab(rho), noise_std, method=method).mean.numpy()

    def each(
        decode: Callable[[Array], Array], count: int = SAMPLE
    ) -> tuple[Callable[[Array], Array], int]:
        return lambda y: np.array([decode(row) for row in y]), count

    penalty = best_penalty(F, y[:SAMPLE], w[:SAMPLE], np.arange(1, 5.1, 0.5))
    misfit = noise_std * len(F) ** 0.5
    methods = {
        "torch_csep": (partial(ours, "auto"), len(y)),
        "torch_csep, tied": (partial(ours, "tied"), len(y)),
        "Algorithm 1": each(lambda row: algorithm_1(F, row, rho, noise_std)),
        "OMP": (partial(_omp, F, noise_std=noise_std), len(y)),
        "Lasso": (partial(lasso, F, penalty=penalty), len(y)),
        "ARD": each(lambda row: ARDRegression(fit_intercept=False).fit(F, row).coef_),
        "SPGL1": each(lambda row: spgl1(F, row, sigma=misfit, opt_tol=1e-6, iter_lim=3000)[0]),
    }
    return (
        methods
        if noise_std
        else methods | {"Basis Pursuit": each(lambda row: basis_pursuit(F, row, 0))}
    )


def _table(cases: list[tuple[str, int, float, float]], quick: bool) -> Iterator[Iterable[object]]:
    columns: dict[str, list[str]] = {}
    m, n = (16, 32) if quick else (128, 256)
    for kind, batch, rho, noise_std in cases:
        F, y, w = (
            x.numpy()
            for x in draw(m, n, rho, noise_std, kind, batch=min(batch, 2) if quick else batch)
        )
        for name, (method, count) in _methods(F, y, w, rho, noise_std).items():
            found, seconds = timed(partial(method, y[:count]), 1 if quick else 3)
            found = found.reshape(w[:count].shape)
            if noise_std:  # on the signals that every method has solved
                score = f"{nmse_db(found[:SAMPLE], w[:SAMPLE]):.1f} dB"
            else:
                score = f"{(mse(found, w[:count]) < 1e-6).double().mean():.0%}"
            columns.setdefault(name, []).append(
                f"{score}, {float(f'{1e3 * seconds / len(found):.2g}'):g}"
            )
    yield "", *(f"{kind}, rho {rho}, batch {batch}" for kind, batch, rho, _ in cases)
    for name, cells in columns.items():
        yield name, *cells


def noiseless(quick: bool) -> Iterator[Iterable[object]]:
    """No noise, 128 x 256: the share with a mean squared error under 1e-6, and ms per signal."""
    cases = [("iid", 1, 0.1), ("iid", 256, 0.1), ("iid", 256, 0.25), ("correlated", 256, 0.25)]
    return _table([(*case, 0.0) for case in cases[: 1 if quick else None]], quick)


def noisy(quick: bool) -> Iterator[Iterable[object]]:
    """Noise 0.05, or 0.02 if correlated, 128 x 256: the error, and ms per signal."""
    cases = [("iid", 1, 0.15, 0.05), ("iid", 128, 0.15, 0.05), ("correlated", 128, 0.15, 0.02)]
    return _table(cases[-1 if quick else 0 :], quick)


def large(quick: bool) -> Iterator[Iterable[object]]:
    """One noiseless signal of 800 x 1600 at rho 0.25."""
    F, y, w = draw(*((20, 40) if quick else (800, 1600)), 0.25)
    yield "", "Error, dB", "Seconds"
    for name, method in {
        "torch_csep": lambda: csep.solve(F, y, csep.SpikeAndSlab(0.25)).mean,
        "Algorithm 1": lambda: torch.tensor(algorithm_1(F.numpy(), y.numpy(), 0.25)),
        "OMP": lambda: torch.tensor(_omp(F.numpy(), y[None].numpy(), 0.0)),
    }.items():
        found, seconds = timed(method)
        yield name, f"{nmse_db(found, w):.0f}", seconds


TABLES = [noiseless, noisy, large]

if __name__ == "__main__":
    main(__doc__, TABLES)

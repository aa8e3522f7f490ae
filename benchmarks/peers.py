"""Accuracy and time, side by side with other sparse decoders."""

import time
from collections.abc import Callable, Iterable
from functools import cache, partial

import numpy as np
import torch
from sklearn.linear_model import ARDRegression, Lasso, orthogonal_mp_gram
from spgl1 import spgl1

import torch_csep as csep
from torch_csep.problems import mse, nmse_db

from .baselines import Array, algorithm_1, basis_pursuit
from .harness import Rows, Run, main, short, timed

# A method that takes one signal at a time stops after so many seconds.
PATIENCE = 15.0
# The kind of matrix, the number of signals, rho and the noise.
Case = tuple[str, int, float, float]
NOISELESS = [
    ("iid", 1, 0.1, 0.0),
    ("iid", 256, 0.1, 0.0),
    ("iid", 256, 0.25, 0.0),
    ("correlated", 256, 0.25, 0.0),
]
NOISY = [("iid", 1, 0.15, 0.05), ("iid", 128, 0.15, 0.05), ("correlated", 128, 0.15, 0.02)]


def omp(F: Array, y: Array, noise_std: float) -> Array:
    """scikit-learn's Orthogonal Matching Pursuit on a batch, stopped at the noise level."""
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


def _each(decode: Callable[[Array], Array], y: Array) -> Array:
    found, start = [], time.perf_counter()
    while len(found) < len(y) and time.perf_counter() - start < PATIENCE:
        found.append(decode(y[len(found)]))
    return np.array(found)


@cache
def _scores(run: Run, case: Case) -> dict[str, str]:
    """Each method's accuracy and its milliseconds for one signal."""
    (kind, batch, rho, noise_std), (m, n) = case, (16, 32) if run.quick else (128, 256)
    problem = run.draw(m, n, rho, noise_std, kind, batch=min(batch, 2) if run.quick else batch)
    F, y, w = (x.cpu().numpy() for x in problem)
    known = partial(csep.solve, problem.F, problem.y, csep.SpikeAndSlab(rho), noise_std)
    penalty = best_penalty(F, y[:16], w[:16], np.arange(1, 5.1, 0.25 if noise_std else 0.5))
    misfit = noise_std * m**0.5
    methods = {
        "`solve`": lambda: known().mean.cpu(),
        "`fit`": lambda: csep.fit(problem.F, problem.y).mean.cpu(),
        "`solve`, tied": lambda: known(method="tied").mean.cpu(),
        "OMP": partial(omp, F, y, noise_std),
        "Lasso": partial(lasso, F, y, penalty),
        "Algorithm 1": partial(_each, lambda x: algorithm_1(F, x, rho, noise_std), y),
        "SPGL1": partial(
            _each, lambda x: spgl1(F, x, sigma=misfit, opt_tol=1e-6, iter_lim=3000)[0], y
        ),
    }
    if noise_std:
        methods["ARD"] = partial(
            _each, lambda x: ARDRegression(fit_intercept=False).fit(F, x).coef_, y
        )
    else:
        methods["Basis Pursuit"] = partial(_each, lambda x: basis_pursuit(F, x, 0), y)
    cells = {}
    for name, method in methods.items():
        found, seconds = timed(method, 1 if run.quick else 5)
        found = found.reshape(-1, n)
        truth = w[: len(found)]
        share = (mse(found, truth) < 1e-6).double().mean()
        score = f"{nmse_db(found, truth):.1f} dB" if noise_std else f"{share:.0%}"
        part = f" (first {len(found)})" if len(found) < len(w) else ""
        cells[name] = f"{score}, {short(1e3 * seconds / len(found))} ms{part}"
    return cells


def _table(run: Run, cases: list[Case]) -> Rows:
    cases = cases[-1:] if run.quick else cases
    columns = [_scores(run, case) for case in cases]
    yield "", *(f"{kind}, rho {rho}, batch {batch}" for kind, batch, rho, _ in cases)
    for name in columns[0]:
        yield name, *(column[name] for column in columns)


def noiseless(run: Run) -> Rows:
    """No noise, 128 x 256: the share with a mean squared error under 1e-6, and the time each."""
    return _table(run, NOISELESS)


def noisy(run: Run) -> Rows:
    """Noise 0.05, or 0.02 if correlated, 128 x 256: the error, and the time for each signal."""
    return _table(run, NOISY)


def headline(run: Run) -> Rows:
    """Accuracy and time for each signal, in batches of 128 x 256 on 2 CPU cores."""
    columns = [_scores(run, case) for case in (*NOISY[1:], NOISELESS[-1])]
    yield (
        "",
        "Is told",
        "Error with noise",
        "The same, correlated F",
        "Recovered without noise, correlated F",
    )
    for name, told in {
        "`solve`": "the true prior and noise",
        "`fit`": "nothing",
        "OMP": "the noise",
        "Lasso": "its best penalty",
    }.items():
        yield name, told, *(column[name] for column in columns)


def large(run: Run) -> Rows:
    """One noiseless signal of 800 x 1600 at rho 0.25."""
    problem = run.draw(*((20, 40) if run.quick else (800, 1600)), 0.25)
    F, y, w = (x.cpu().numpy() for x in problem)
    yield "", "Error, dB", "Seconds"
    for name, method in {
        "`solve`": lambda: csep.solve(problem.F, problem.y, csep.SpikeAndSlab(0.25)).mean.cpu(),
        "OMP": lambda: omp(F, y[None], 0.0),
        "Algorithm 1": lambda: algorithm_1(F, y, 0.25),
    }.items():
        found, seconds = timed(method)
        yield name, f"{nmse_db(torch.as_tensor(found), w):.0f}", seconds


TABLES = [noiseless, noisy, headline, large]

if __name__ == "__main__":
    main(__doc__, TABLES)

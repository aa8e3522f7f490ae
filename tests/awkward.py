"""Random problems as awkward as real tables, and what a good answer to one must achieve."""

from typing import NamedTuple

import numpy as np


class Case(NamedTuple):
    F: np.ndarray
    y: np.ndarray
    w: np.ndarray
    noise_std: float
    label: str


def draw(seed):
    rng = np.random.default_rng(seed)
    m = int(rng.choice([20, 40, 80, 200]))
    n = int(rng.choice([3, 10, 30, 100, 300]))
    F, kind = (
        rng.normal(size=(m, n)),
        rng.choice(["iid", "chain", "factor", "conditioned", "offset"]),
    )
    if kind == "chain":
        r = rng.choice([0.5, 0.9, 0.99])
        for j in range(1, n):
            F[:, j] = r * F[:, j - 1] + np.sqrt(1 - r * r) * F[:, j]
    elif kind == "factor":
        F += rng.choice([1, 5]) * rng.normal(size=(m, 2)) @ rng.normal(size=(2, n))
    elif kind == "conditioned":
        left, values, right = np.linalg.svd(F, full_matrices=False)
        F = left * np.logspace(0, -rng.uniform(1, 8), len(values)) @ right
    elif kind == "offset":
        F += rng.uniform(0, 30, n)
    F /= np.sqrt((F * F).mean(0))
    w, k = np.zeros(n), rng.integers(1, max(1, min(n, m // 6, 12)) + 1)
    decades, spread = rng.choice([0, 2, 4]), rng.choice([0, 2, 6])
    w[rng.choice(n, k, replace=False)] = rng.choice([-1, 1], k) * 10 ** rng.uniform(0, decades, k)
    sizes, units = 10 ** (spread * rng.uniform(-0.5, 0.5, n)), rng.random() < 0.5
    F, w = F * sizes, w / sizes if units else w
    weakest = np.abs(w * sizes)[w != 0].min()
    if intercept := rng.random() < 0.3:
        F, w = np.c_[np.ones(m), F], np.r_[weakest * 10 ** rng.uniform(0, 4), w]
    level = rng.choice([0, 1e-8, 1e-4, 1e-2, 0.1, 0.5])
    label = f"{m}x{n} {kind} {k=} {decades=} {spread=} {units=} {intercept=} {level=}"
    noise_std = level * weakest
    return Case(F, F @ w + noise_std * rng.normal(size=m), w, noise_std, label)


def greedy_finds_the_support(case):
    unit, chosen = case.F / np.linalg.norm(case.F, axis=0), []
    residual = case.y
    for _ in range(np.count_nonzero(case.w)):
        chosen.append(np.abs(residual @ unit).argmax())
        residual = case.y - unit[:, chosen] @ np.linalg.lstsq(unit[:, chosen], case.y)[0]
    return set(chosen) == set(np.flatnonzero(case.w))


def excess(case, estimate):
    """The squared error of F w, over that of least squares on the true support."""
    clean, columns = case.F @ case.w, case.F[:, case.w != 0]
    basis = np.linalg.qr(columns)[0]
    oracle = np.sum((basis @ (basis.T @ case.y) - clean) ** 2)
    # The oracle's error is random, and rounding sets a limit.
    usual = (columns.shape[1] + 2) * case.noise_std**2 + 1e-20 * clean @ clean
    return np.sum((case.F @ estimate - clean) ** 2) / max(oracle, usual)

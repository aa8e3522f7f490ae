"""What each figure measures. All problems are noiseless, each with a matrix of its own."""

import time
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from tqdm import tqdm

import torch_csep as csep
from torch_csep import problems, theory

from ..baselines import PAPER_BASELINES
from .store import Row, Store

# A mean squared error below this counts as recovery.
RECOVERED = 1e-8
MAX_ITER = 300


@dataclass(frozen=True)
class Size:
    """How much of the paper's effort a run spends."""

    lengths: tuple[int, ...]  # the paper's N = 200, 400, 800, 1600
    grids: tuple[int, ...]  # points along each axis of the phase diagram, for each length
    points: int  # along the axis of a curve
    share: float  # of the trials of the full run

    def trials(self, full: int) -> int:
        return max(2, round(self.share * full))


SIZES = {
    "full": Size((200, 400, 800, 1600), (19, 19, 14, 9), 9, 1.0),
    "quick": Size((50, 100, 200, 400), (7, 7, 5, 4), 4, 0.1),
    "tiny": Size((10, 12, 14, 16), (2, 2, 2, 2), 2, 0.0),
}


def inside(count: int, low: float = 0.0, high: float = 1.0) -> list[float]:
    """Evenly spaced points strictly between the two ends."""
    return np.linspace(low, high, count + 2)[1:-1].round(4).tolist()


def trial(
    n: int,
    rho: float,
    alpha: float,
    trials: int,
    method: str,
    seed: int,
    rank: int = 0,
    learn: bool = False,
    repeat: int = 0,
) -> Row:
    """Run one method on random problems. `rank` 0 means i.i.d. `repeat` varies the seed."""
    kind, m = "correlated" if rank else "iid", max(1, round(alpha * n))
    F, y, w = problems.draw(
        m, n, rho, kind=kind, rank=rank or 1, batch=trials, shared=False, seed=seed
    )
    converged, start = torch.ones(trials), time.perf_counter()
    if method in PAPER_BASELINES:
        pairs = zip(F.numpy(), y.numpy(), strict=True)
        mean = torch.tensor(
            np.array([PAPER_BASELINES[method](*pair, round(rho * n)) for pair in pairs])
        )
    else:
        given = {"rho": None if learn else rho, "scale": 1.0, "noise_std": 0.0}
        post = csep.fit(F, y, **given, method=method, max_iter=MAX_ITER * (1 + learn))
        mean, converged = post.mean, post.converged
    seconds = (time.perf_counter() - start) / trials
    support, tail = problems.mse_split(mean, w)
    columns = {
        "mse": support + tail,
        "support": support,
        "tail": tail,
        "r": problems.pearson(mean, w),
        "converged": converged,
    }
    return {name: x.double().tolist() for name, x in columns.items()} | {"seconds": seconds}


def phase_diagrams(store: Store, size: Size) -> list[Row]:
    """One problem at each point of the plane."""
    cells = [
        {"n": n, "rho": rho, "alpha": alpha, "trials": 1, "method": "auto"}
        for n, grid in zip(size.lengths, size.grids, strict=True)
        for rho, alpha in product(inside(grid), repeat=2)
    ]
    return store.map(trial, cells)


def transition(store: Store, size: Size) -> list[Row]:
    """The paper's Algorithm 2, between the L0 and L1 lines."""
    rows, n = [], size.lengths[-1]
    for method, rho in tqdm(
        list(product(("full", "tied"), inside(size.points))), desc="transition"
    ):
        low, high, step = rho, theory.l1_threshold(rho), 0
        while (high - low) / 2 >= max(0.005, 1 / n):
            middle, step = (low + high) / 2, step + 1
            above, between = (
                store.get(
                    trial, n=n, rho=rho, alpha=round(alpha, 6), trials=1, method=method, repeat=step
                )["mse"][0]
                for alpha in (high, middle)
            )
            low, high = (middle, high) if abs(above - between) > 1e-5 else (low, middle)
        rows.append({"n": n, "method": method, "rho": rho, "alpha": (low + high) / 2})
    return rows


def pearson(store: Store, size: Size) -> list[Row]:
    """Pearson's r against rho at alpha = 0.5, for two lengths."""
    cells = [
        {"n": n, "rho": rho, "alpha": 0.5, "trials": size.trials(trials), "method": "tied"}
        for (n, trials), rho in product(
            [(size.lengths[1], 100), (size.lengths[3], 30)], inside(size.points)
        )
    ]
    return store.map(trial, cells)


def spread(store: Store, size: Size) -> list[Row]:
    """The spread of r and the chance of convergence against N, below and above the threshold."""
    lengths = [size.lengths[0] // 2, *size.lengths]
    cells = [
        {"n": n, "rho": 0.4, "alpha": alpha, "trials": size.trials(trials), "method": "full"}
        for (n, trials), alpha in product(
            zip(lengths, (100, 100, 100, 30, 10), strict=True), (0.45, 0.55, 0.63)
        )
    ]
    return store.map(trial, cells)


def mse_split(store: Store, size: Size) -> list[Row]:
    """The error on the support and on its tail, against alpha."""
    cells = [
        {
            "n": size.lengths[1],
            "rho": rho,
            "alpha": alpha,
            "trials": size.trials(25),
            "method": "auto",
        }
        for rho, alpha in product((0.1, 0.3, 0.5, 0.7, 0.9), inside(size.points))
    ]
    return store.map(trial, cells)


def correlated(store: Store, size: Size) -> list[Row]:
    """Full EP and EM-BP at N = 50 with rho learned, on correlated and i.i.d. matrices."""
    runs = [("full", rank, 300) for rank in (0, 1, 5, 10, 20, 50)]
    runs += [("EM-BP", rank, 100) for rank in (0, 1, 5, 50)]
    cells = [
        {
            "n": 50,
            "rho": rho,
            "alpha": alpha,
            "trials": size.trials(trials),
            "method": method,
            "rank": rank,
            "learn": True,
        }
        for rho, (method, rank, trials) in product((0.3, 0.5), runs)
        for alpha in inside(size.points, rho - 0.05, 1.05)
    ]
    return store.map(trial, cells)


def algorithms(store: Store, size: Size) -> list[Row]:
    """Error and time of all methods at N = 100, rho = 0.5 and k = 5."""
    cells = [
        {
            "n": 100,
            "rho": 0.5,
            "alpha": alpha,
            "trials": size.trials(100),
            "method": method,
            "rank": 5,
        }
        for method, alpha in product(
            ["full", "auto", *PAPER_BASELINES], inside(size.points, 0.5, 1.0)
        )
    ]
    return store.map(trial, cells)

"""Seeded random problems, and the paper's measures of a reconstruction.

Generators return float64 tensors on the CPU, and leave the global random state alone.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ._input.checks import ArrayLike, as_tensor

__all__ = ["Problem", "draw", "matrix", "mse", "mse_split", "nmse_db", "pearson", "signal"]

_KINDS = ("iid", "correlated", "dct", "circulant", "toeplitz")


class Problem(NamedTuple):
    """y = F w + noise, with F (..., M, N) or (M, N), y (..., M) and the true w (..., N)."""

    F: Tensor
    y: Tensor
    w: Tensor


class _Random:
    def __init__(self, seed: int | torch.Generator) -> None:
        self.generator = (
            seed if isinstance(seed, torch.Generator) else torch.Generator().manual_seed(int(seed))
        )

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=torch.float64, device="cpu")

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float64, device="cpu")


def _shape(batch: int | Sequence[int]) -> tuple[int, ...]:
    return tuple(map(int, batch)) if isinstance(batch, Iterable) else (int(batch),)


def matrix(
    m: int,
    n: int,
    kind: str = "iid",
    *,
    batch: int | Sequence[int] = (),
    rank: int = 5,
    seed: int | torch.Generator = 0,
) -> Tensor:
    """Matrices of shape `batch + (m, n)`, whose columns have a mean squared norm of one.

    Args:
        kind: "iid" has Gaussian entries. "correlated" has rows from N(0, Y'Y + Delta), where Y is
            `rank` x n Gaussian and Delta is diagonal with entries |N(0, 1)|. "dct", "circulant" and
            "toeplitz" are m random rows of the DCT-II or of a Gaussian matrix of that structure.
    """
    if kind not in _KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, _KINDS))}, but it is {kind!r}.")
    if min(m, n, rank) < 1:
        raise ValueError(f"m, n and rank must be positive, but they are {m}, {n} and {rank}.")
    random, batch = _Random(seed), _shape(batch)
    if kind in ("iid", "correlated"):
        F = random.normal(*batch, m, n)
        if kind == "correlated":
            common = random.normal(*batch, m, rank) @ random.normal(*batch, rank, n)
            F = F * random.normal(*batch, 1, n).abs().sqrt() + common
    elif m > n:
        raise ValueError(f"A {kind} matrix has only n = {n} rows to choose from, but m = {m}.")
    else:
        rows = random.uniform(*batch, n).argsort()[..., :m, None]
        columns = torch.arange(n, device="cpu")
        if kind == "dct":
            F = (rows * (columns.double() + 0.5) * (math.pi / n)).cos()
            F = F.where(rows > 0, math.sqrt(0.5))
        else:
            lag = (columns - rows) % (n if kind == "circulant" else 2 * n)
            F = random.normal(*batch, 2 * n).gather(-1, lag.flatten(-2)).view(lag.shape)
    return F * (n / F.square().sum((-2, -1), keepdim=True)).sqrt()


def signal(
    n: int,
    rho: float,
    *,
    batch: int | Sequence[int] = (),
    fixed_count: bool = True,
    seed: int | torch.Generator = 0,
) -> Tensor:
    """Signals of shape `batch + (n,)` whose non-zeros are standard normal.

    Each has round(rho n) non-zeros, as in the paper, or a binomial number if not `fixed_count`.
    """
    if not 0 <= rho <= 1:
        raise ValueError(f"rho must be between 0 and 1, but it is {rho}.")
    random = _Random(seed)
    lot = random.uniform(*_shape(batch), n)
    support = lot.argsort() < round(rho * n) if fixed_count else lot < rho
    return random.normal(*lot.shape).where(support, 0.0)


def draw(
    m: int,
    n: int,
    rho: float,
    noise_std: float = 0.0,
    kind: str = "iid",
    *,
    batch: int | Sequence[int] = (),
    shared: bool = True,
    rank: int = 5,
    fixed_count: bool = True,
    seed: int | torch.Generator = 0,
) -> Problem:
    """A `matrix`, a `signal` and their measurements. All signals have one F if `shared`."""
    if not noise_std >= 0:
        raise ValueError(f"noise_std must be zero or positive, but it is {noise_std}.")
    random = _Random(seed)
    F = matrix(m, n, kind, batch=() if shared else batch, rank=rank, seed=random.generator)
    w = signal(n, rho, batch=batch, fixed_count=fixed_count, seed=random.generator)
    y = (w[..., None, :] @ F.mT)[..., 0, :]
    return Problem(F, y + noise_std * random.normal(*y.shape), w)


def _pair(estimate: ArrayLike, truth: ArrayLike) -> tuple[Tensor, Tensor]:
    a = as_tensor("estimate", estimate)
    b = as_tensor("truth", truth)
    if a.shape != b.shape or not a.dim():
        raise ValueError(
            "estimate and truth must have one shape (..., N), "
            f"but have {tuple(a.shape)} and {tuple(b.shape)}."
        )
    return a + 0.0, b + 0.0


def mse(estimate: ArrayLike, truth: ArrayLike) -> Tensor:
    """(...) the mean squared error of each signal (..., N)."""
    estimate, truth = _pair(estimate, truth)
    return (estimate - truth).abs().square().mean(-1)


def mse_split(estimate: ArrayLike, truth: ArrayLike) -> tuple[Tensor, Tensor]:
    """The parts of `mse` that come from the true support and from its tail. They sum to it."""
    estimate, truth = _pair(estimate, truth)
    error = (estimate - truth).abs().square()
    return (error * (truth != 0)).mean(-1), (error * (truth == 0)).mean(-1)


def nmse_db(estimate: ArrayLike, truth: ArrayLike) -> float:
    """The error's energy over the truth's, in decibels, for the whole batch together."""
    estimate, truth = _pair(estimate, truth)
    return float(
        10 * (mse(estimate, truth).sum() / truth.abs().square().mean(-1).sum()).detach().log10()
    )


def pearson(estimate: ArrayLike, truth: ArrayLike) -> Tensor:
    """(...) Pearson's r for each real signal (..., N). It is NaN if either one is constant."""
    a, b = (x - x.mean(-1, keepdim=True) for x in _pair(estimate, truth))
    return (a * b).sum(-1) / (a.square().sum(-1) * b.square().sum(-1)).sqrt()

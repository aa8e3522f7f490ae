"""The records that the engine passes around: what goes in, and what comes out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum

import torch
from torch import Tensor

from .factors import Prior
from .linalg.batch import chunks, indices, take
from .linalg.linear_map import LinearMap
from .linalg.numerics import squared_column_norms

# A cavity this much wider than the squared unit says nothing.
FLAT_CAVITY = 1e12


class ConvergenceWarning(UserWarning):
    """Some signals ended as `Status.UNCONVERGED`, or a gradient could not be solved for."""


class Status(IntEnum):
    """How the solver ended for one signal. Compare with the tensor `Posterior.status`."""

    EXACT = 0
    """Noiseless, and least squares on the support found reproduces y."""
    CONVERGED = 1
    """The means and variances of EP match to `tol`."""
    SETTLED = 2
    """EP oscillated, and the means then converged with the site variances held."""
    UNCONVERGED = 3
    """Nothing converged. The mean is that of the Gaussian approximation."""


@dataclass(frozen=True)
class Settings:
    """The options of `torch_csep.solve`, with their defaults settled."""

    method: str
    tol: float
    max_iter: int
    damping: float


@dataclass(frozen=True)
class Task:
    """y = F w + noise for B signals, in double precision."""

    F: Tensor | LinearMap  # (G, M, N)
    owner: Tensor  # (B,) the matrix of each signal
    y: Tensor  # (B, M)
    noise_std: Tensor  # (B or 1, M or 1)
    prior: Prior
    rounding: float  # the relative precision that the data came in

    @property
    def size(self) -> tuple[int, int]:
        """M and N."""
        return self.F.shape[-2], self.F.shape[-1]

    @property
    def noiseless(self) -> Tensor:
        """(B,) the signals whose measurements are all exact."""
        return (self.noise_std == 0).all(-1).expand(len(self.y))

    def column_power(self) -> Tensor:
        """(B or 1, N or 1) the squared norms of the columns, or their mean for an operator."""
        if isinstance(self.F, LinearMap):
            return self.F.power()
        power = squared_column_norms(self.F.detach())
        return power if len(power) == 1 else power[self.owner]

    def matrices_of(self, signals: Tensor) -> Tensor:
        """The matrices that `part` keeps."""
        return self.owner[signals].unique()

    def part(self, signals: Tensor) -> "Task":
        """These signals, with only the matrices that they use."""
        part = take(replace(self, F=self.y[:1]), signals)
        if isinstance(self.F, LinearMap) or len(self.F) == 1:
            return replace(part, F=self.F)
        used = self.matrices_of(signals)
        return replace(part, F=self.F[used], owner=torch.searchsorted(used, part.owner))

    def blocks(self, wanted: Tensor | None = None) -> Iterator[Tensor]:
        """Sets of signals that bound the work memory. Each is all noisy or all noiseless."""
        (m, n), count = self.size, len(self.y)
        # A sweep holds a few dozen vectors for each signal, but only a few copies of a matrix.
        each = 4 * max(m, n)
        if isinstance(self.F, Tensor) and count:
            matrices = count if min(self.noise_std.shape) > 1 else len(self.F)
            each = max(each, m * n * matrices // count // 4 if matrices > 1 else 0)
        order = self.owner.argsort(stable=True)
        wanted = torch.ones_like(self.noiseless) if wanted is None else wanted
        for kind in (self.noiseless, ~self.noiseless):
            yield from chunks(order[indices((kind & wanted)[order])], each)


@dataclass(frozen=True)
class Normals:
    """One Gaussian for each coordinate: the sites, the cavities or the marginals."""

    mean: Tensor  # (B, N)
    var: Tensor  # (B, N), or (B, 1) if tied


@dataclass(frozen=True)
class Answer:
    """The differentiable part of a posterior. It need not come from a fixed point."""

    mean: Tensor  # (B, N)
    variance: Tensor  # (B, N)
    inclusion: Tensor  # (B, N)
    free_energy: Tensor  # (B, 1)
    cavity: Normals  # times the prior, they give the marginals


@dataclass(frozen=True)
class Solution:
    """How B signals ended. At EXACT, the sites are the solution with no variance."""

    answer: Answer
    sites: Normals
    residual: Tensor  # (B, 1)
    status: Tensor  # (B, 1)
    iterations: Tensor  # (B, 1)

    @staticmethod
    def empty(task: Task) -> "Solution":
        """For a batch of no signals."""
        mean, var = task.y.new_zeros(0, task.size[1]), task.y.real.new_zeros(0, task.size[1])
        sites, each = Normals(mean, var), var[:, :1]
        return Solution(Answer(mean, var, var, each, sites), sites, each, each.long(), each.long())

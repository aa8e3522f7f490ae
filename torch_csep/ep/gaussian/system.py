"""The measurements of a block, rewritten with orthonormal rows and uncorrelated noise."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..linalg.batch import Stack, chunks, everyone
from ..linalg.numerics import abs2, half_dof, log_gaussian, squared_column_norms, squared_norm
from ..problem import Task
from . import Direct
from .whitening import Whitening, equalised_profile, normalising_profile


@dataclass(frozen=True)
class System:
    """target = basis w + noise, where row k has noise of variance `noise_var * gain[k]`."""

    basis: Stack  # (R, N), orthonormal once its columns are scaled by sqrt(profile)
    target: Tensor  # (B, R)
    gain: Tensor  # (B, R), zero on the rows that only pad a matrix of lower rank
    padding: Tensor  # (B, R) one on those rows
    profile: Tensor  # (B, N or 1)
    scales: Tensor  # (B, N or 1) about one over the squared norm of each column
    seen: Tensor  # (B, N) false for a column of zeros
    all_seen: bool
    rank: Tensor  # (B, 1)
    leftover: Tensor  # (B, 1) the squared norm of y outside the range of F
    power: Tensor  # (B, 1) the squared norm of y
    least_noise: Tensor  # (B, 1) the variance that rounding alone gives to y
    log_jacobian: Tensor  # (B, 1) from the density of `target` to that of y
    drift: Tensor | None  # (B, N) zero, with the derivative of -leftover / 2 in w as F moves
    measurements: Tensor  # (B, 1)
    noiseless: bool

    @property
    def eigenvalues(self) -> Tensor:
        """(B, R) the eigenvalues of F diag(profile) F' if there is noise, and zero on padding."""
        return (1 - self.padding) / (self.gain + self.padding)

    def row_noise(self, noise_var: Tensor) -> Tensor:
        """(B, R) variances. Padding rows get one, so that they add nothing to a determinant."""
        return torch.addcmul(self.padding, torch.maximum(noise_var, self.least_noise), self.gain)

    def log_outside(self, noise_var: Tensor) -> Tensor:
        """What log p(y) has beyond log p(target): the Jacobian, and noise outside F's range."""
        if self.noiseless:
            return self.log_jacobian
        spare = self.measurements - self.rank
        outside = self.leftover / noise_var, spare * noise_var.log(), spare
        return self.log_jacobian + log_gaussian(*outside, half_dof(self.target))


@dataclass(frozen=True)
class SystemForm(Direct):
    """A Gaussian form on the whitened measurements of a dense F."""

    system: System

    @property
    def size(self) -> int:
        """R, the number of whitened measurements."""
        return self.system.target.shape[-1]

    @property
    def count(self) -> Tensor:
        return self.system.measurements

    def error(self, w: Tensor) -> Tensor:
        """(B, R) what w leaves unexplained."""
        return self.system.target - self.system.basis.times(w)

    def span(self, noise_var: Tensor) -> Tensor:
        system = self.system
        return (system.scales * (system.power + system.measurements * noise_var)).detach()

    def misfit(self, w: Tensor) -> Tensor:
        system = self.system
        weighted = abs2(self.error(w)) / (system.gain + system.padding)
        return weighted.sum(-1, keepdim=True) + system.leftover


def _outside(y: Tensor, transform: Stack, target: Tensor, gain: Tensor) -> Tensor:
    """The part of y outside the range of F. Wherever rows are dropped, T T' is diagonal."""
    return y - transform.adjoint_times(target / (gain + (gain == 0)))


def outside_range(task: Task, white: Whitening) -> Tensor:
    """(B, M) the part of y outside the range of F, from the factorisation alone."""
    transform = Stack.of(white.transform, task.owner)
    return _outside(task.y, transform, transform.times(task.y), task.per_signal(white.gain))


def leftover_of(task: Task, white: Whitening) -> Tensor:
    """(B, 1) the squared norm of that part, in memory that does not grow with the batch."""
    leftover = task.y.real.new_empty(len(task.y), 1)
    for part in chunks(everyone(task.y), 4 * task.size[0]):
        own = replace(task, y=task.y[part], owner=task.owner[part])
        leftover[part] = squared_norm(outside_range(own, white))
    return leftover


def build_system(task: Task, white: Whitening, seen: Tensor, tied: bool) -> System:
    """The system of a weighted task with a dense F, whose (G, N) columns are `seen` or zero.

    The row transform is a constant to autograd. Any invertible one leaves the posterior as it is,
    so the derivatives are exact, and none passes through an eigenvector.
    """
    noiseless = not task.is_noisy
    F, y = Stack.of(task.matrix, task.owner), task.y
    basis, profile = white.basis, white.profile
    if F.data.requires_grad:
        basis = white.transform @ F.data
        if tied:  # the only fixed point that depends on the column scales
            moving = normalising_profile(squared_column_norms(F.data))
            if y.shape[-1] < basis.shape[-1]:
                moving = equalised_profile(basis, moving, seen)
            profile = profile * (moving / moving.detach())
    transform = F.holding(white.transform)
    gain = F.per_signal(white.gain)
    target = transform.times(y.to(white.transform.dtype))
    padding = (gain == 0).to(gain.dtype)
    rank = (1 - padding).sum(-1, keepdim=True)

    leftover, drift = torch.zeros_like(rank), None
    if not white.full_rank and (rank < task.count).any():
        outside = _outside(y, transform, target, gain)
        leftover = squared_norm(outside)
        if F.data.requires_grad and not noiseless:
            drift = F.holding(F.data - F.data.detach()).adjoint_times(outside.detach())
    return System(
        basis=F.holding(basis),
        target=target,
        gain=gain,
        padding=padding,
        profile=F.per_signal(profile),
        scales=F.per_signal(white.scales),
        seen=F.per_signal(seen),
        all_seen=bool(seen.all()),
        rank=rank,
        leftover=leftover,
        power=squared_norm(task.y.detach()),
        least_noise=task.rounding**2 * squared_norm(task.y.detach()) / y.shape[-1],
        log_jacobian=2 * half_dof(y) * F.per_signal(white.log_jacobian) + task.log_jacobian(),
        drift=drift,
        measurements=task.count,
        noiseless=noiseless,
    )

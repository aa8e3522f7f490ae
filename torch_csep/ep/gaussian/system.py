"""The measurements of a block, rewritten with orthonormal rows and uncorrelated noise."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.batch import Scratch, Stack, everyone
from ..linalg.numerics import abs2, half_dof, log_gaussian, squared_column_norms, squared_norm
from ..state import Task
from . import Form
from .whitening import Recipe, WhiteningCache, equalised_profile, normalising_profile

# Beside noisy measurements, an exact one counts as this much more precise than the worst.
# The answer moves by the square of this ratio.
SHARPEST_MEASUREMENT = 1e-6


@dataclass(frozen=True)
class System:
    """target = basis w + noise, where row k has noise of variance `noise_var * gain[k]`."""

    basis: Stack  # (R, N), orthonormal once its columns are scaled by sqrt(profile)
    target: Tensor  # (B, R)
    gain: Tensor  # (B, R), zero on the rows that only pad a matrix of lower rank
    padding: Tensor  # (B, R) one on those rows
    profile: Tensor  # (B, N or 1)
    seen: Tensor  # (B, N) false for a column of zeros
    rank: Tensor  # (B, 1)
    leftover: Tensor  # (B, 1) the squared norm of y outside the range of F
    least_noise: Tensor  # (B, 1) the variance that rounding alone gives to y
    log_jacobian: Tensor  # (B, 1) from the density of `target` to that of y
    drift: Tensor | None  # (B, N) zero, with the derivative of -leftover / 2 in w as F moves
    measurements: int
    noiseless: bool
    scratch: Scratch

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
class SystemForm(Form):
    """A Gaussian form on the whitened measurements of a dense F."""

    system: System

    @property
    def size(self) -> int:
        """R, the number of whitened measurements."""
        return self.system.target.shape[-1]

    def error(self, w: Tensor) -> Tensor:
        """(B, R) what w leaves unexplained."""
        return self.system.target - self.system.basis.times(w)

    def misfit(self, w: Tensor) -> Tensor:
        system = self.system
        weighted = abs2(self.error(w)) / (system.gain + system.padding)
        return weighted.sum(-1, keepdim=True) + system.leftover


def noise_level(task: Task) -> Tensor:
    """(B, 1) the noise's standard deviation, once rows with less of it have been weighted up."""
    noise_std = task.noise_std
    return noise_std if noise_std.shape[-1] == 1 else noise_std.detach().amax(-1, keepdim=True)


def build_system(task: Task, cache: WhiteningCache, method: str, *, rough: bool = False) -> System:
    """The system of a block with a dense F.

    A `rough` one may be in single precision. The row transform is a constant to autograd. Any
    invertible one leaves the posterior as it is, so the derivatives are exact, and none passes
    through an eigenvector.
    """
    assert isinstance(task.F, Tensor)
    noiseless = bool(task.noiseless.all())
    F, y = Stack.of(task.F, task.owner), task.y
    level = noise_level(task)
    log_weights = torch.zeros_like(level)
    if task.noise_std.shape[-1] > 1 and not noiseless:
        weights = 1 / (task.noise_std / level).clamp_min(SHARPEST_MEASUREMENT)
        if len(weights) > 1:
            F = Stack.of(F.per_signal(F.data) * weights[..., None], everyone(y))
        else:
            F = F.holding(F.data * weights[..., None])
        y, log_weights = y * weights, weights.log().sum(-1, keepdim=True)

    white = cache.whiten(
        F.data.detach(), Recipe(task.rounding, not noiseless, method != "full", rough)
    )
    basis, profile = white.basis, white.profile
    if F.data.requires_grad:
        basis = white.transform @ F.data
        if method == "tied":  # the only fixed point that depends on the column scales
            profile = normalising_profile(squared_column_norms(F.data))
            if y.shape[-1] < basis.shape[-1]:
                profile = equalised_profile(basis, profile, white.seen)
    transform, gain = F.holding(white.transform), F.per_signal(white.gain)
    target = transform.times(y.to(white.transform.dtype))
    padding = (gain == 0).to(gain.dtype)
    rank = (1 - padding).sum(-1, keepdim=True)

    leftover, drift = torch.zeros_like(rank), None
    if (rank < y.shape[-1]).any():
        # Only the singular value decomposition drops rows, and its T T' is diagonal.
        outside = y - transform.adjoint_times(target / (gain + padding))
        leftover = squared_norm(outside)
        if F.data.requires_grad and not noiseless:
            drift = F.holding(F.data - F.data.detach()).adjoint_times(outside.detach())
    return System(
        basis=F.holding(basis),
        target=target,
        gain=gain,
        padding=padding,
        profile=F.per_signal(profile),
        seen=F.per_signal(white.seen),
        rank=rank,
        leftover=leftover,
        least_noise=task.rounding**2 * squared_norm(task.y.detach()) / y.shape[-1],
        log_jacobian=2 * half_dof(y) * (F.per_signal(white.log_jacobian) + log_weights),
        drift=drift,
        measurements=y.shape[-1],
        noiseless=noiseless,
        scratch=Scratch(),
    )

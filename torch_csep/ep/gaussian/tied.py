"""Tied EP: one variance for each signal, so that a sweep is two matrix products.

This is vector approximate message passing, or VAMP (Rangan, Schniter and Fletcher, 2019), on
columns that have been rescaled to equal leverage.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from ..linalg.numerics import abs2, half_dof, inner, log_gaussian
from ..problem import Normals
from . import COARSE_TOL, Invertible, Response
from .system import System, SystemForm


@dataclass(frozen=True)
class TiedForm(SystemForm, Invertible):
    """Site variances are `t * profile`, which makes C diagonal: t plus the noise of each row."""

    # No matrix is factorised, so only the range of float32 sets a limit.
    floor: ClassVar[float] = 1e-20
    single_tol: ClassVar[float] = COARSE_TOL
    least_damping: ClassVar[float] = 0.0

    weights: Tensor  # (B, N or 1) the mean of weights * var is var's value of t
    unmeasured: Tensor  # (B, N or 1) added to the cavity variance: infinite for a column of zeros
    nullity: Tensor  # (B, 1) columns that are not zero, less the rank
    vacant: Tensor  # (B, 1) one where F is all zeros, so that no derivative divides by zero
    row_power: Tensor  # (B, R) one, or zero on padding, with the derivative of F diag(profile) F'
    learns_F: bool  # whether F carries a gradient
    evidence: bool = True  # leaving the log evidence out saves a fifth of a sweep

    @staticmethod
    def of(system: System) -> "TiedForm":
        """Prepare the averages over columns."""
        weights = 1 / system.profile
        unmeasured = system.profile.new_zeros(1, 1)
        columns = system.seen.sum(-1, keepdim=True).clamp_min(1).to(weights.dtype)
        if not system.all_seen:
            system = replace(system, profile=system.profile.expand(-1, system.seen.shape[-1]))
            counted = (system.seen | (system.rank == 0)).to(weights.dtype)
            weights = weights * counted / counted.mean(-1, keepdim=True)
            unmeasured = torch.where(system.seen, unmeasured, torch.inf)
        basis = system.basis
        row_power = (system.gain > 0).to(weights.dtype)
        if basis.data.requires_grad:
            row_power = basis.holding(abs2(basis.data)).times(
                system.profile.expand(len(system.target), basis.data.shape[-1])
            )
        nullity = columns - system.rank
        vacant = (system.rank == 0).to(weights.dtype)
        learns_F = basis.data.requires_grad
        return TiedForm(system, weights, unmeasured, nullity, vacant, row_power, learns_F)

    def tie(self, var: Tensor) -> Tensor:
        """(B, 1) the t whose variances come nearest to these."""
        weighted = var * self.weights
        return weighted if weighted.shape[-1] == 1 else weighted.mean(-1, keepdim=True)

    def pool(self, var: Tensor) -> Tensor:
        if self.weights.shape[-1] == 1:
            return var if var.shape[-1] == 1 else var.mean(-1, keepdim=True)
        return self.tie(var) * self.system.profile

    def respond(self, sites: Normals, noise_var: Tensor) -> Response:
        system, basis = self.system, self.system.basis
        tie = self.tie(sites.var)
        row_noise = system.row_noise(noise_var)
        spectrum = torch.addcmul(row_noise, tie, self.row_power)
        error = self.error(sites.mean)
        solved = error / spectrum
        if self.learns_F:
            # A change of F leaves C diagonal only to zeroth order. One step of iterative
            # refinement adds nothing to the value, and the missing part to the derivative.
            image = basis.times(system.profile * basis.adjoint_times(solved))
            solved = solved + (error - tie * image - row_noise * solved) / spectrum
        # The cavity is columns / precision - tie, here without its cancellation.
        precision = (self.row_power / spectrum).sum(-1, keepdim=True)
        noise_share = (row_noise / spectrum - system.padding).sum(-1, keepdim=True)
        cavity = (self.nullity + noise_share) / (precision + self.vacant)
        cavity_var = torch.addcmul(self.unmeasured, cavity, system.profile)
        log_evidence = None
        if self.evidence:
            log_det = spectrum.log().sum(-1, keepdim=True)
            inside = log_gaussian(inner(error, solved), log_det, system.rank, half_dof(error))
            log_evidence = inside + system.log_outside(noise_var)
        return Response(basis.adjoint_times(solved), cavity_var, log_evidence)

    def explain(self, w: Tensor, noise: Tensor, site_var: Tensor, noise_var: Tensor) -> Tensor:
        basis = self.system.basis
        row_noise = self.system.row_noise(noise_var)[:, None]
        spectrum = row_noise + (self.tie(site_var) * self.row_power)[:, None]
        measured = basis.times(w) + noise * row_noise.sqrt()
        return site_var[:, None] * basis.adjoint_times(measured / spectrum)

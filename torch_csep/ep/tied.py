"""Tied EP: one variance for each signal, so that a sweep is two matrix products."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from .gaussian import Invertible, Normals, Response
from .numerics import abs2, half_dof, inner, log_gaussian
from .system import System, SystemForm


@dataclass(frozen=True)
class TiedForm(SystemForm, Invertible):
    """Site variances are `t * profile`, which makes C diagonal: t plus the noise of each row."""

    # No matrix is factorised, so only the range of float32 sets a limit.
    floor: ClassVar[float] = 1e-20
    only_products: ClassVar[bool] = True

    weights: Tensor  # (B, N or 1) the mean of weights * var is var's value of t
    blindness: Tensor  # (B, N or 1) added to the cavity variance: infinite for a column of zeros
    surplus: Tensor  # (B, 1) columns that are not zero, less the rank
    vacant: Tensor  # (B, 1) one where F is all zeros, so that no derivative divides by zero
    row_power: Tensor  # (B, R) one, or zero on padding, with the derivative of F diag(profile) F'
    moving: bool  # whether F carries a gradient
    evidence: bool = True  # if false the log evidence is NaN, which saves a fifth of a sweep

    @staticmethod
    def of(system: System) -> "TiedForm":
        """Prepare the averages over columns."""
        weights, blindness = 1 / system.profile, system.profile.new_zeros(1, 1)
        columns = system.seen.sum(-1, keepdim=True).clamp_min(1).to(weights.dtype)
        if not system.seen.all():
            system = replace(system, profile=system.profile.expand(-1, system.seen.shape[-1]))
            counted = (system.seen | (system.rank == 0)).to(weights.dtype)
            weights = weights * counted / counted.mean(-1, keepdim=True)
            blindness = torch.where(system.seen, blindness, torch.inf)
        basis = system.basis
        row_power = (system.gain > 0).to(weights.dtype)
        if basis.data.requires_grad:
            row_power = basis.holding(abs2(basis.data)).times(
                system.profile.expand(len(system.target), basis.data.shape[-1])
            )
        surplus, vacant = columns - system.rank, (system.rank == 0).to(weights.dtype)
        moving = basis.data.requires_grad
        return TiedForm(system, weights, blindness, surplus, vacant, row_power, moving)

    def _tie(self, var: Tensor) -> Tensor:
        weighted = var * self.weights
        return weighted if weighted.shape[-1] == 1 else weighted.mean(-1, keepdim=True)

    def pool(self, var: Tensor) -> Tensor:
        if self.weights.shape[-1] == 1:
            return var.mean(-1, keepdim=True)
        return self._tie(var) * self.system.profile

    def respond(self, sites: Normals, noise_var: Tensor) -> Response:
        system, basis = self.system, self.system.basis
        tie, row_noise = self._tie(sites.var), system.row_noise(noise_var)
        spectrum = torch.addcmul(row_noise, tie, self.row_power)
        error = self.error(sites.mean)
        solved = error / spectrum
        if self.moving:
            # A change of F leaves C diagonal only to zeroth order. One step of iterative
            # refinement adds nothing to the value, and the missing part to the derivative.
            spread = basis.times(system.profile * basis.adjoint_times(solved))
            solved = solved + (error - tie * spread - row_noise * solved) / spectrum
        # The cavity is columns / precision - tie, here without its cancellation.
        precision = (self.row_power / spectrum).sum(-1, keepdim=True)
        noise_share = (row_noise / spectrum - system.padding).sum(-1, keepdim=True)
        cavity = (self.surplus + noise_share) / (precision + self.vacant)
        cavity_var = torch.addcmul(self.blindness, cavity, system.profile)
        log_evidence = torch.full_like(cavity, torch.nan)
        if self.evidence:
            log_det = spectrum.log().sum(-1, keepdim=True)
            inside = log_gaussian(inner(error, solved), log_det, system.rank, half_dof(error))
            log_evidence = inside + system.log_outside(noise_var)
        return Response(basis.adjoint_times(solved), cavity_var, log_evidence)

    def hold(self, sites: Normals, noise_var: Tensor) -> "TiedForm":
        return self

    def explain(self, w: Tensor, noise: Tensor, site_var: Tensor, noise_var: Tensor) -> Tensor:
        basis, row_noise = self.system.basis, self.system.row_noise(noise_var)[:, None]
        spectrum = row_noise + (self._tie(site_var) * self.row_power)[:, None]
        measured = basis.times(w) + noise * row_noise.sqrt()
        return site_var[:, None] * basis.adjoint_times(measured / spectrum)

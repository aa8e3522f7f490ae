"""Full EP: one variance for each coordinate, and one factorisation for each signal and sweep.

Both forms give the same response. They factorise a matrix of size M or of size N - M.
"""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.batch import Scratch, Stack, chunks, concatenate, everyone, take
from ..linalg.numerics import (
    half_dof,
    log_gaussian,
    log_normal,
    squared_norm,
)
from ..linalg.triangles import diagonal, inverse_cholesky, log_det, lower_gram, lower_times
from ..state import Normals
from . import Invertible, Response
from .system import System, SystemForm

# Stands in for a precision of zero, such as that of a column of zeros.
NO_PRECISION = 1e-100


@dataclass(frozen=True)
class _Full(SystemForm):
    def respond(self, sites: Normals, noise_var: Tensor) -> Response:
        parts = chunks(everyone(sites.mean), self.size * sites.mean.shape[-1])
        return concatenate(
            [take(self, part).respond_at_once(*take((sites, noise_var), part)) for part in parts]
        )

    @abstractmethod
    def respond_at_once(self, sites: Normals, noise_var: Tensor) -> Response:
        """`respond`, for as many signals as the work arrays have room for."""


def apply(matrix: Tensor, x: Tensor) -> Tensor:
    """(B, m, n) matrices times (B, n) vectors."""
    return (x[:, None] @ matrix.mT)[:, 0]


def _gram(rows: Stack, weights: Tensor, scratch: Scratch) -> Tensor:
    """The lower triangle of rows diag(weights) rows' for each signal."""
    matrix, (r, n) = rows.per_signal(rows.data), rows.data.shape[-2:]
    weighted = torch.mul(matrix, weights[:, None], out=scratch("wide", matrix, len(weights), r, n))
    return lower_gram(weighted, matrix, scratch("gram", matrix, len(weights), r, r))


def _project(root: Tensor, rows: Stack, scratch: Scratch) -> Tensor:
    """The transpose of root @ rows for each signal, so that its columns are contiguous."""
    columns = rows.per_signal(rows.data.mT.contiguous()).expand(len(root), -1, -1)
    out = scratch("wide", root, *columns.shape)
    return columns @ root.mT if out is None else lower_times(root, columns.mT, out.mT).mT


@dataclass(frozen=True)
class CovarianceForm(_Full, Invertible):
    """Factorise C, of size M. It is exact at zero noise, and serves any shape."""

    def root(self, site_var: Tensor, noise_var: Tensor) -> Tensor:
        """(B, R, R) K, with K' K the inverse of C."""
        covariance = _gram(self.system.basis, site_var, self.system.scratch)
        diagonal(covariance).add_(self.system.row_noise(noise_var))
        return inverse_cholesky(covariance)

    def respond_at_once(self, sites: Normals, noise_var: Tensor) -> Response:
        return self.respond_with_projection(sites, noise_var)[0]

    def respond_with_projection(self, sites: Normals, noise_var: Tensor) -> tuple[Response, Tensor]:
        """The response, and the (B, N, R) transpose of K F, which lives in the scratch space."""
        root = self.root(sites.var, noise_var)
        cavity_var, projected = self._cavity_var(root, sites.var)
        return self._respond(sites, noise_var, root, cavity_var), projected

    def _cavity_var(self, root: Tensor, site_var: Tensor) -> tuple[Tensor, Tensor]:
        projected = _project(root, self.system.basis, self.system.scratch)
        return 1 / squared_norm(projected)[..., 0].clamp_min(NO_PRECISION) - site_var, projected

    def _respond(
        self, sites: Normals, noise_var: Tensor, root: Tensor, cavity_var: Tensor
    ) -> Response:
        system, white = self.system, apply(root, self.error(sites.mean))
        score = system.basis.adjoint_times(apply(root.mH, white))
        inside = log_gaussian(squared_norm(white), -log_det(root), system.rank, half_dof(white))
        return Response(score, cavity_var, inside + system.log_outside(noise_var))

    def hold(self, sites: Normals, noise_var: Tensor) -> "HeldForm":
        root = self.root(sites.var, noise_var)
        return HeldForm(self.system, root, self._cavity_var(root, sites.var)[0])

    def explain(self, w: Tensor, noise: Tensor, site_var: Tensor, noise_var: Tensor) -> Tensor:
        system, root = self.system, self.root(site_var, noise_var)
        measured = system.basis.times(w) + noise * system.row_noise(noise_var)[:, None].sqrt()
        return site_var[:, None] * system.basis.adjoint_times(measured @ root.mT @ root.conj())


@dataclass(frozen=True)
class HeldForm(CovarianceForm):
    """The covariance form with its factor kept, so that a sweep costs only products."""

    kept_root: Tensor
    cavity_var: Tensor

    def respond(self, sites: Normals, noise_var: Tensor) -> Response:
        return self._respond(sites, noise_var, self.kept_root, self.cavity_var)


@dataclass(frozen=True)
class NullSpaceForm(_Full):
    """Factorise the precision on F's null space, of size N - M: the paper's Appendix A.

    An orthonormal basis replaces its echelon form, so no choice of pivot columns can fail.
    """

    null: Stack  # (N - R, N) the conjugate transpose of a basis of the null space

    @staticmethod
    def of(system: System) -> "NullSpaceForm":
        """Find the null space once for each matrix. The system has no noise and no padding."""
        basis = system.basis
        scale = basis.per_matrix(system.profile).sqrt()[:, None]
        complete = torch.linalg.qr((basis.data * scale).mH, mode="complete").Q
        null = complete[..., basis.data.shape[-2] :].mH * scale
        return NullSpaceForm(system, basis.holding(null.resolve_conj()))

    def respond_at_once(self, sites: Normals, noise_var: Tensor) -> Response:
        system, null = self.system, self.null
        root = inverse_cholesky(_gram(null, 1 / sites.var, system.scratch))
        shift = system.profile * system.basis.adjoint_times(self.error(sites.mean))
        free = apply(root.mH, apply(root, null.times(shift / sites.var)))
        shift = shift - null.adjoint_times(free)
        log_scales = system.profile.log().mean(-1, keepdim=True) * shift.shape[-1]
        log_root = log_det(root)
        log_volume = -log_gaussian(0 * log_root, log_root, root.shape[-1], half_dof(root))
        log_sites = log_normal(shift, sites.var).sum(-1, keepdim=True)
        log_evidence = half_dof(shift) * log_scales + log_volume + system.log_jacobian + log_sites
        var = squared_norm(_project(root, null, system.scratch))[..., 0]
        cavity_precision = 1 / var.clamp_min(NO_PRECISION) - 1 / sites.var
        cavity_var = 1 / cavity_precision.clamp_min(NO_PRECISION)
        return Response(shift / sites.var, cavity_var, log_evidence)

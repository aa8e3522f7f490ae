"""Full EP: one variance for each coordinate, and one factorisation for each signal and sweep.

Three forms give the same response. They factorise a matrix of size M, N or N - M.
"""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from .batch import Stack, chunks, concatenate, everyone, take
from .gaussian import Form, Invertible, Normals, Response
from .numerics import (
    abs2,
    energy,
    half_dof,
    inner,
    log_gaussian,
    log_normal,
)
from .scratch import Scratch
from .system import System, SystemForm
from .triangles import diagonal, inverse_cholesky, log_det, lower_gram, lower_times

# Above this M / N the null space is small enough to repay the cost of finding it.
NULL_SPACE_RATE = 0.6
# Stands in for a precision of zero, such as that of a column of zeros.
NO_PRECISION = 1e-100


@dataclass(frozen=True)
class _Full(SystemForm):
    def respond(self, sites: Normals, noise_var: Tensor) -> Response:
        parts = chunks(everyone(sites.mean), self.rows * sites.mean.shape[-1])
        return concatenate(
            [take(self, rows).respond_at_once(*take((sites, noise_var), rows)) for rows in parts]
        )

    @abstractmethod
    def respond_at_once(self, sites: Normals, noise_var: Tensor) -> Response:
        """`respond`, for as many signals as the work arrays have room for."""


def apply(matrix: Tensor, x: Tensor) -> Tensor:
    """(B, m, n) matrices times (B, n) vectors."""
    return (x[:, None] @ matrix.mT)[:, 0]


def _gram(rows: Stack, weights: Tensor, scratch: Scratch) -> Tensor:
    """The lower triangle of rows diag(weights) rows' for each signal."""
    matrix, (r, n) = rows.spread(rows.data), rows.data.shape[-2:]
    weighted = torch.mul(matrix, weights[:, None], out=scratch("wide", matrix, len(weights), r, n))
    return lower_gram(weighted, matrix, scratch("gram", matrix, len(weights), r, r))


def _project(root: Tensor, rows: Stack, scratch: Scratch) -> Tensor:
    """The transpose of root @ rows for each signal, so that its columns are contiguous."""
    columns = rows.spread(rows.data.mT.contiguous()).expand(len(root), -1, -1)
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
        return 1 / energy(projected)[..., 0].clamp_min(NO_PRECISION) - site_var, projected

    def _respond(
        self, sites: Normals, noise_var: Tensor, root: Tensor, cavity_var: Tensor
    ) -> Response:
        system, white = self.system, apply(root, self.error(sites.mean))
        pull = system.basis.adjoint_times(apply(root.mH, white))
        inside = log_gaussian(energy(white), -log_det(root), system.rank, half_dof(white))
        return Response(pull, cavity_var, inside + system.log_outside(noise_var))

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


def _from_marginals(sites: Normals, shift: Tensor, var: Tensor, log_rest: Tensor) -> Response:
    """The response, from the Gaussian posterior's variances and its mean less the sites'."""
    cavity_precision = 1 / var.clamp_min(NO_PRECISION) - 1 / sites.var
    log_evidence = log_rest + log_normal(shift, sites.var).sum(-1, keepdim=True)
    return Response(shift / sites.var, 1 / cavity_precision.clamp_min(NO_PRECISION), log_evidence)


def _log_volume(root: Tensor) -> Tensor:
    """The log integral of exp(-u' P u / 2), where the inverse of P is root' root."""
    log_determinant = log_det(root)
    return -log_gaussian(0 * log_determinant, log_determinant, root.shape[-1], half_dof(root))


@dataclass(frozen=True)
class PrecisionForm(_Full):
    """Factorise the posterior precision, of size N: the paper's Algorithm 1. It needs noise."""

    information: Stack  # (N, N) F' F

    @staticmethod
    def of(system: System) -> "PrecisionForm":
        """Form F' F once for each matrix."""
        basis, gain = system.basis, system.basis.gather(system.gain)
        weighted = basis.data / (gain + (gain == 0))[..., None]
        return PrecisionForm(system, basis.holding(basis.data.mH @ weighted))

    def respond_at_once(self, sites: Normals, noise_var: Tensor) -> Response:
        system, error = self.system, self.error(sites.mean)
        row_noise = system.row_noise(noise_var)
        level = torch.maximum(noise_var, system.least_noise)
        precision = self.information.spread(self.information.data) / level[..., None]
        diagonal(precision).add_(1 / sites.var)
        root = inverse_cholesky(precision)
        shift = apply(root.mH, apply(root, system.basis.adjoint_times(error / row_noise)))
        error = error - system.basis.times(shift)
        noise_terms = inner(error, error / row_noise), row_noise.log().sum(-1, keepdim=True)
        log_rest = log_gaussian(*noise_terms, system.rank, half_dof(error)) + _log_volume(root)
        log_rest = log_rest + system.log_outside(noise_var)
        return _from_marginals(sites, shift, abs2(root).sum(-2), log_rest)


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
        scale = basis.gather(system.profile).sqrt()[:, None]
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
        log_rest = half_dof(shift) * log_scales + _log_volume(root) + system.log_jacobian
        return _from_marginals(
            sites, shift, energy(_project(root, null, system.scratch))[..., 0], log_rest
        )


def cheapest_form(system: System) -> Form:
    """The full form with the least work in a sweep."""
    rows, columns = system.basis.data.shape[-2:]
    if (system.rank == rows).all():
        if not system.noiseless and rows == columns:
            return PrecisionForm.of(system)
        if system.noiseless and NULL_SPACE_RATE * columns < rows < columns:
            return NullSpaceForm.of(system)
    return CovarianceForm(system)

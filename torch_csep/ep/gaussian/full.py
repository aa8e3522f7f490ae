"""Full EP: one variance for each coordinate, and one factorisation for each signal and sweep."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from ..linalg.batch import Stack, chunks, concatenate, everyone, take
from ..linalg.numerics import (
    half_dof,
    log_gaussian,
    squared_column_norms,
    squared_norm,
)
from ..linalg.triangles import apply, diagonal, inverse_cholesky, log_det, lower_gram, lower_times
from ..problem import Normals
from . import Invertible, Response
from .system import SystemForm

# Stands in for a precision of zero, such as that of a column of zeros.
NO_PRECISION = 1e-100
# In a null space of fewer dimensions, the redistribution of `Model` overshoots.
LEAST_NULLITY = 10


def _gram(rows: Stack, weights: Tensor) -> Tensor:
    """The lower triangle of rows diag(weights) rows' for each signal."""
    matrix = rows.per_signal(rows.data)
    return lower_gram(matrix * weights[:, None], matrix)


@dataclass(frozen=True)
class CovarianceForm(SystemForm, Invertible):
    """Factorise C, of size M. It is exact at zero noise, and serves any shape."""

    single_tol: ClassVar[float] = 2e-3

    def root(self, site_var: Tensor, noise_var: Tensor) -> Tensor:
        """(B, R, R) K, with K' K the inverse of C."""
        covariance = _gram(self.system.basis, site_var)
        diagonal(covariance).add_(self.system.row_noise(noise_var))
        return inverse_cholesky(covariance)

    def respond(self, sites: Normals, noise_var: Tensor) -> Response:
        responses = []
        for part in chunks(everyone(sites.mean), self.size * sites.mean.shape[-1]):
            form, own_sites, own_noise = take((self, sites, noise_var), part)
            responses.append(form.respond_with_projection(own_sites, own_noise)[0])
        return concatenate(responses)

    def respond_with_projection(self, sites: Normals, noise_var: Tensor) -> tuple[Response, Tensor]:
        """The response, and the (B, R, N) product K F."""
        root = self.root(sites.var, noise_var)
        cavity_var, projected = self._cavity_var(root, sites.var)
        return self._respond(sites, noise_var, root, cavity_var), projected

    def _cavity_var(self, root: Tensor, site_var: Tensor) -> tuple[Tensor, Tensor]:
        basis = self.system.basis
        projected = lower_times(root, basis.per_signal(basis.data))
        return 1 / squared_column_norms(projected).clamp_min(NO_PRECISION) - site_var, projected

    def _respond(
        self, sites: Normals, noise_var: Tensor, root: Tensor, cavity_var: Tensor
    ) -> Response:
        system = self.system
        white = apply(root, self.error(sites.mean))
        score = system.basis.adjoint_times(apply(root.mH, white))
        inside = log_gaussian(squared_norm(white), -log_det(root), system.rank, half_dof(white))
        return Response(score, cavity_var, inside + system.log_outside(noise_var))

    def hold(self, sites: Normals, noise_var: Tensor) -> "HeldForm":
        root = self.root(sites.var, noise_var)
        return HeldForm(self.system, root, self._cavity_var(root, sites.var)[0])

    def explain(self, w: Tensor, noise: Tensor, site_var: Tensor, noise_var: Tensor) -> Tensor:
        system = self.system
        root = self.root(site_var, noise_var)
        measured = system.basis.times(w) + noise * system.row_noise(noise_var)[:, None].sqrt()
        return site_var[:, None] * system.basis.adjoint_times(measured @ root.mT @ root.conj())


@dataclass(frozen=True)
class HeldForm(CovarianceForm):
    """The covariance form with its factor kept, so that a sweep costs only products."""

    kept_root: Tensor
    cavity_var: Tensor

    def root(self, site_var: Tensor, noise_var: Tensor) -> Tensor:
        return self.kept_root

    def respond(self, sites: Normals, noise_var: Tensor) -> Response:
        return self._respond(sites, noise_var, self.kept_root, self.cavity_var)

"""The Gaussian step under a likelihood, on the coordinates (w, z) with z = F w.

The sites on z play the part of y and of the noise: C = F diag(d_w) F' + diag(d_z). With
u = C^-1 (a_z - F a_w), the score is F' u on w and -u on z.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from ..linalg.batch import Stack, chunks, concatenate, everyone, take
from ..linalg.numerics import inner, log_gaussian, squared_column_norms
from ..linalg.triangles import apply, inverse_cholesky, log_det
from ..problem import Normals
from . import Form, Response
from .full import NO_PRECISION
from .matrix_free import OperatorForm
from .tied import TiedForm


@dataclass(frozen=True)
class _Lifted(Form):
    n: int

    def _split(self, sites: Normals) -> tuple[Normals, Normals]:
        mean, var, n = sites.mean, sites.var, self.n
        return Normals(mean[:, :n], var[:, :n]), Normals(mean[:, n:], var[:, n:])


@dataclass(frozen=True)
class FullLiftedForm(_Lifted):
    """One variance for each coordinate and each measurement. It factorises the smaller side."""

    least_damping: ClassVar[float] = 0.3

    F: Stack

    def respond(self, sites: Normals, noise_var: Tensor) -> Response:
        parts = chunks(everyone(sites.mean), self.F.data[0].numel())
        return concatenate([take(self, x)._respond(*self._split(take(sites, x))) for x in parts])

    def _respond(self, w: Normals, z: Normals) -> Response:
        F = self.F.per_signal(self.F.data)
        error = z.mean - self.F.times(w.mean)
        if F.shape[-2] <= self.n:
            root = inverse_cholesky((F * w.var[:, None]) @ F.mT + torch.diag_embed(z.var))
            solved = apply(root.mT, apply(root, error))
            volume = -log_det(root)
            score = self.F.adjoint_times(solved)
            precision = torch.cat([squared_column_norms(x) for x in (root @ F, root)], -1)
            cavity_var = 1 / precision.clamp_min(NO_PRECISION) - torch.cat([w.var, z.var], -1)
        else:
            root = inverse_cholesky((F.mT / z.var[:, None]) @ F + torch.diag_embed(1 / w.var))
            shift = apply(root.mT, apply(root, self.F.adjoint_times(error / z.var)))
            solved = (error - self.F.times(shift)) / z.var
            score = shift / w.var
            site_var = torch.cat([w.var, z.var], -1)
            volume = site_var.log().sum(-1, keepdim=True) - log_det(root)
            marginal = torch.cat([squared_column_norms(x) for x in (root, root @ F.mT)], -1)
            precision = 1 / marginal.clamp_min(NO_PRECISION) - 1 / site_var
            cavity_var = 1 / precision.clamp_min(NO_PRECISION)
        log_evidence = log_gaussian(inner(error, solved), volume, error.shape[-1], 0.5)
        return Response(torch.cat([score, -solved], -1), cavity_var, log_evidence)


@dataclass(frozen=True)
class _TiedLifted(_Lifted):
    """One variance for w and one for z, so that F's spectrum still serves."""

    floor: ClassVar[float] = 1e-14
    least_damping: ClassVar[float] = 0.4

    form: TiedForm | OperatorForm

    def _each(self, on_w: Tensor, z_var: Tensor) -> Tensor:
        z_var = z_var.mean(-1, keepdim=True).expand(len(on_w), z_var.shape[-1])
        return torch.cat([on_w.expand(-1, self.n), z_var], -1)

    def pool(self, var: Tensor) -> Tensor:
        return self._each(self.form.pool(var[:, : self.n]), var[:, self.n :])

    def pool_cavity(self, var: Tensor) -> Tensor:
        return self._each(self.form.pool_cavity(var[:, : self.n]), var[:, self.n :])

    def match(self, var: Tensor, cavity_var: Tensor) -> Tensor:
        on_w = self.form.match(var[:, : self.n], cavity_var[:, : self.n])
        return self._each(on_w, var[:, self.n :])

    def _whole(self, on_w: Response, solved: Tensor, freedom: Tensor, trace: Tensor) -> Response:
        """From the degrees of freedom that z determines, and the trace of C^-1."""
        cavity_var = self._each(on_w.cavity_var, (freedom / trace).expand_as(solved))
        return replace(on_w, score=torch.cat([on_w.score, -solved], -1), cavity_var=cavity_var)


@dataclass(frozen=True)
class TiedLiftedForm(_TiedLifted):
    """The tied form with sites on both w and z = F w, for a dense F."""

    form: TiedForm
    F: Stack
    transform: Stack

    def respond(self, sites: Normals, noise_var: Tensor) -> Response:
        w, z = self._split(sites)
        form = self.form
        system = self.form.system
        tie = form.tie(w.var)
        noise_var = z.var.mean(-1, keepdim=True)
        m = z.mean.shape[-1]
        spectrum = tie * form.row_power + noise_var * system.gain + system.padding
        spare = m - system.rank

        def solve(x: Tensor) -> Tensor:
            white = self.transform.times(x)
            inside = self.transform.adjoint_times(white / spectrum.detach())
            outside = x - self.transform.adjoint_times(white / (system.gain + system.padding))
            return inside + outside * ((spare > 0) / noise_var.detach())

        error = z.mean - self.F.times(w.mean)
        solved = solve(error.detach() if torch.is_grad_enabled() else error)
        if torch.is_grad_enabled():
            # One step of iterative refinement: nothing in value, and the whole derivative.
            image = self.F.times(system.profile * self.F.adjoint_times(solved))
            solved = solved + solve(error - tie * image - noise_var * solved)
        precision = (form.row_power / spectrum).sum(-1, keepdim=True)
        trace = (system.gain / spectrum).sum(-1, keepdim=True)
        cavity = (form.nullity + noise_var * trace) / (precision + form.vacant)
        volume = spectrum.log().sum(-1, keepdim=True) + spare * noise_var.log()
        log_evidence = log_gaussian(inner(error, solved), volume, m, 0.5) + system.log_jacobian
        cavity_var = form.unmeasured + cavity * system.profile
        on_w = Response(self.F.adjoint_times(solved), cavity_var, log_evidence)
        return self._whole(on_w, solved, tie * precision, trace + spare / noise_var)


@dataclass(frozen=True)
class OperatorLiftedForm(_TiedLifted):
    """The tied form with sites on both w and z = F w, for an F known only by its products."""

    least_damping: ClassVar[float] = 0.5

    form: OperatorForm

    def respond(self, sites: Normals, noise_var: Tensor) -> Response:
        (w, z), form = self._split(sites), self.form
        tie = form.tie(w.var)
        noise_var = z.var.mean(-1, keepdim=True)
        on_w = replace(form, y=z.mean).respond(w, noise_var)
        assert on_w.solved is not None
        counts = form.counts / (tie * form.nodes + noise_var)
        spare = (form.size - form.counts.sum(-1, keepdim=True)).clamp_min(0)
        trace = counts.sum(-1, keepdim=True) + spare / noise_var
        return self._whole(on_w, on_w.solved, tie * inner(counts, form.nodes), trace)

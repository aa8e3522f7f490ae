"""The response near sites that have been factorised, at the cost of two N x N products.

With A = F' C^-1 F and its diagonal q, let K be A / q with a diagonal of zeros. Moving site j
from N(a, d) to N(a + da, d + dd) changes every other cavity i by

    d(variance_i) = |K_ij|^2 dd t                      t = 1 / (1 + q_j dd)
    d(mean_i)     = -K_ij (da + r_j dd) t + r_i d(variance_i)

where r is the pull. Adding up the moves of all sites is exact to first order. So sweeps on this
form converge like Newton's method, and its derivatives are those of the exact response.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .batch import chunks, concatenate, everyone, indices, put, take
from .full import NO_PRECISION, CovarianceForm, apply
from .gaussian import Form, Normals, Response
from .numerics import abs2, half_dof, inner
from .phases import CheapSweeps
from .sweep import Model, Step, advance, sweep
from .system import System, SystemForm
from .triangles import diagonal

# The expansion is trusted to change a cavity variance by at most this factor.
TRUST = 2.0
# Below this M^2 N a factorisation costs little more than a cheap sweep.
WORTHWHILE_WORK = 2**18
# Above this N / M the N x N matrices cost more than the factorisations that they save.
WORTHWHILE_WIDTH = 6
# Elements in the N x N matrices of one chunk.
COUPLING_ELEMENTS = 2**21


@dataclass(frozen=True)
class LinearisedForm(SystemForm):
    """The expansion about `anchor`, where the exact response is `base`."""

    anchor: Normals
    base: Response
    precision: Tensor  # (B, N) q
    mean_coupling: Tensor  # (B, N, N) A_ij / sqrt(q_i q_j), a form of K that has no units
    var_coupling: Tensor  # (B, N, N) its squared modulus

    @staticmethod
    def of(system: System, anchor: Normals, base: Response, projected: Tensor) -> "LinearisedForm":
        """From the transposed root of A. Outside autograd the couplings are single precision."""
        scratch, q = system.scratch, 1 / (base.cavity_var.detach() + anchor.var)
        projected, (b, n, r) = projected.detach(), projected.shape
        single = torch.complex64 if projected.is_complex() else torch.float32
        unit = scratch("unit", projected, b, n, r, dtype=single)
        unit = projected.clone() if unit is None else unit.copy_(projected)
        unit *= (
            q.clamp_min(NO_PRECISION).rsqrt().to(unit.real.dtype).nan_to_num(posinf=0.0)[..., None]
        )
        coupling = torch.bmm(unit.conj(), unit.mT, out=scratch("coupling", unit, b, n, n))
        diagonal(coupling).zero_()
        if coupling.is_complex():
            return LinearisedForm(system, anchor, base, q, coupling, abs2(coupling))
        squared = torch.mul(coupling, coupling, out=scratch("squared", coupling, b, n, n))
        return LinearisedForm(system, anchor, base, q, coupling, squared)

    def respond(self, sites: Normals, noise_var: Tensor) -> Response:
        base, q, pull = self.base, self.precision, self.base.pull
        mean_move, var_move = sites.mean - self.anchor.mean, sites.var - self.anchor.var
        width = base.cavity_var + self.anchor.var
        saturation = width / (width + var_move)
        root = q.sqrt()
        var_change = _couple(self.var_coupling, q * var_move * saturation) / q
        mean_change = (
            _couple(self.mean_coupling, root * (mean_move + pull * var_move) * saturation) / root
        )
        var = base.cavity_var + var_change
        var = var.clamp_min(base.cavity_var / TRUST).clamp_max(base.cavity_var * TRUST)
        offset = pull * (var + self.anchor.var) - mean_change - mean_move
        log_evidence = base.log_evidence
        if torch.is_grad_enabled():
            slope = 2 * inner(pull, mean_move) + inner(abs2(pull) - q, var_move)
            log_evidence = log_evidence + half_dof(pull) * slope
        return Response(offset / (var + sites.var), var, log_evidence)


def _couple(matrix: Tensor, x: Tensor) -> Tensor:
    return apply(matrix, x.to(matrix.dtype)).to(x.dtype)


def worthwhile(form: Form) -> bool:
    """Whether cheap sweeps between factorisations save time. It depends on F's shape alone."""
    if not isinstance(form, CovarianceForm):
        return False
    m, n = form.system.basis.data.shape[-2:]
    return m * m * n >= WORTHWHILE_WORK and n <= WORTHWHILE_WIDTH * m


def accelerated_sweep(
    model: Model, sites: Normals, damping: float, tol: float, cheap: CheapSweeps
) -> Step:
    """An exact sweep, and then cheap ones for the signals that have not met `tol`."""
    n, steps = sites.mean.shape[-1], []
    for rows in chunks(everyone(sites.mean), n * n, COUPLING_ELEMENTS):
        part, anchor = take((model, sites), rows)
        assert isinstance(part.form, CovarianceForm)
        base, projected = part.form.respond_with_projection(anchor, part.noise_var)
        step = advance(part, anchor, base, damping)
        moving = indices((step.last.residual > tol) & (step.last.residual < cheap.below))
        if len(moving):
            part, following = take((part, step.following), moving)
            assert isinstance(part.form, CovarianceForm)
            expansion = take((anchor, base, projected), moving)
            part = replace(part, form=LinearisedForm.of(part.form.system, *expansion))
            for _ in range(cheap.count):
                following = sweep(part, following, max(damping, cheap.damping)).following
            put(step.following, moving, following)
        steps.append(step)
    return concatenate(steps)

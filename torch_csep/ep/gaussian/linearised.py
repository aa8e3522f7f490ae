"""The response near sites that have been factorised, at the cost of two N x N products.

With A = F' C^-1 F and its diagonal q, let K be A / q with a diagonal of zeros. Moving site j
from N(a, d) to N(a + da, d + dd) changes every other cavity i by

    d(variance_i) = |K_ij|^2 dd t                      t = 1 / (1 + q_j dd)
    d(mean_i)     = -K_ij (da + r_j dd) t + r_i d(variance_i)

where r is the score. Adding up the moves of all sites is exact to first order. So sweeps on this
form converge like Newton's method, and its derivatives are those of the exact response.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.batch import cast
from ..linalg.numerics import abs2, half_dof, inner
from ..linalg.triangles import apply, diagonal
from ..problem import Normals
from . import Form, Response
from .full import NO_PRECISION

# The expansion is trusted to change a cavity variance by at most this factor.
TRUST = 2.0


@dataclass(frozen=True)
class LinearisedForm(Form):
    """The expansion about `anchor`, where the exact response is `base`."""

    anchor: Normals
    base: Response
    precision: Tensor  # (B, N) q
    mean_coupling: Tensor  # (B, N, N) A_ij / sqrt(q_i q_j), a form of K that has no units
    var_coupling: Tensor  # (B, N, N) its squared modulus

    @staticmethod
    def of(anchor: Normals, base: Response, projected: Tensor) -> "LinearisedForm":
        """From the root of A. Outside autograd the couplings are single precision."""
        q = 1 / (base.cavity_var.detach() + anchor.var)
        unit = projected.detach() * q.clamp_min(NO_PRECISION).rsqrt()[:, None]
        unit = unit if torch.is_grad_enabled() else cast(unit, torch.float32)
        coupling = unit.mH @ unit
        diagonal(coupling).zero_()
        return LinearisedForm(anchor, base, q, coupling, abs2(coupling))

    def respond(self, sites: Normals, noise_var: Tensor) -> Response:
        base, q, score = self.base, self.precision, self.base.score
        mean_move = sites.mean - self.anchor.mean
        var_move = sites.var - self.anchor.var
        width = base.cavity_var + self.anchor.var
        saturation = width / (width + var_move)
        root = q.sqrt()
        var_change = _couple(self.var_coupling, q * var_move * saturation) / q
        mean_change = (
            _couple(self.mean_coupling, root * (mean_move + score * var_move) * saturation) / root
        )
        var = base.cavity_var + var_change
        var = var.clamp_min(base.cavity_var / TRUST).clamp_max(base.cavity_var * TRUST)
        offset = score * (var + self.anchor.var) - mean_change - mean_move
        log_evidence = base.log_evidence
        if torch.is_grad_enabled() and log_evidence is not None:
            slope = 2 * inner(score, mean_move) + inner(abs2(score) - q, var_move)
            log_evidence = log_evidence + half_dof(score) * slope
        return Response(offset / (var + sites.var), var, log_evidence)


def _couple(matrix: Tensor, x: Tensor) -> Tensor:
    return apply(matrix, x.to(matrix.dtype)).to(x.dtype)

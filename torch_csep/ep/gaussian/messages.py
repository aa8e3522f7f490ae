"""Tied EP without a factorisation, for a matrix whose entries look independent.

This is approximate message passing, or AMP (Donoho, Maleki and Montanari, 2009). For columns of
norm one, and marginals of means m and of one variance v, a fixed point of tied EP has

    cavity mean = m + s F' u          u = (y - F m) / noise

Only the cavities' variance s depends on the spectrum of F. If the entries are independent, that
spectrum is known (Marchenko and Pastur, 1967), and s = noise + V with V = v N / M. The sweeps find
u as (y - F m + V u) / s, where the last term, Onsager's reaction, comes from the sweep before.
"""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from ..linalg.batch import Stack
from ..linalg.numerics import half_dof, inner, log_gaussian, squared_norm
from ..state import Normals
from . import COARSE_TOL, Form, Response


@dataclass(frozen=True)
class Messages(Normals):
    """The marginals of w, which take the place of its sites."""

    reaction: Tensor  # (B, M)


@dataclass(frozen=True)
class MessageForm(Form):
    """Variances are a multiple of `profile`, as in the tied form."""

    least_damping: ClassVar[float] = 0.0
    single_tol: ClassVar[float] = COARSE_TOL

    F: Stack
    y: Tensor
    profile: Tensor  # (B or 1, N or 1) squared column scales that bring the norms to about one
    count: Tensor  # (B or 1, 1) of measurements
    log_jacobian: Tensor

    def span(self, noise_var: Tensor) -> Tensor:
        return self.profile * (squared_norm(self.y) + self.count * noise_var)

    def pool(self, var: Tensor) -> Tensor:
        return (var / self.profile).mean(-1, keepdim=True) * self.profile

    def spread(self, var: Tensor) -> Tensor:
        """(B, 1) V, the variance that these pooled ones give to each entry of F w."""
        return (var[:, :1] / self.profile[:, :1]) * (self.F.data.shape[-1] / self.count)

    def respond(self, sites: Normals, noise_var: Tensor) -> Response:
        assert isinstance(sites, Messages)
        n, spread = sites.mean.shape[-1], self.spread(sites.var)
        width = noise_var + spread
        error = self.y - self.F.times(sites.mean)
        solved = (error + sites.reaction) / width
        score = self.F.adjoint_times(solved)
        # The share of a cavity's variance that its marginal keeps.
        share = spread / width * (self.count / n)
        tie = width * share / (1 - share)
        # In this form, what is still wrong with u counts only to second order.
        distance = inner(solved, 2 * error - noise_var * solved)
        distance = distance + tie * inner(score, score * self.profile)
        log_det = self.count * width.log() - n * ((-share).log1p() + share)
        log_evidence = log_gaussian(distance, log_det, self.count, half_dof(score))
        return Response(score, width * self.profile, log_evidence + self.log_jacobian, None, solved)

"""The Gaussian half of a sweep in which only a few sites, the members, are not zero."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.batch import Stack, slots_of
from ..linalg.numerics import half_dof, inner, log_gaussian, squared_column_norms
from ..linalg.triangles import apply, diagonal, invert_triangle, log_det
from ..problem import Normals
from . import Form, Response


@dataclass(frozen=True)
class SubsetForm(Form):
    """It factorises a K x K matrix for K members, and from that finds the cavity of every column.

    The columns of F have a norm of one, or are zero.
    """

    gram: Stack  # (N, N) F' F
    overlap: Tensor  # (B, N) F' y
    power: Tensor  # (B or 1, N) the diagonal of F' F
    energy: Tensor  # (B, 1) the squared norm of y
    count: Tensor  # (B or 1, 1) of measurements
    least_left: float  # the share of a column's squared norm that the members leave it

    def span(self, noise_var: Tensor) -> Tensor:
        return (self.energy + self.count * noise_var) / self.power

    def respond(self, sites: Normals, noise_var: Tensor) -> Response:
        member = sites.var > 0
        index, used = slots_of(member)
        mean, var = sites.mean.gather(1, index), sites.var.gather(1, index).where(used, 1.0)
        rows = self.gram.rows(index).mul_(used[..., None])
        block = rows.gather(2, index[:, None].expand(-1, index.shape[-1], -1)) * used[:, None]
        diagonal(block).add_(noise_var / var)
        root = invert_triangle(torch.linalg.cholesky_ex(block).L)
        projected = root @ rows
        unexplained = self.overlap - apply(rows.mH, mean)
        white = apply(root, unexplained.gather(1, index) * used)
        shift = apply(root.mH, white)
        score = (unexplained - apply(projected.mH, white)) / noise_var
        left = self.power - squared_column_norms(projected)
        cavity_var = noise_var / left.maximum(self.least_left * self.power) - sites.var

        # A wide site cancels in what the members leave of its column, so its marginal is used.
        kept = noise_var * squared_column_norms(root) / var
        wide = used & (kept < 0.5)
        own_var = (var * kept / (1 - kept)).where(
            wide, cavity_var.gather(1, index).maximum(var * used)
        )
        own_score = (shift / var).where(wide, score.gather(1, index))

        fit = (
            inner(mean + shift, self.overlap.gather(1, index)) + inner(mean, own_score) * noise_var
        )
        volume = (self.count * noise_var.log() - log_det(root)) + (var / noise_var).log().sum(
            -1, True
        )
        distance = (self.energy - fit) / noise_var
        log_evidence = log_gaussian(distance, volume, self.count, half_dof(score))
        return Response(
            score.scatter(1, index, own_score), cavity_var.scatter(1, index, own_var), log_evidence
        )

"""A layer's offset belongs to the rows of its F. This finds those rows among others."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .. import ep
from ..operators import Operator

# Two rows are the same if their products with a few random vectors agree to this share.
PROBES, SAME = 4, 1e-5


@dataclass(frozen=True)
class RowOffsets:
    """The offset of each row of F, beside a mark by which that row is known."""

    probes: Tensor  # (PROBES, N)
    marks: Tensor  # (..., M, PROBES)
    offset: Tensor  # (..., M)

    @staticmethod
    def of_layer(F: Tensor | Operator, offset: Tensor, mean: Tensor) -> "RowOffsets":
        """`mean` is an answer of that layer."""
        probes = ep.probes(mean.real, PROBES, F.shape[-1])
        if isinstance(F, Operator):
            marks = F(probes.to(mean.dtype, copy=True)).mT
        else:
            marks = _marks(F, probes)
        return RowOffsets(probes, marks, offset.expand(*offset.shape[:-1], F.shape[-2]).clone())

    def of(self, rows: Tensor) -> Tensor:
        """(..., K) the offsets of (..., K, N) rows, which are zero for a row that F lacks."""
        marks = _marks(rows, self.probes)
        if marks.shape[-2] == self.marks.shape[-2] and _are_same(marks, self.marks).all():
            return self.offset  # each row keeps its own, even if F repeats it
        found, place = _are_same(marks[..., None, :], self.marks[..., None, :, :]).max(-1)
        batch = torch.broadcast_shapes(place.shape[:-1], self.offset.shape[:-1])
        return self.offset.expand(*batch, -1).gather(-1, place.expand(*batch, -1)) * found


def _marks(rows: Tensor, probes: Tensor) -> Tensor:
    rows = rows.detach().to(torch.promote_types(rows.dtype, torch.float64))
    return rows @ probes.to(rows.dtype).mT


def _are_same(marks: Tensor, others: Tensor) -> Tensor:
    return (marks - others).norm(dim=-1) <= SAME * others.norm(dim=-1)

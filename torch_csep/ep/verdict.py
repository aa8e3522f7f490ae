"""The one verdict on F: whether one variance can serve all of its columns.

Tied EP needs each column to overlap a little with all others, and much with none. The overlaps are
the entries of the projector on the rows of F. For a random matrix they are nearly Normal, so their
kurtosis is near 3. It has no units, and so also sees a nearly square F, whose overlaps are small.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .gaussian.whitening import WEAK_SHARE, Whitening
from .linalg.batch import cast, everyone
from .linalg.numerics import abs2, half_dof, median, squared_norm
from .linalg.triangles import diagonal

# So many columns, or twice as many as there are rows, are compared with all others.
SAMPLED_COLUMNS = 128
# Squared overlaps that add up to less than this count as none.
NO_OVERLAP = 2e-3
# F has structure if its median kurtosis exceeds a Normal's by this much, and by two standard
# errors. A single column is doubted beyond so many standard errors.
STRUCTURE, DOUBTED = 0.6, 16.0
# A random F has too few rows if two columns reach this squared correlation by chance.
SHORT = 0.11
# On correlated columns, tied EP falls behind on a signal with fewer non-zeros than this.
FEW = 15


@dataclass(frozen=True)
class Verdict:
    """What tied EP can do on each of G matrices."""

    structured: Tensor  # (G, 1) its answers would be wrong, and sure of themselves
    untied: Tensor  # (G, 1) that, or F is so short that they would be clearly worse
    correlated: Tensor  # (G, 1) F has under half the effective rank of a random matrix
    doubted: Tensor  # (G, N) the columns that a few others can stand in for

    @staticmethod
    def of(white: Whitening, seen: Tensor) -> "Verdict":
        """The verdict from a spectral factorisation, and the (G, N) columns that are not zero."""
        m, n = white.transform.shape[-1], seen.shape[-1]
        step = sampling_step(m, n)
        kurtosis = kurtosis_of(white) if white.kurtosis is None else white.kurtosis
        count = seen.sum(-1, keepdim=True)
        excess = kurtosis * (count / n) - (1 + 1 / half_dof(white.basis))
        terms = torch.where(everyone(seen.mT) % step == 0, n, n // step)
        typical = median(excess.where(seen, torch.nan)[:, ::step])
        structured = typical > max(STRUCTURE, 2 * _standard_error(n))
        # A near copy can raise the kurtosis of a few terms no higher than their number.
        doubted = excess > (DOUBTED * _standard_error(terms)).minimum(terms / 4)
        values = _eigenvalues(white)
        rank = values.sum(-1, keepdim=True) ** 2 / squared_norm(values)
        correlated = rank * (1 / m + 1 / n) < 0.5
        return Verdict(structured, structured | is_short(m, count), correlated, doubted)

    @cached_property
    def kinds(self) -> dict[str, Tensor | None]:
        """The kinds that occur, each with its (G, 1) matrices, or with None if all are of it.

        A kind is "tied", "short" or "structured". It is kept, since a GPU makes the host wait.
        """
        short = self.untied & ~self.structured
        kinds = {"tied": ~self.untied, "short": short, "structured": self.structured}
        return {name: None if x.all() else x for name, x in kinds.items() if x.any()}

    @cached_property
    def least_nonzeros(self) -> Tensor | None:
        """(G, 1) the fewest that a tied answer must have, or None if any answer will do."""
        return FEW * self.correlated.double() if (self.doubted | self.correlated).any() else None

    def rests_on_doubted(self, owner: Tensor, inclusion: Tensor) -> Tensor:
        """(B, 1) whether an answer is likely to use a doubted column."""
        doubted = self.doubted[owner]
        return (inclusion[:, : doubted.shape[-1]] * doubted).sum(-1, keepdim=True) > 0.5

    def accepts(self, owner: Tensor, inclusion: Tensor) -> Tensor | bool:
        """(B, 1) whether a tied answer with these inclusions may stand."""
        if self.least_nonzeros is None:
            return True
        nonzeros = inclusion[:, : self.doubted.shape[-1]].sum(-1, keepdim=True)
        return (nonzeros >= self.least_nonzeros[owner]) & ~self.rests_on_doubted(owner, inclusion)


def is_short(m: int, n: Tensor) -> Tensor:
    """Whether chance alone makes the columns of a matrix of this shape resemble each other."""
    return 2 * n.log() * (1 / m - 1 / n) > SHORT


def sampling_step(m: int, n: int) -> int:
    """Every so many columns, one is compared with all others."""
    return -(-n // max(SAMPLED_COLUMNS, 2 * m))


def kurtosis_of(white: Whitening) -> Tensor:
    """(G, N) the kurtosis of each column's overlaps with a sample of the others, or with all."""
    values = _eigenvalues(white)
    visible = (values / (values + WEAK_SHARE * values.mean(-1, keepdim=True))).nan_to_num()
    columns = white.basis * white.profile.sqrt()[:, None] * visible.sqrt()[..., None]
    columns = cast(normalize(columns, dim=-2), torch.float32)
    n = columns.shape[-1]
    step = sampling_step(white.transform.shape[-1], n)
    squares = abs2(columns[..., ::step].mH @ columns)
    diagonal(squares[..., ::step]).zero_()

    def along(dim: int, terms: int) -> Tensor:
        return terms * squares.square().sum(dim) / (squares.sum(dim) + NO_OVERLAP) ** 2

    kurtosis = along(-2, squares.shape[-2])
    kurtosis[:, ::step] = along(-1, n - 1)
    return kurtosis


def _eigenvalues(white: Whitening) -> Tensor:
    return (1 / white.gain).nan_to_num(posinf=0.0)


def _standard_error(terms: Any) -> Any:
    """The standard error of the kurtosis of so many Normal draws."""
    return (24 / terms) ** 0.5

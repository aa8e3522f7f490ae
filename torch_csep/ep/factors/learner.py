"""What is learned, and how the sums of an EM step are pooled."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

# No learned probability falls below this, so that it can rise again.
RAREST = 1e-6
# On correlated columns y barely tells a few wide non-zeros from many narrow ones. So where rho and
# the scale are both learned, K expected non-zeros have the prior 1 / (1 + K) to this power.
PARSIMONY = 2.0


@dataclass(frozen=True)
class Learner:
    """What is learned, and which coordinates and signals share each learned value."""

    rho: bool = False
    scale: bool = False
    weights: bool = False  # of a mixture's components
    noise: bool = False
    shared: bool = False
    groups: Tensor | None = None  # (N,) labels 0, 1, ..., each in use
    outliers: tuple[bool, bool] = (False, False)  # their share and their scale

    @property
    def free_values(self) -> int:
        """How many of rho, the scale and the noise are learned."""
        return self.rho + self.scale + self.noise

    def shown(self, logits: Tensor, scale: Tensor, noise_var: Tensor) -> dict[str, Tensor]:
        """The values that are being learned, under the names that a trace gives them."""
        values = {"rho": logits.sigmoid(), "scale": scale, "noise_std": noise_var.sqrt()}
        free = {"rho": self.rho, "scale": self.scale, "noise_std": self.noise}
        return {name: x for name, x in values.items() if free[name]}

    def pool(self, x: Tensor, sane: Tensor | None = None) -> Tensor:
        """Average (..., B, K) over the signals that share their values, or the `sane` ones."""
        if self.shared and sane is not None:
            return x.where(sane, 0.0).sum(-2, keepdim=True) / sane.sum()
        return x.mean(-2, keepdim=True) if self.shared else x

    def majority(self, holds: Tensor) -> Tensor:
        """Whether (B, 1) `holds` for most of the signals that share their values."""
        return self.pool(holds.double()) > 0.5

    def average(self, x: Tensor, sane: Tensor | None = None) -> Tensor:
        """Average (..., B, N) over the coordinates and signals that share their values."""
        x = self.pool(x, sane)
        if self.groups is None:
            return x.mean(-1, keepdim=True)
        totals = x.new_zeros(*x.shape[:-1], len(self._sizes)).index_add_(-1, self.groups, x)
        return (totals / self._sizes).index_select(-1, self.groups)

    def total(self, x: Tensor) -> Tensor:
        """Sum (B, 1) over the signals that share their values."""
        return x.sum().expand_as(x) if self.shared else x

    def members(self, size: Sequence[int], like: Tensor) -> Tensor:
        """(1, N or 1) how many of the B x N coordinates share each learned value."""
        each = like.new_full((1, 1), size[1])
        if self.groups is not None:
            each = self._sizes[self.groups][None].to(each.dtype)
        return each * size[0] if self.shared else each

    def penalty(self, logits: Tensor, size: Sequence[int]) -> Tensor:
        """(B or 1, 1) each signal's part of -log p(rho), up to a constant."""
        members = self.members(size, logits)
        each = self.parsimony * (members * logits.sigmoid()).log1p() / members
        return size[1] * each.mean(-1, keepdim=True)

    @property
    def parsimony(self) -> float:
        """The power of the prior on rho. Groups share it, or each would pull as hard as all."""
        groups = 1 if self.groups is None else len(self._sizes)
        return PARSIMONY / groups if self.rho and self.scale else 0.0

    @cached_property
    def _sizes(self) -> Tensor:
        assert self.groups is not None
        return torch.unique(self.groups, return_counts=True)[1]

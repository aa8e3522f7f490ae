"""The exact posterior on a support under a Normal slab, kept up to date as columns come and go.

The sampler draws with it, and `kernels/cpu/src/sampling/support.h` does the same in C++.
A support sits in K slots, some of which are empty.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from ..linalg.batch import everyone, slots_of
from ..linalg.numerics import abs2, half_dof, inner
from ..linalg.triangles import apply, diagonal, inverse_cholesky
from .gram import Gram

# Log-odds that stand in for certainty.
CERTAIN = 1e30
# Slots are added so many at a time.
SPARE_SLOTS = 4


@dataclass(frozen=True)
class Values:
    """The prior and the noise. Each broadcasts to (B, N)."""

    logits: Tensor
    loc: Tensor
    slab_var: Tensor
    noise_var: Tensor


class Candidates(NamedTuple):
    """Each column in place of the member of each of S slots. Each tensor is (B, S, N)."""

    odds: Tensor  # the log-odds against leaving the slot empty
    mean: Tensor
    precision: Tensor  # times the noise's variance


@dataclass(frozen=True)
class Support:
    """Each tensor is (B, N) unless it says otherwise. Covariances are over the noise's variance.

    `add` and `remove` write to the tensors, which other supports that were taken from it may share.
    """

    gram: Gram
    values: Values
    ridge: Tensor  # the noise's variance over the slab's
    base: Tensor  # the part of a column's log-odds that y does not change
    member: Tensor
    index: Tensor  # (B, K) the column in each slot
    used: Tensor  # (B, K)
    mean: Tensor  # (B, K)
    covariance: Tensor  # (B, K, K)
    # (B, K, N) of every column on the members. On nearly collinear ones, it would lose its digits
    # if it were worked out anew from the covariance.
    regression: Tensor
    power: Tensor  # the squared norm of what the members leave of each column
    field: Tensor  # its product with what they leave of y, plus the ridge times the slab's mean

    @staticmethod
    def of(gram: Gram, values: Values, member: Tensor) -> "Support":
        """Worked out from scratch."""
        ridge, field, base = _terms(gram, values, member)
        index, used = slots_of(member, spare=1)
        rows = gram.rows(index).mul_(used[..., None])
        block = _columns_of(rows, index) * used[:, None]
        mean, covariance = _posterior(block, ridge, field, index, used)
        regression = covariance @ rows
        power = gram.power - torch.linalg.vecdot(rows, regression, dim=1).real
        slots = index, used, mean, covariance, regression
        field = field - apply(rows.mH, mean)
        return Support(gram, values, ridge, base, member.clone(), *slots, power, field)

    def with_room(self, empty: int = 1) -> "Support":
        """This support with at least so many empty slots for each signal."""
        lacking = empty - int((~self.used).sum(-1).min())
        if lacking <= 0:
            return self
        return self.with_slots(self.used.shape[-1] + max(lacking, SPARE_SLOTS))

    def with_slots(self, count: int) -> "Support":
        """This support with so many slots. Any that are cut off must be empty."""
        more = 0, count - self.used.shape[-1]
        return replace(
            self,
            index=pad(self.index, more),
            used=pad(self.used, more),
            mean=pad(self.mean, more),
            covariance=pad(self.covariance, (*more, *more)),
            regression=pad(self.regression, (0, 0, *more)),
        )

    def log_joint(self) -> Tensor:
        """(B, 1) log p(y, support), less log p(y) under noise alone."""
        values = self.values
        pull = self.ridge * values.loc
        field = (self.gram.overlap + pull).gather(1, self.index)
        shifted = inner(pull * self.member, values.loc)
        shrinkage = self.covariance * self.ridge.gather(1, self.index)[:, None]
        diagonal(shrinkage).add_(~self.used)
        volume = torch.linalg.slogdet(shrinkage)[1][:, None]
        log_prior = logsigmoid(values.logits.where(self.member, -values.logits))
        fit = (inner(field, self.mean) - shifted) / values.noise_var
        return half_dof(field) * (fit + volume) + log_prior.sum(-1, keepdim=True)

    def own_odds(self) -> Tensor:
        """(B, K) the log-odds of each member against an empty slot, and zero for an empty slot."""
        spread = diagonal(self.covariance).real
        base = self.base.gather(1, self.index)
        odds = member_odds(base, self.mean, spread, self.values.noise_var, positive=False)
        return odds.where(self.used, 0.0)

    def candidates(self, slots: Tensor, own_odds: Tensor) -> Candidates:
        """The odds of each column for these (B, S) slots. Another slot's member has none."""
        row = self._regression_of(slots)
        used = self.used.gather(1, slots)
        gain = diagonal(self.covariance).real.gather(1, slots).reciprocal().where(used, 0.0)
        shift = (self.mean.gather(1, slots) * gain)[..., None]
        field = torch.addcmul(self.field[:, None], shift, row.conj())
        power = torch.addcmul(self.power[:, None], gain[..., None], abs2(row))
        found = self._weighed(field, power.clamp_min_(0))
        member = self.index.gather(1, slots)[..., None]
        as_newcomer = found.odds.gather(-1, member)[..., 0]
        odds = own_odds.gather(1, slots).where(used, as_newcomer)
        found.odds.scatter_(-1, member, odds[..., None])
        return found

    def _weighed(self, field: Tensor, power: Tensor) -> Candidates:
        """From what the other members leave of y and of each column. It overwrites `power`."""
        pivot = power.add_(self.ridge[:, None])
        mean, half = field / pivot, half_dof(field)
        base = self.base.masked_fill(self.member, -torch.inf)
        fit = (field.conj() * mean).real
        odds = torch.addcmul(base[:, None], fit, half / self.values.noise_var[..., None])
        odds.sub_(pivot.log(), alpha=half)
        return Candidates(odds, mean, pivot)

    def _regression_of(self, slots: Tensor) -> Tensor:
        return self.regression[everyone(slots)[:, None], slots]

    def remove(self, slot: Tensor, going: Tensor) -> None:
        """Empty this (B, 1) slot, for the signals that are `going`."""
        was_used = self.used.gather(1, slot)
        going = going & was_used
        direction = _columns_of(self.covariance, slot)[..., 0]
        weight = direction.gather(1, slot).real.reciprocal().neg_().where(going, 0.0)
        row = self._regression_of(slot)[:, 0]
        self._move(direction, row, weight, weight * self.mean.gather(1, slot))
        column = self.index.gather(1, slot)
        self.member.scatter_(1, column, self.member.gather(1, column) ^ going)
        self.used.scatter_(1, slot, was_used ^ going)
        self.mean.mul_(self.used)
        self.covariance.mul_(self.used[:, None] & self.used[..., None])

    def add(self, slot: Tensor, column: Tensor, going: Tensor) -> None:
        """Put this (B, 1) column in an empty slot, for the signals that are `going`."""
        column = column.where(going, self.index.gather(1, slot))
        products = self.gram.rows(column)[:, 0]
        row = products - apply(self.regression.mT, products.gather(1, self.index))
        direction = _columns_of(self.regression, column)[..., 0].neg_().scatter_(1, slot, 1.0)
        weight = going / (row.gather(1, column).real.clamp_min(0) + self.ridge.gather(1, column))
        self._move(direction, row, weight, weight * self.field.gather(1, column))
        self.member.scatter_(1, column, self.member.gather(1, column) | going)
        self.used.scatter_(1, slot, self.used.gather(1, slot) | going)
        self.index.scatter_(1, slot, column)

    def _move(self, direction: Tensor, row: Tensor, weight: Tensor, step: Tensor) -> None:
        """The rank-one update along a (B, K) direction, whose products with all columns are `row`.

        The (B, 1) weight is positive if a column comes, and negative if it goes.
        """
        weighted = (weight * direction)[..., None]
        self.covariance.addcmul_(weighted, direction.conj()[:, None])
        self.regression.addcmul_(weighted, row[:, None])
        self.mean.addcmul_(step, direction)
        self.power.addcmul_(weight, abs2(row), value=-1)
        self.field.addcmul_(step, row.conj(), value=-1)


def _columns_of(matrices: Tensor, index: Tensor) -> Tensor:
    """These (B, S) columns of each signal's matrix."""
    return matrices.gather(-1, index[:, None].expand(-1, matrices.shape[1], -1))


def _terms(gram: Gram, values: Values, member: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The `ridge`, `field` and `base` of a `Support` that has no members."""
    ridge = values.noise_var / values.slab_var
    base = values.logits + half_dof(gram.y) * (ridge.log() - abs2(values.loc) / values.slab_var)
    field = torch.addcmul(gram.overlap, ridge, values.loc)
    return ridge.expand(member.shape), field, base.clamp_max(CERTAIN).expand(member.shape)


def _posterior(
    block: Tensor, ridge: Tensor, field: Tensor, index: Tensor, used: Tensor
) -> tuple[Tensor, Tensor]:
    """The (B, K) mean and the covariance of the members of a support."""
    root = inverse_cholesky(block + torch.diag_embed(ridge.gather(1, index)))
    covariance = (root.mH @ root) * used[:, None]
    return apply(covariance, field.gather(1, index)), covariance


def member_odds(
    base: Tensor, mean: Tensor, spread: Tensor, noise_var: Tensor | float, positive: bool
) -> Tensor:
    """(B, K) the log-odds that each member belongs, from its mean and its variance."""
    odds = base + half_dof(mean) * (abs2(mean) / (spread * noise_var) + spread.log())
    if not positive:
        return odds
    return odds.where((mean > 0) | (base >= CERTAIN), CERTAIN**0.5 * mean - 1)


def eliminated(
    base: Tensor, mean: Tensor, covariance: Tensor, kept: Tensor, positive: bool, most: int
) -> Tensor:
    """(B, K) the members left once the least useful have gone, one at a time, under unit noise.

    In the end each pays for its place, and they are at most so many. It overwrites `covariance`.
    """
    while True:
        spread = diagonal(covariance).real
        odds = member_odds(base, mean, spread, 1.0, positive)
        least, slot = odds.where(kept, torch.inf).min(-1, keepdim=True)
        going = (least < 0) | (kept.sum(-1, keepdim=True) > most)
        if not going.any():
            return kept
        column = _columns_of(covariance, slot)[..., 0]
        gain = column * going / spread.gather(1, slot).where(going, 1.0)
        mean = mean - gain * mean.gather(1, slot)
        covariance.addcmul_(gain[..., None], column.conj()[:, None], value=-1)
        kept = kept.scatter(1, slot, kept.gather(1, slot) ^ going)

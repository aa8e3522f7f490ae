"""The exact posterior on a support under a Normal slab, kept up to date as columns come and go.

The working set searches with it, and the sampler draws with it. `compiled/src/supports/support.h`
is the twin. A support sits in K slots, some of which are empty.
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
    positive: bool = False  # a column whose mean would be negative may not join


class Candidates(NamedTuple):
    """Each column in place of the member of each of S slots. Each tensor is (B, S, N)."""

    odds: Tensor  # the log-odds against leaving the slot empty
    mean: Tensor
    variance: Tensor


@dataclass(frozen=True)
class Support:
    """Each tensor is (B, N) unless it says otherwise. Covariances are over the noise's variance."""

    gram: Gram
    values: Values
    ridge: Tensor  # the noise's variance over the slab's
    pull: Tensor  # the ridge times the slab's mean
    base: Tensor  # the part of a column's log-odds that y does not change
    member: Tensor
    index: Tensor  # (B, K) the column in each slot
    used: Tensor  # (B, K)
    mean: Tensor  # (B, K)
    covariance: Tensor  # (B, K, K)
    regression: Tensor  # (B, K, N) of every column on the members
    power: Tensor  # the squared norm of what the members leave of each column
    score: Tensor  # each column's product with what they leave of y

    @staticmethod
    def of(gram: Gram, values: Values, member: Tensor) -> "Support":
        """Worked out from scratch."""
        ridge, pull, base = _terms(gram, values, member)
        index, used = slots_of(member, spare=1)
        rows = gram.rows(index).mul_(used[..., None])
        block = rows.take_along_dim(index[:, None], -1) * used[:, None]
        mean, covariance = _posterior(block, ridge, gram.overlap + pull, index, used)
        regression = covariance @ rows
        power = gram.power - torch.linalg.vecdot(rows, regression, dim=1).real
        score = gram.overlap - apply(rows.mH, mean)
        slots = index, used, mean, covariance, regression
        return Support(gram, values, ridge, pull, base, member, *slots, power, score)

    def with_room(self, empty: int = 1) -> "Support":
        """With at least so many empty slots for each signal."""
        lacking = empty - int((~self.used).sum(-1).min())
        if lacking <= 0:
            return self
        return self.with_slots(self.used.shape[-1] + max(lacking, SPARE_SLOTS))

    def with_slots(self, count: int) -> "Support":
        """With so many slots. Those that are cut off must be empty."""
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
        index = self.index
        half = half_dof(self.mean)
        field = (self.gram.overlap + self.pull).gather(1, index)
        shifted = inner(self.pull * self.member, values.loc.expand_as(self.pull))
        shrinkage = self.covariance * self.ridge.gather(1, index)[:, None]
        volume = torch.linalg.slogdet(shrinkage + torch.diag_embed(~self.used))[1][:, None]
        log_prior = logsigmoid(values.logits.where(self.member, -values.logits))
        fit = (inner(field, self.mean) - shifted) / values.noise_var
        return half * (fit + volume) + log_prior.sum(-1, keepdim=True)

    def own_odds(self) -> Tensor:
        """(B, K) the log-odds of each member against an empty slot, and zero for an empty slot."""
        spread = diagonal(self.covariance).real
        base = self.base.gather(1, self.index)
        odds = member_odds(base, self.mean, spread, self.values.noise_var, self.values.positive)
        return odds.where(self.used, 0.0)

    def newcomers(self) -> Candidates:
        """For one empty slot."""
        return self._weighed((self.score + self.pull)[:, None], self.power[:, None].clamp_min(0))

    def candidates(self, slots: Tensor | None) -> Candidates:
        """For these (B, S) slots, or for all. Another slot's member is no candidate."""
        row = self.regression if slots is None else self._regression_of(slots)
        slots = everyone(self.index.mT).expand_as(self.index) if slots is None else slots
        used = self.used.gather(1, slots)
        gain = diagonal(self.covariance).real.gather(1, slots).reciprocal().where(used, 0.0)
        shift = (self.mean.gather(1, slots) * gain)[..., None]
        field = torch.addcmul((self.score + self.pull)[:, None], shift, row.conj())
        power = torch.addcmul(self.power[:, None], gain[..., None], abs2(row))
        found = self._weighed(field, power.clamp_min_(0))
        own = self.index.gather(1, slots)[..., None]
        own_odds = self.own_odds().gather(1, slots)[..., None]
        found.odds.scatter_(-1, own, own_odds.where(used[..., None], found.odds.gather(-1, own)))
        return found

    def _weighed(self, field: Tensor, power: Tensor) -> Candidates:
        """From what the other members leave of y and of each column. It overwrites `power`."""
        pivot = power.add_(self.ridge[:, None])
        noise_var = self.values.noise_var[..., None]
        mean = field / pivot
        odds = ((field.conj() * mean).real / noise_var).sub_(pivot.log())
        base = self.base.masked_fill(self.member, -torch.inf)
        odds = torch.add(base[:, None], odds, alpha=half_dof(mean))
        if self.values.positive:
            odds.add_(mean.sign().clamp_max_(0), alpha=CERTAIN)  # a mask is far slower
        return Candidates(odds, mean, noise_var / pivot)

    def _regression_of(self, slots: Tensor) -> Tensor:
        return self.regression[everyone(slots)[:, None], slots]

    def removed(self, slot: Tensor, going: Tensor) -> "Support":
        """Without the member of this (B, 1) slot, for the signals that are `going`.

        This and `added` reuse the memory of the support that they are called on.
        """
        going = going & self.used.gather(1, slot)
        column = self.covariance.take_along_dim(slot[..., None], -1)[..., 0]
        pivot = column.gather(1, slot).real.reciprocal().where(going, 0.0)
        row = self._regression_of(slot)[:, 0]
        value = self.mean.gather(1, slot)
        return self._moved(
            slot, self.index.gather(1, slot), going, column * pivot, row, value, -pivot
        )

    def added(self, slot: Tensor, column: Tensor, going: Tensor) -> "Support":
        """With this (B, 1) column in an empty slot, for the signals that are `going`."""
        products = self.gram.rows(column)[:, 0]
        own = products - apply(self.regression.mT, products.gather(1, self.index))
        pivot = own.gather(1, column).real.clamp_min(0) + self.ridge.gather(1, column)
        value = (self.score + self.pull).gather(1, column) / pivot
        direction = -self.regression.take_along_dim(column[:, None], -1)[..., 0]
        direction = direction.scatter_(1, slot, 1.0) * going
        return self._moved(slot, column, going, direction, own / pivot, value, pivot * going)

    def _moved(
        self,
        slot: Tensor,
        column: Tensor,
        going: Tensor,
        direction: Tensor,
        row: Tensor,
        value: Tensor,
        pivot: Tensor,
    ) -> "Support":
        """The rank-one update. The pivot is positive if the column comes, and else negative."""
        signed, comes = direction * pivot.sign(), pivot > 0
        used = self.used.scatter(1, slot, comes.where(going, self.used.gather(1, slot)))
        scaled = signed / pivot.abs().where(going, 1.0)
        covariance = self.covariance.addcmul_(scaled[..., None], direction.conj()[:, None])
        return replace(
            self,
            member=self.member.scatter(
                1, column, comes.where(going, self.member.gather(1, column))
            ),
            index=self.index.scatter(1, slot, column.where(going, self.index.gather(1, slot))),
            used=used,
            mean=torch.addcmul(self.mean, signed, value) * used,
            covariance=covariance.mul_(used[:, None] & used[..., None]),
            regression=self.regression.addcmul_(signed[..., None], row[:, None]),
            power=torch.addcmul(self.power, pivot, abs2(row), value=-1),
            score=torch.addcmul(self.score, pivot * value, row.conj(), value=-1),
        )


def _terms(gram: Gram, values: Values, member: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The `ridge`, `pull` and `base` of a `Support`."""
    ridge = (values.noise_var / values.slab_var).expand(member.shape)
    base = values.logits + half_dof(gram.y) * (ridge.log() - abs2(values.loc) / values.slab_var)
    return ridge, ridge * values.loc, base.clamp_max(CERTAIN)


def _posterior(
    block: Tensor, ridge: Tensor, field: Tensor, index: Tensor, used: Tensor
) -> tuple[Tensor, Tensor]:
    """Its `mean` and `covariance`."""
    root = inverse_cholesky(block + torch.diag_embed(ridge.gather(1, index)))
    covariance = (root.mH @ root) * used[:, None]
    return apply(covariance, field.gather(1, index)), covariance


def pruned(gram: Gram, values: Values, member: Tensor) -> Tensor:
    """(B, N) those of these columns that pay for their place, under unit noise."""
    ridge, pull, base = _terms(gram, values, member)
    index, used = slots_of(member)
    moments = _posterior(gram.block(index, used), ridge, gram.overlap + pull, index, used)
    kept = eliminated(base.gather(1, index), *moments, used, values.positive, index.shape[-1])
    return torch.zeros_like(member).scatter(1, index, kept)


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
        column = covariance.take_along_dim(slot[..., None], -1)[..., 0]
        gain = column * going / spread.gather(1, slot).where(going, 1.0)
        mean = mean - gain * mean.gather(1, slot)
        covariance.addcmul_(gain[..., None], column.conj()[:, None], value=-1)
        kept = kept & ~torch.zeros_like(kept).scatter(1, slot, going)

"""Which columns are in doubt: a local search for a likely support, from two starts.

The noise has a variance of one. `compiled/src/supports/selection.h` is the twin.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.batch import assemble, best_columns, chunks_by_size, everyone, indices, put, take
from ..linalg.triangles import diagonal
from .gram import Gram
from .regression import SPARE_SLOTS, Candidates, Support, Values, pruned

# After forward selection, a search makes at most so many more moves. Each must gain so many nats.
MOVES, LEAST_GAIN = 3, 1e-3
# The second start has twice the columns of the first support and so many more, each with a hint of
# at least this size.
MORE_COLUMNS, LEAST_HINT = 4, 0.05
# A rival explains this share of what a strong member does, which is so many noise variances.
RIVAL_SHARE, STRONG = 0.25, 100.0
# The two supports are weighed by their probabilities to this power. Each stands for many that
# resemble it, so the less likely one counts for more than its own probability says.
TEMPERING = 0.25
# A survey of all moves holds so many times the usual work arrays.
SURVEY_ARRAYS = 2


@dataclass(frozen=True)
class Summit:
    """Where a search has ended. Each tensor is (B, N) unless it says otherwise."""

    member: Tensor
    log_joint: Tensor  # (B, 1)
    # A column's mean square were it to join or to replace a member, times the probability of that.
    chance: Tensor
    rivalry: Tensor  # the largest share of a strong member's work that the column could do


def columns_in_doubt(
    gram: Gram, values: Values, hint: Tensor, hinted: Tensor, most: Tensor
) -> tuple[Tensor, Tensor]:
    """Each column's `chance`, and (B, 1) the size of the first support, which is at most `most`.

    One search starts from no columns. It can take one column for the sum of two, and then no
    single move pays. So another starts from the columns with the largest `hint`, for the signals
    that are `hinted`, or else from the first support and the rivals of its members.
    """
    forced = (values.logits == torch.inf).expand(hint.shape)
    first = _climb(Support.of(gram, values, forced), most)
    size = first.member.sum(-1, keepdim=True)
    rivals = first.rivalry * (first.rivalry > RIVAL_SHARE)
    hint = hint.where(hinted, (rivals / 2).clamp_max(0.5).masked_fill(first.member, 1.0))
    room = torch.minimum(2 * size + MORE_COLUMNS, most)
    start = pruned(gram, values, forced | best_columns(hint, LEAST_HINT, room))
    second = first
    other = indices((start != first.member).any(-1))
    if len(other):
        support = Support.of(*take((gram, values, start), other))
        second = put(first, other, _climb(support, take(most, other)))
    share = (TEMPERING * (second.log_joint - first.log_joint)).sigmoid()
    chances = (x.chance * (2 * p).clamp_max(1) for x, p in ((first, 1 - share), (second, share)))
    return torch.maximum(*chances).masked_fill(forced, torch.inf), size


def _climb(support: Support, most: Tensor) -> Summit:
    """Add columns while that pays. Then make the best move of any kind, until none pays."""
    slots_left = int((~support.used).sum(-1).min())
    while True:
        if not slots_left:
            slots_left = max(SPARE_SLOTS, support.used.shape[-1] // 2)
            support = support.with_slots(support.used.shape[-1] + slots_left)
        odds, column = support.newcomers().odds.max(-1)
        going = (odds > 0) & (support.used.sum(-1, keepdim=True) < most)
        if not going.any():
            break
        slot = (~support.used).max(-1, keepdim=True).indices
        support.add(slot, column, going)
        slots_left = slots_left - 1
    summits, n = [], support.member.shape[-1]
    for signals in chunks_by_size(support.used.sum(-1), SURVEY_ARRAYS * n):
        own = take(support, signals)  # its members fill its first slots
        summits.append((signals, _exchange(own.with_slots(int(own.used.sum(-1).max()) + 1))))
    return assemble(summits)


def _exchange(support: Support) -> Summit:
    signals, summits = everyone(support.index), []
    for moves_left in range(MOVES, -1, -1):
        own_odds = support.own_odds()
        found = support.candidates(None, own_odds)
        gain, slot = (found.odds.amax(-1).clamp_min(0) - own_odds).max(-1, keepdim=True)
        best, column = found.odds[everyone(slot), slot[:, 0]].max(-1, keepdim=True)
        going = (gain > LEAST_GAIN) & (moves_left > 0)
        staying = indices(going)
        if len(leaving := indices(~going, len(going) - len(staying))):
            summits.append((signals[leaving], take(_summit(support, own_odds, found), leaving)))
        if not len(staying):
            break
        move = signals, support, slot, column, best > 0, going
        signals, support, slot, column, joins, going = take(move, staying)
        support.remove(slot, going)
        support.add(slot, column, joins)
        support = support.with_room()
    return assemble(summits)


def _summit(support: Support, own_odds: Tensor, found: Candidates) -> Summit:
    """From the candidates for all slots, which it overwrites."""
    square = found.mean.square_()
    work = support.mean**2 / diagonal(support.covariance)
    per_work = work.reciprocal().where(support.used & (work > STRONG), 0.0)
    rivalry = (square * found.precision).mul_(per_work[..., None]).amax(1)
    probability = found.odds.sub_(own_odds[..., None]).sigmoid_()
    chance = square.add_(found.precision.reciprocal_()).mul_(probability).amax(1)
    return Summit(support.member, support.log_joint(), chance, rivalry)

"""Markov chains over supports, with the non-zeros integrated out.

The k members of a support sit in slots, beside e empty ones, where e is Poisson with the mean
`spare`. An arrangement in L = k + e slots then has the weight p(support | y) spare^e / L!. A step
draws the content of one slot given all others, so it swaps near twins at once, and is exact.
Drawing e anew before each pass lets the support grow without bound.

`kernels/cpu/src/sampling/chain.h` is the twin. Tensors are (B, C, ...) for C chains.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..factors.learner import Learner
from ..linalg.batch import map_tensors
from ..linalg.numerics import abs2, half_dof, log_gaussian, squared_norm
from ..linalg.triangles import apply, cholesky
from ..problem import Task
from ..support.gram import Gram
from ..support.regression import Support, Values
from .values import redrawn


@dataclass(frozen=True)
class Position:
    """Where each chain stands."""

    member: Tensor  # (B, C, N)
    values: Values


class Chains:
    """The moves of so many chains for each signal of a weighted task."""

    def __init__(
        self, task: Task, count: int, learner: Learner, generator: torch.Generator
    ) -> None:
        self.task, self.learner, self.generator = task, learner, generator
        self.shape = len(task.y), count
        owner, y = (x.repeat_interleave(count, 0) for x in (task.owner, task.y))
        self.gram = Gram.of(task.matrix, owner, y, uses=task.size[1])
        self.measurements = self._flat(task.count[:, None])

    def _flat(self, x: Tensor) -> Tensor:
        return x.expand(*self.shape, -1).flatten(0, 1)

    def advance(self, at: Position, passes: int, sums: Tensor) -> tuple[Position, Tensor, Tensor]:
        """Make so many passes, and then draw the free values.

        Returns the new position, the (B, C, 1) log p(y, support) before it, and the steps made.
        Each pass adds to `sums` (4, B, C, N) the conditional inclusion, mean and mean square of
        each coordinate, and the mean of the whole support.
        """
        values = map_tensors(self._flat, at.values)
        y = self.gram.y
        support = Support.of(self.gram, values, self._flat(at.member))
        distance = squared_norm(y) / values.noise_var
        log_det = values.noise_var.log()
        noise_alone = log_gaussian(
            distance, self.measurements * log_det, self.measurements, half_dof(y)
        )
        log_joint = support.log_joint() + noise_alone
        steps = torch.zeros_like(distance)
        rho = values.logits.sigmoid().where(values.logits < torch.inf, 0.0)
        expected = rho.expand_as(support.member).sum(-1, keepdim=True)
        spare = 2 + expected.minimum(self.measurements) / 2
        for _ in range(passes):
            support, length = self._pass(support, spare, sums.flatten(1, 2))
            steps += length
        member = support.member.unflatten(0, self.shape)
        values = at.values
        if self.learner.free_values:
            w, misfit = (x.unflatten(0, self.shape) for x in self._draw_w(support))
            values = redrawn(self.task, values, member, w, misfit, self.learner, self.generator)
        log_joint, steps = (x.unflatten(0, self.shape) for x in (log_joint, steps))
        return Position(member, values), log_joint, steps

    def _pass(self, support: Support, spare: Tensor, sums: Tensor) -> tuple[Support, Tensor]:
        """Draw the content of each slot once, in a random order."""
        n = support.member.shape[-1]
        empties = torch.poisson(spare, self.generator)
        support = support.with_room(int(empties.max()))
        active = support.used | ((~support.used).cumsum(-1) <= empties)
        length = active.sum(-1, keepdim=True)
        log_spare = spare.log()
        places, lots = spare.new_empty(2, *active.shape).uniform_(generator=self.generator)
        order = places.where(active, 2.0).argsort(-1)
        for number in range(int(length.max())):
            slot, going = order[:, number, None], number < length
            found = support.candidates(slot, support.own_odds())
            odds, mean, precision = (x[:, 0] for x in found)
            chances = torch.cat([odds, log_spare], -1).softmax(-1)
            inclusion = chances[:, :n] * going
            sums[0].add_(inclusion)
            sums[1].addcmul_(inclusion, mean)
            sums[2].addcmul_(inclusion, abs2(mean) + support.values.noise_var / precision)
            choice = (_running_sum(chances[:, :n]) <= lots[:, number, None]).sum(-1, keepdim=True)
            stays = support.used.gather(1, slot) & (choice == support.index.gather(1, slot))
            support.remove(slot, going & ~stays)
            support.add(slot, choice.clamp_max(n - 1), going & ~stays & (choice < n))
            sums[3].scatter_add_(1, support.index, support.mean * (going / length.clamp_min(1)))
        return support, length

    def _draw_w(self, support: Support) -> tuple[Tensor, Tensor]:
        """A draw of w on each support, and the squared norm of y - F w."""
        root = cholesky(support.covariance + torch.diag_embed(~support.used)).nan_to_num()
        noise = torch.empty_like(support.mean).normal_(generator=self.generator)
        w = (support.mean + apply(root, noise) * support.values.noise_var.sqrt()) * support.used
        misfit = squared_norm(self.gram.y - apply(self.gram.columns(support.index).mT, w))
        return torch.zeros_like(support.field).scatter_add_(1, support.index, w), misfit


def _running_sum(x: Tensor) -> Tensor:
    """In deterministic mode CUDA has none for floats, so there the CPU makes it."""
    refused = x.is_cuda and torch.are_deterministic_algorithms_enabled()
    return x.cpu().cumsum(-1).to(x.device) if refused else x.cumsum(-1)

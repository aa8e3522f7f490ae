"""The step that reaches the fixed point of tied EP without factorising F."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..core import Block
from ..gaussian import Response
from ..gaussian.messages import MessageForm, Messages
from ..gaussian.whitening import near_copy
from ..linalg.batch import Stack, cast, everyone, slots_of
from ..linalg.numerics import abs2
from ..loop.iteration import Loop
from ..loop.rule import Pace
from ..loop.sweep import Match, Model, Sweep, marginals, reachable, sites_for
from ..state import Normals, Source, Task
from .sweeps import Sweeps

# So many columns are compared with all others. Their squared correlations may add up to so much
# more or less than those of independent entries.
SAMPLED_COLUMNS, MOST_EXCESS = 16, 0.15


class _MessageLoop(Loop):
    """It hands marginals from sweep to sweep, and judges them by the sites that would give them."""

    def _advance(
        self, model: Model, sites: Normals, pace: Pace, judge: bool, response: Response | None
    ) -> tuple[Match, Normals, Pace]:
        form, messages = model.form, sites
        assert isinstance(form, MessageForm) and isinstance(messages, Messages)
        response = form.respond(messages, model.noise_var)
        width = response.cavity_var
        cavity = Normals(torch.addcmul(messages.mean, response.score, width), width)
        sites = sites_for(model, cavity, messages)
        match, sites, pace = super()._advance(model, sites, pace, judge, response)
        # A damped mean is a mixture of earlier ones, and the reaction must be the same mixture.
        assert response.solved is not None
        latest = form.spread(match.wanted.var) * response.solved
        reaction = messages.reaction + pace.size * (latest - messages.reaction)
        moved = marginals(sites, cavity)
        return match, Messages(moved.mean, moved.var, reaction), pace


@dataclass(frozen=True)
class MessagePassing(Sweeps):
    """Tied EP on an F whose entries look independent, at two products with F itself for a sweep.

    It goes first where a few signals have a matrix to themselves, whose factors would cost more
    than all their sweeps. It always starts from the prior. It leaves open a signal that uses a
    column with a near copy, since it may be sure of the wrong one.
    """

    name: ClassVar[str] = "message passing"
    phase = "tied"
    loop_type = _MessageLoop

    def form(self, block: Block, dtype: torch.dtype) -> MessageForm:
        task = block.task
        profile = block.forms.per_signal(block.forms.column_norms.scales)
        F = Stack.of(task.matrix, task.owner)
        return MessageForm(F, task.y, profile, task.count, task.log_jacobian())

    def source(self, block: Block) -> Source:
        return Source.TIED

    def takes(self, block: Block) -> Tensor | bool:
        """Those for which some columns resemble the others no more than by chance.

        Beyond chance, a column's squared correlations add up to about zero for independent entries,
        to minus one for orthogonal rows, and to one if it has a copy. The cavities are too narrow
        by up to that share. Without noise, wider ones do no harm, since only a proof is kept.
        """
        task, n = block.task, block.task.size[1]
        sampled = everyone(task.matrix[0].mT)[:: -(-n // SAMPLED_COLUMNS)]
        totals = _squared_correlations(task, sampled.expand(len(task.y), -1)).sum(-1)
        excess = totals.mean(-1, keepdim=True) - (n - 1) / task.count
        return ((excess.abs() if task.is_noisy else excess) < MOST_EXCESS) & super().takes(block)

    def accepts(self, block: Block, last: Sweep) -> Tensor | bool:
        if not self.final:
            return False
        index, used = slots_of(block.prior.tilt(last.cavity.mean, last.cavity.var).inclusion > 0.5)
        nearest = _squared_correlations(block.task, index).amax(-1) * used
        return nearest.amax(-1, keepdim=True) <= near_copy(*block.task.size)

    def in_single(self, block: Block) -> Tensor | bool:
        return self._is_coarse(block, MessageForm)

    def prepare(self, block: Block, dtype: torch.dtype) -> tuple[Model, Normals]:
        model = cast(Model.of(self.form(block, dtype), block.prior, block.noise_var), dtype)
        y, flat = cast((block.task.y, block.cavities(False)), dtype)
        first = reachable(model, flat, model.tilt(flat))
        return model, Messages(first.mean, first.var, torch.zeros_like(y))


def _squared_correlations(task: Task, index: Tensor) -> Tensor:
    """(B, K, N) of these (B, K) columns with all others."""
    F = Stack.of(task.matrix, task.owner)
    per_norm = task.column_power().rsqrt().expand(len(index), -1)
    chosen = F.data[task.owner[:, None], :, index] * per_norm.gather(1, index)[..., None]
    correlations = F.adjoint_times(chosen).mul_(per_norm[:, None])
    return abs2(correlations).scatter_(-1, index[..., None], 0.0)

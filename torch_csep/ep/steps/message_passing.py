"""The step that reaches the fixed point of tied EP without factorising F."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..core import Block
from ..gaussian import Response
from ..gaussian.messages import MessageForm, Messages
from ..linalg.batch import Stack, cast
from ..loop.iteration import Loop
from ..loop.rule import Pace
from ..loop.sweep import Match, Model, marginals, reachable, sites_for
from ..state import Normals, Source
from .sweeps import Sweeps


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
        latest = form.spread(match.wanted.var) * response.solved
        reaction = messages.reaction + pace.size * (latest - messages.reaction)
        moved = marginals(sites, cavity)
        return match, Messages(moved.mean, moved.var, reaction), pace


@dataclass(frozen=True)
class MessagePassing(Sweeps):
    """Tied EP on an F whose entries look independent, at two products with F itself for a sweep.

    It goes first where a few signals have a matrix to themselves, whose factors would cost more
    than all their sweeps. It always starts from the prior.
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

    def in_single(self, block: Block) -> Tensor | bool:
        return self._is_coarse(block, MessageForm)

    def prepare(self, block: Block, dtype: torch.dtype) -> tuple[Model, Normals]:
        model = cast(Model.of(self.form(block, dtype), block.prior, block.noise_var), dtype)
        y, flat = cast((block.task.y, block.cavities(False)), dtype)
        first = reachable(model, flat, model.tilt(flat))
        return model, Messages(first.mean, first.var, torch.zeros_like(y))

"""The three steps that sweep over all coordinates: tied, full and held."""

import math
import sys
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from ..core import Block, Step
from ..gaussian import Form
from ..gaussian.full import CovarianceForm
from ..gaussian.tied import TiedForm
from ..gaussian.whitening import rests_on
from ..linalg.batch import cast, counts_of, indices, map_tensors, take, unshare
from ..linalg.numerics import has_exact_products, is_moderate, squared_norm
from ..loop.em import learned_figures
from ..loop.iteration import Loop
from ..loop.rule import PATIENCE, STRIDE, StepRule
from ..loop.sweep import Model, Sweep, answer_from, free_energy, starting_sites
from ..state import Normals, Source, State, Status
from .certify import may_be_noiseless

# Rounding can make a residual zero, which proves no more than so many roundings.
ROUNDINGS = 10
# In a null space of fewer dimensions, redistribution overshoots.
LEAST_NULLITY = 10


@dataclass(frozen=True)
class Sweeps(Step):
    """Sweep each signal until the step rule stops it."""

    final: bool = True  # give a status to those that meet their tolerance
    tol: float = 0.0  # stop here already, even if a signal's own tolerance is tighter
    first_step: float = 1.0
    largest_step: float = 1.0
    patience: float = PATIENCE
    most_sweeps: int = sys.maxsize
    share: float = 1.0  # of `max_iter` that may have been spent when it ends
    only_within: float = math.inf  # take only the signals that come with this residual or less
    only_faint: bool = False  # take only those whose learned noise may be none at all
    restart_above: float = math.inf  # a signal that comes with a larger residual starts afresh

    status: ClassVar[Status] = Status.CONVERGED
    holds: ClassVar[bool] = False
    loop_type: ClassVar[type[Loop]] = Loop

    @abstractmethod
    def form(self, block: Block, dtype: torch.dtype) -> Form:
        """The Gaussian half of its sweeps."""

    def source(self, block: Block) -> Source:
        """What kind of sites it leaves."""
        return Source.TIED if block.settings.method == "tied" else Source.FULL

    def redistribution_in(self, block: Block) -> float:
        """The share of the variance lost to the cap that other coordinates get."""
        return 0.0

    def limit(self, block: Block) -> int:
        """The count of sweeps that no signal may pass."""
        return int(self.share * block.settings.max_iter)

    def rule(self, block: Block, form: Form | type[Form]) -> StepRule:
        """The user's damping, and that which the form needs, bound the step size."""
        only_weighs_rows = block.task.is_lifted and block.task.is_gaussian
        needed = (Form if only_weighs_rows else form).least_damping
        largest = min(self.largest_step, 1 - max(block.settings.damping, needed))
        return StepRule(self.first_step, largest, self.patience, block.tolerance.resting)

    def stops_at(self, block: Block) -> Tensor:
        """(B or 1, 1) the residual at which each signal ends its sweeps."""
        return block.tol.clamp_min(self.tol)

    def accepts(self, block: Block, last: Sweep) -> Tensor | bool:
        """(B, 1) whether this sweep is a signal's answer, if it has met its tolerance."""
        return self.final

    def suited(self, block: Block) -> Tensor | bool:
        """(B, 1) the signals that `only_within` and `only_faint` leave."""
        if self.only_within < math.inf:
            return block.agreed(block.state.residual <= self.only_within)
        return may_be_noiseless(block) if self.only_faint else True

    def takes(self, block: Block) -> Tensor | bool:
        return block.open & (block.state.iterations < self.limit(block)) & self.suited(block)

    def _is_coarse(self, block: Block, form: Form | type[Form]) -> Tensor | bool:
        """Whether the tolerance and the size of the data suit float32."""
        task = block.task
        if task.is_lifted or not has_exact_products():
            return False
        power = squared_norm(task.y) + block.noise_var
        in_range = is_moderate(block.prior.unit() ** 2) & (is_moderate(power) | (power == 0))
        return block.agreed(in_range & (self.stops_at(block) >= form.single_tol))

    def forget_values(self, block: Block, who: Tensor | bool = True) -> None:
        """Those of these signals that start afresh lose what they have learned."""
        if block.learner is not None and self.restart_above < math.inf:
            lost = indices(~block.agreed(block.state.residual <= self.restart_above) & who)
            block.set_values(lost, *take((block.task.prior, block.forms.noise_var), lost))

    def prepare(self, block: Block, dtype: torch.dtype) -> tuple[Model, Normals]:
        """The model and the first sites."""
        self.forget_values(block)
        model = cast(Model.of(self.form(block, dtype), block.prior, block.noise_var), dtype)
        state = block.state
        resumed = (state.source == Source.NONE) | block.agreed(state.residual <= self.restart_above)
        return model, starting_sites(model, cast(block.cavities(resumed), dtype))

    def run(self, block: Block, dtype: torch.dtype) -> None:
        model, sites = self.prepare(block, dtype)
        state, rule = block.state, self.rule(block, model.form)
        cheap = self.holds or (self.source(block) == Source.TIED and block.learner is None)
        loop = self.loop_type(
            rule,
            hold=self.holds,
            keep_best=self.final and not (cheap and block.task.is_lifted),
            stride=STRIDE if cheap and block.forms.dense else 1,
            columns=block.task.size[1],
            channels=block.task.channels,
            learner=block.learner,
            observe=partial(self._report, block) if block.context.tracer else None,
        )
        budget = (self.limit(block) - state.iterations).clamp_max(self.most_sweeps)
        pace = rule.start(self.stops_at(block), budget, dtype)
        stop = cast(loop.run(model, unshare(sites, len(budget)), pace), torch.float64)
        state.iterations.add_(stop.sweeps)
        least = ROUNDINGS * torch.finfo(dtype).eps
        last = replace(stop.last, residual=stop.last.residual.clamp_min(least))
        met = (stop.judged.clamp_min(least) <= block.tol) & self.accepts(block, last)
        finite = last.residual.isfinite()
        sound_count, met_count = counts_of(finite, met)
        sound = indices(finite, sound_count)
        block.set_values(sound, *take((stop.prior, stop.noise_var), sound))
        # The working set weighs an answer that it takes over by its evidence.
        evidence = block.settings.evidence or met_count < len(met)
        block.write(sound, take(self.state_after(block, last, met, evidence), sound))

    def state_after(self, block: Block, last: Sweep, met: Tensor, evidence: bool) -> State:
        """That of all signals. Those that broke down have no finite residual, and are not kept."""
        if last.log_evidence is None and evidence:
            response = block.forms.tied.respond(last.sites, block.noise_var)
            last = replace(last, log_evidence=response.log_evidence)
        state = block.state_at(last, self.source(block), answer_from(block.prior, last, evidence))
        state.status.masked_fill_(met, self.status)
        return state

    def _report(self, block: Block, signals: Tensor, model: Model, last: Sweep, going: int) -> None:
        figures = {} if block.learner is None else learned_figures(block.learner, model)
        figures["free_energy"] = free_energy(model.prior, last)
        if (tracer := block.context.tracer) is not None:
            tracer.report(self.phase, block.numbers[signals], figures, last.residual, going)


@dataclass(frozen=True)
class Tied(Sweeps):
    """EP with one variance for each signal, at two matrix products for a sweep.

    It is the whole answer where columns do not resemble each other, and a start elsewhere.
    """

    # Take only the signals whose y exceeds the noise by so many noise variances.
    least_power: float = -math.inf
    # Leave open the signals that turn out to have fewer non-zeros.
    least_nonzeros: float = 0.0
    # And those that use a column with a near copy, since they may be sure of the wrong one.
    doubts_twins: bool = False

    name: ClassVar[str] = "tied"

    def form(self, block: Block, dtype: torch.dtype) -> Form:
        form = block.forms.tied
        unread = isinstance(form, TiedForm) and block.context.tracer is None
        return replace(form, evidence=False) if unread else form  # type: ignore[type-var]

    def source(self, block: Block) -> Source:
        return Source.TIED

    def accepts(self, block: Block, last: Sweep) -> Tensor | bool:
        twins = self.doubted_columns(block)
        if not self.least_nonzeros and twins is None:
            return self.final
        inclusion = block.prior.tilt(last.cavity.mean, last.cavity.var).inclusion
        accepted = inclusion.sum(-1, keepdim=True) >= self.least_nonzeros
        if twins is not None:
            accepted &= ~rests_on(block.forms.per_signal(twins), inclusion)
        return block.agreed(accepted)

    def doubted_columns(self, block: Block) -> Tensor | None:
        """(G, N) those that an answer must not rest on, if there are any."""
        return block.forms.whitening.twins if self.doubts_twins else None

    def takes(self, block: Block) -> Tensor | bool:
        if self.least_power == -math.inf:
            return super().takes(block)
        least = (block.task.count + self.least_power) * block.noise_var
        return (squared_norm(block.task.y) >= least) & super().takes(block)

    def in_single(self, block: Block) -> Tensor | bool:
        # Without noise, a tall operator's cavities are narrower than float32 resolves.
        (m, n), forms = block.task.size, block.forms
        if forms.noiseless and not forms.dense and m >= n:
            return False
        return self._is_coarse(block, TiedForm)


@dataclass(frozen=True)
class Full(Sweeps):
    """The paper's EP, with one variance for each coordinate. A sweep factorises a matrix.

    It runs when its fixed point is asked for, and for the signals that cheaper steps leave open.
    """

    redistribution: float = 0.0  # as in `Model`

    name: ClassVar[str] = "full"

    def form(self, block: Block, dtype: torch.dtype) -> Form:
        return block.forms.final

    def in_single(self, block: Block) -> Tensor | bool:
        return block.settings.cheapest and self._is_coarse(block, CovarianceForm)

    def prepare(self, block: Block, dtype: torch.dtype) -> tuple[Model, Normals]:
        model, sites = super().prepare(block, dtype)
        return replace(model, redistribution=self.redistribution_in(block)), sites

    def redistribution_in(self, block: Block) -> float:
        if not self.redistribution:
            return 0.0
        nullity = block.task.size[1] - block.forms.direct.size
        return self.redistribution * (nullity >= LEAST_NULLITY)


@dataclass(frozen=True)
class Held(Sweeps):
    """Keep the site variances of a signal's best sweep, and let only the means converge.

    It is the last resort of a noisy signal on which EP oscillates under any step size.
    """

    name: ClassVar[str] = "held"
    status: ClassVar[Status] = Status.SETTLED
    holds: ClassVar[bool] = True

    def takes(self, block: Block) -> Tensor | bool:
        return (block.state.source != Source.NONE) & super().takes(block)

    def work(self, block: Block) -> int:
        factor = 0 if block.settings.method == "tied" else min(block.task.size) ** 2
        return max(super().work(block), factor)

    def form(self, block: Block, dtype: torch.dtype) -> Form:
        return block.forms.final.hold(cast(block.state.sites, dtype), block.noise_var)

    def prepare(self, block: Block, dtype: torch.dtype) -> tuple[Model, Normals]:
        model = Model.of(self.form(block, dtype), block.prior, block.noise_var)
        return model, map_tensors(Tensor.clone, cast(block.state.sites, dtype))

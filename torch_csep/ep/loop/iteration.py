"""The one loop: sweep, ask the step rule, and drop the signals that have stopped."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..factors import Prior
from ..factors.learner import Learner
from ..linalg.batch import assemble, choose, everyone, indices, over_runs, take
from ..problem import Normals
from .em import em_step
from .rule import Pace, StepRule
from .sweep import Judged, Match, Model, Sweep, next_sites, sweep, unrest


@dataclass(frozen=True)
class Stop:
    """Where each signal left the loop."""

    last: Sweep
    judged: Tensor  # (B, 1) the residual that the step rule judged it by
    sweeps: Tensor  # (B, 1)
    prior: Prior
    noise_var: Tensor


@dataclass(frozen=True)
class Loop:
    """How a batch is swept."""

    rule: StepRule
    hold: bool  # the site variances stay as they are
    keep_best: bool  # end on the sweep with the least residual, and not on the last
    stride: int  # look for signals that have stopped after every so many sweeps
    columns: int  # of F
    channels: int  # each run of so many signals stops together
    learner: Learner | None  # take a step of EM after each sweep
    # It receives the signals that made a sweep, their model and that sweep, and how many go on.
    observe: Callable[[Tensor, Model, Sweep, int], None] | None

    def run(self, model: Model, sites: Normals, pace: Pace) -> Stop:
        """Sweep until every signal has stopped."""
        signals, number, judged_at = everyone(pace.budget), 0, 0
        stops: list[tuple[Tensor, Stop]] = []
        kept: Judged | None = None
        first_spent = int(pace.budget.min()) if self.stride > 1 else 0
        while True:
            number += 1
            judge = number % self.stride == 0 or number >= first_spent
            judge |= self.hold and number == 1  # so that it never ends worse than it began
            swept = model
            verdict: Match | Judged
            verdict, sites, pace = self._step(model, sites, pace, judge or bool(self.observe))
            if self.learner is not None:
                model, verdict = em_step(self.learner, model, verdict)
            if self.channels > 1:
                verdict = verdict.together(self.channels)
            staying = signals
            if judge:
                latest = Judged(verdict.last, verdict.judged, verdict.mean_variance)
                if self.keep_best and kept is not None:
                    kept = choose(latest.judged <= kept.judged, latest, kept)
                else:
                    kept = latest
                figures = verdict.judged, verdict.mean_variance
                pace, running = self.rule.judge(pace, *figures, number, number - judged_at)
                staying, judged_at = indices(running), number
            if self.observe is not None:
                self.observe(signals, swept, verdict.last, len(staying))
            if kept is not None and len(staying) < len(signals):
                sweeps = pace.budget.new_full((1, 1), number)
                stop = Stop(kept.last, kept.judged, sweeps, model.prior, model.noise_var)
                if not len(staying):
                    return assemble([*stops, (signals, stop)])
                leaving = indices(~running)
                stops.append((signals[leaving], take(stop, leaving)))
                going_on = signals, model, sites, pace, kept if self.keep_best else None
                signals, model, sites, pace, kept = take(going_on, staying)

    def _step(
        self, model: Model, sites: Normals, pace: Pace, judge: bool
    ) -> tuple[Match, Normals, Pace]:
        """One sweep, the sites that it leads to, and the pace at which it goes there."""
        match = sweep(model, sites, hold=self.hold, judge=judge)
        before = pace
        pace = self.rule.adapt(pace, (match.wanted.mean - match.present.mean) / model.unit)
        if judge and self.rule.resting:
            restless = unrest(match, self.columns, hold=self.hold)
            match = replace(match, judged=self.rule.weighed(match.judged, restless, before, pace))
        if self.channels > 1:
            pace = replace(pace, size=over_runs(torch.amin, pace.size, self.channels))
        return match, next_sites(model, match, pace.size, hold=self.hold), pace

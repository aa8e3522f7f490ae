"""The sweeps of a working set: steps of one size, and a running mixture of where they have been."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..factors import Tilted
from ..gaussian.subset import SubsetForm, respond_in_groups
from ..linalg.batch import assemble, choose, everyone, indices, take
from ..linalg.numerics import inner
from ..linalg.triangles import apply
from ..state import Normals
from .rule import STRIDE
from .sweep import Match, Model, Sweep, next_sites, sweep

# The set is swept so many times with steps of this size, and each sweep has the same share in the
# running average.
SWEEPS, STEP = 10, 0.4
# The average is balanced if its tilted and its Gaussian means differ, in y, by no more than the
# noise's variance and this share of what they explain. Until then, more sweeps get half a share.
IMBALANCE, MOST_SWEEPS = 0.03, 40
# Inverting a matrix takes room for so many.
INVERSE_ARRAYS = 4


def mixture(old: Tilted, new: Tilted, share: Tensor) -> Tilted:
    """The moments of a mixture that has this (B, 1) share of `new`."""
    mean, variance, inclusion = (x.lerp(y, share) for x, y in zip(old, new, strict=True))
    return Tilted(mean, variance + share * (1 - share) * (new.mean - old.mean) ** 2, inclusion)


@dataclass(frozen=True)
class Average:
    """What the sweeps so far have found. Each tensor is (B, 1) unless it says otherwise."""

    last: Sweep
    gaussian: Tensor  # (B, K) the Gaussian's mean in the last sweep
    moments: Tilted  # (B, K) of the mixture
    gap: Tensor  # (B, K) its tilted means, less its Gaussian ones
    sweeps: Tensor
    converged: Tensor
    finished: Tensor  # it has converged, or the mixture is as good as it will get
    going: Tensor

    @staticmethod
    def before_any(sites: Normals) -> "Average":
        """The first sweep replaces all that this holds."""
        zero = torch.zeros_like(sites.var)
        no = torch.zeros_like(zero[:, :1], dtype=torch.bool)
        last = Sweep(sites, sites, None, zero[:, :1])
        moments = Tilted(zero, zero, zero)
        return Average(last, zero, moments, zero, no.long(), converged=no, finished=no, going=~no)

    def after(
        self, match: Match, form: SubsetForm, number: int, size: float, tol: Tensor
    ) -> "Average":
        """With sweep `number`. One that has converged replaces the mixture."""
        met, going = match.judged <= tol, self.going
        latest = match.tilted._replace(mean=match.tilted.mean.where(met, match.present.mean))
        share = max(size if number <= SWEEPS else size / 2, 1 / number)
        shares = torch.where(met, 1.0, share).to(self.gap) * going
        moments = mixture(self.moments, latest, shares)
        gap = self.gap.lerp(match.tilted.mean - match.present.mean, shares)
        done = met
        if number >= SWEEPS:
            allowed = 1 + IMBALANCE * inner(moments.mean, form.overlap)
            done = done | (inner(gap, apply(form.gram, gap)) <= allowed) | (number == MOST_SWEEPS)
        figures = self.sweeps + going, met, self.finished | (going & done), going & ~done
        return Average(match.last, match.present.mean, moments, gap, *figures)


def averaged_sweeps(
    form: SubsetForm,
    model: Model,
    sites: Normals,
    size: float,
    tol: Tensor,
    budget: Tensor,
    observe: Callable[[Average, Tensor], None] | None,
) -> Average:
    """Sweep until each signal has finished. `tol` and `budget` are (B or 1, 1).

    `observe` receives each average, and the signals that made that sweep.
    """
    signals = everyone(sites.var)
    average = Average.before_any(sites)
    stops = []
    work = INVERSE_ARRAYS * sites.var.shape[-1]
    groups = form.groups(work)
    for number in range(1, MOST_SWEEPS + 1):
        match = sweep(model, sites, response=respond_in_groups(groups, sites))
        swept = average.going
        average = average.after(match, form, number, size, tol)
        average = replace(average, going=average.going & (budget > number))
        if observe is not None and swept.any():
            observe(average, indices(swept))
        sites = choose(average.going, next_sites(model, match, size), sites)
        if (number - SWEEPS) % STRIDE:
            continue
        if not len(staying := indices(average.going)):
            break
        if observe is None and 2 * len(staying) <= len(signals):
            leaving = indices(~average.going, len(signals) - len(staying))
            stops.append((signals[leaving], take(average, leaving)))
            going_on = signals, form, model, sites, average, tol, budget
            signals, form, model, sites, average, tol, budget = take(going_on, staying)
            groups = form.groups(work)
    return assemble([*stops, (signals, average)])

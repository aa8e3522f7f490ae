"""Annealed EP on a moving set, in torch.

Each sweep is the paper's own, in which all but the few widest sites count as zero. So every column
gets its own cavity from one small factorisation, and may join the set in the next sweep. The noise
starts loud and the prior dense, and both cool to their true values.

Where y leaves several explanations open, the cold sweeps swing between them, and a fixed point
would be too sure of one. The answer is then the mixture of those sweeps, and is SETTLED.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..annealing import RANGE, Schedule, room_of
from ..factors import Tilted
from ..factors.composite import slab_of
from ..factors.slabs import NonNegativeSlab
from ..gaussian.subset import SubsetForm
from ..linalg.batch import (
    Stack,
    assemble,
    cast,
    choose,
    everyone,
    indices,
    map_tensors,
    take,
)
from ..linalg.numerics import abs2, half_dof, lerp, squared_norm
from ..loop.sweep import Match, Model, Sweep, free_energy, largest, marginals, next_sites, sweep
from ..prepared import Prepared
from ..problem import Normals, Status, Task
from ..result import Answer, Result, Source
from ..stage import Context, Stage


@dataclass(frozen=True)
class _Run:
    """Where the annealing of each signal stands. Each tensor is (B, 1) unless it says otherwise."""

    sites: Normals
    member: Tensor  # (B, N)
    extra: Tensor  # the noise that is added to the true one
    cooling: Tensor
    room: Tensor
    tol: Tensor
    budget: Tensor


@dataclass(frozen=True)
class _Found:
    """What the cold sweeps have found. Each tensor is (B, 1) unless it says otherwise."""

    mixture: Tilted
    outside: Tensor  # the variance that the columns outside the set add to y, in that mixture
    averaged: Tensor  # the count of sweeps in it
    best: Sweep  # the one with the least residual, in which the sites outside are zero
    sites: Normals  # all sites of that sweep
    sweeps: Tensor
    met: Tensor  # the last one has converged


def anneal(
    prepared: Prepared,
    task: Task,
    start: Result,
    dtype: torch.dtype,
    stage: Stage,
    context: Context,
) -> Result:
    """Solve for x = w / size, in which the columns and the noise have unit size."""
    schedule = stage.schedule(context)
    size = task.noise_std * task.per_signal(prepared.per_power).sqrt()
    y, gram = task.y / task.noise_std, Stack.of(prepared.gram(dtype), task.owner)
    overlap = task.as_map().adjoint_times(y) * (size / task.noise_std)
    power = task.per_signal(prepared.power > 0).double()
    form = SubsetForm(gram, overlap, power, squared_norm(y), task.count, schedule.least_left)
    model = cast(Model.of(form, slab_of(task.prior).in_units_of(size), size.new_ones(1, 1)), dtype)
    units = 2 * half_dof(y) * task.count * task.noise_std.log() - task.log_jacobian()
    budget = stage.limit(context.settings) - start.iterations
    run = cast(_first_run(form, schedule, room_of(task), context.tolerance.of(task), budget), dtype)
    found = cast(_sweep_until_done(model, run, schedule, task, units, context), torch.float64)

    best, (mean, variance, inclusion) = found.best, found.mixture
    if isinstance(task.prior, NonNegativeSlab):
        mean = mean.clamp_min(0)
    energy = torch.zeros_like(best.residual)
    if context.settings.evidence:
        energy = free_energy(cast(model.prior, torch.float64), best) + units
    cavity, sites = (Normals(x.mean * size, x.var * size**2) for x in (best.cavity, found.sites))
    enough = found.met | (found.averaged >= schedule.averaged)
    finished = enough & (found.outside < 2 * task.count)
    status = torch.where(found.met, Status.CONVERGED, Status.SETTLED)
    resolved = (form.energy < RANGE[torch.float64]) & (best.residual + found.outside).isfinite()
    return Result(
        Answer(mean * size, variance * size**2, inclusion, energy, cavity),
        sites,
        best.residual,
        status.where(finished & stage.final, Status.UNCONVERGED),
        start.iterations + found.sweeps,
        Source.SET * resolved,
        torch.zeros_like(energy),
    )


def _first_run(
    form: SubsetForm, schedule: Schedule, room: Tensor, tol: Tensor, budget: Tensor
) -> _Run:
    """The first sites share out the squared norm of y by the columns' overlaps with it."""
    var = (abs2(form.overlap) * (form.energy / squared_norm(form.overlap))).nan_to_num(0.0)
    extra = (schedule.hot * form.energy / form.count).clamp_min(schedule.cold)
    # The hot sweeps take no more than half of the budget.
    cooling = ((schedule.cold / extra) ** (2 / budget)).clamp_max(schedule.cooling)
    sites = Normals(torch.zeros_like(form.overlap), var)
    return _Run(sites, torch.ones_like(var, dtype=torch.bool), extra, cooling, room, tol, budget)


def _sweep_until_done(
    model: Model, run: _Run, schedule: Schedule, task: Task, units: Tensor, context: Context
) -> _Found:
    signals, number, found, stops = everyone(run.extra), 0, None, []
    while len(signals):
        number += 1
        cold = (run.extra < schedule.cold) | (run.budget == number)
        assert isinstance(model.form, SubsetForm)
        power = model.form.power
        member, match = _sweep(model, run, schedule, (1 + run.extra).masked_fill(cold, 1.0))
        met = cold & ((match.judged <= run.tol) | _is_at_rest(match, schedule))
        outside = (match.tilted.variance * power).masked_fill(member, 0.0).sum(-1, keepdim=True)
        share, match = _shared_out(match, cold & ~met)
        found = _with_sweep(found, run, outside, match, cold, met, number)
        ended = found.averaged >= max(schedule.averaged, schedule.cold_share * number)
        done = met | ended | (run.budget == number) | match.judged.isnan()
        sites = next_sites(model, match, schedule.step * share)
        run = replace(run, sites=sites, member=member, extra=run.extra * run.cooling)
        staying = indices(~done)
        if context.tracer is not None and task.numbers is not None:
            energy = {"free_energy": free_energy(model.prior, match.last) + take(units, signals)}
            context.tracer.report("full", task.numbers[signals], energy, match.judged, len(staying))
        if len(staying) < len(signals):
            leaving = indices(done)
            stops.append((signals[leaving], take(found, leaving)))
            signals, model, run, found = (signals[staying], *take((model, run, found), staying))
    return assemble(stops)


def _sweep(model: Model, run: _Run, schedule: Schedule, heat: Tensor) -> tuple[Tensor, Match]:
    """Choose the (B, N) members, and evaluate the sites under so many times the noise."""
    form, prior, sites = model.form, slab_of(model.prior), run.sites
    assert isinstance(form, SubsetForm)
    wanted = sites.var * form.power > schedule.idle * heat
    joining = _widest(sites.var, wanted & ~run.member, (schedule.newcomers * run.room).long())
    member = _widest(sites.var, (wanted & run.member) | joining, run.room)

    raised = (schedule.denser * heat.log()).clamp_max(schedule.densest)
    heated = replace(model, prior=replace(prior, logits=prior.logits + raised), noise_var=heat)
    match = sweep(heated, map_tensors(lambda x: x.where(member, 0.0), sites), judge=False)
    # A column that is too weak ever to join keeps the mean of its own marginal.
    own = marginals(sites, match.last.cavity)
    counted = member | (form.power * model.unit_var < schedule.idle * heat)
    present = Normals(own.mean.where(counted, 0.0), own.var)
    residual = largest(match.wanted.mean - present.mean, model.unit)
    last = replace(match.last, residual=residual)
    return member, replace(match, last=last, judged=residual, present=present)


def _is_at_rest(match: Match, schedule: Schedule) -> Tensor:
    """(B, 1) whether the means hardly move beside their error bars."""
    wanted, width = match.wanted, match.last.cavity.var
    excess = (abs2(wanted.mean - match.present.mean) - schedule.rest * wanted.var) / width
    return (excess.sum(-1, keepdim=True) <= 0) & (match.judged <= schedule.resting)


def _shared_out(match: Match, who: Tensor) -> tuple[Tensor, Match]:
    """(B, N) the share of its step that each column gets, and the match with moments to suit.

    Similar columns all see the same misfit, and each claims to explain it. If all were granted
    that, the sweeps would swing, and count one effect many times. So they share it out.
    """
    mean, variance, inclusion = match.tilted
    unmet = (1 - (match.present.mean / mean).abs()).clamp_min(0).nan_to_num(0.0) * who
    claim = inclusion * unmet
    share = 1 / (1 + claim * (squared_norm(claim) - claim**2))
    kept = 1 - unmet * (1 - share)
    return share, replace(match, tilted=Tilted(mean, variance * kept, inclusion * kept))


def _widest(var: Tensor, among: Tensor, most: Tensor) -> Tensor:
    """(B, N) at most so many of these columns: those with the largest variances."""
    values, index = var.masked_fill(~among, 0.0).topk(int(most.max()))
    kept = (values > 0) & (everyone(index.mT) < most)
    return torch.zeros_like(among).scatter(1, index, kept)


def _with_sweep(
    found: _Found | None,
    run: _Run,
    outside: Tensor,
    match: Match,
    cold: Tensor,
    met: Tensor,
    number: int,
) -> _Found:
    """A cold sweep gets an equal share of the mixture. One that has converged replaces it."""
    tilted, count = match.tilted, cold.to(run.extra.dtype)
    latest = tilted._replace(mean=tilted.mean.where(met, match.present.mean))
    sweeps = torch.full_like(run.budget, number)
    if found is None or not found.averaged.any():
        return _Found(latest, outside, count, match.last, run.sites, sweeps, met)
    averaged, old = found.averaged + count, found.mixture
    share = averaged.clamp_min(1).reciprocal().masked_fill(met, 1.0)
    mean, variance, inclusion = (lerp(x, y, share) for x, y in zip(old, latest, strict=True))
    spread = share * (1 - share) * abs2(latest.mean - old.mean)
    is_best = (averaged <= 1) | met | ~(match.judged >= found.best.residual)
    best, sites = choose(is_best, (match.last, run.sites), (found.best, found.sites))
    mixture = Tilted(mean, variance + spread, inclusion)
    return _Found(mixture, found.outside.lerp(outside, share), averaged, best, sites, sweeps, met)

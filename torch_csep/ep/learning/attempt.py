"""EM from one start: in the kernels as far as they go, and otherwise in torch."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..compiled.problem import Workspace, covers
from ..compiled.tied import sweep_tied
from ..factors import Factor
from ..factors.composite import slab_of
from ..factors.learner import RAREST, Learner
from ..factors.slabs import GaussianSlab
from ..gaussian.choice import Forms
from ..linalg.batch import cast, indices, put, take, unshare
from ..loop.block import Block, Context, plans_of
from ..loop.plans import Plan, learning_plan_for
from ..loop.starting import widened
from ..loop.stopping import is_unresolved
from ..loop.sweep import explains_y
from ..state import Normals, Status, Task
from .em import DRIFT, EM, FAINT_NOISE, signal_power

# Up to this residual the free energy is good to a few nats. Values that still drift keep it up.
TRUSTED_TOL = 0.05


@dataclass(frozen=True)
class Attempt:
    """Where EM has led. Each tensor is (B, 1) unless it says otherwise."""

    prior: Factor
    noise_var: Tensor
    cavity: Normals
    sweeps: Tensor
    energy: Tensor  # the free energy: infinite unless it can be trusted, and minus that if exact
    sane: Tensor  # the mean fits y


def attempt(
    task: Task,
    context: Context,
    learner: Learner,
    start: Normals | None,
    spent: Tensor | None,
    *,
    sparse: bool = False,
) -> Attempt:
    """EM from the values in `task`. A `sparse` start comes from a support."""
    limit = context.settings.max_iter // 2 if task.is_plain else context.settings.max_iter * 3 // 4
    context = replace(context, settings=replace(context.settings, max_iter=limit))
    forms = Forms(task, context.settings.method, context.cache)
    plans = plans_of(forms, context.settings, learning_plan_for, sparse, learner.majority)
    if context.tracer is not None:
        context.tracer.begin_block(len(task.y))
    if not _suits_kernels(forms, learner, plans) or (sparse and is_unresolved(task).any()):
        return _in_torch(forms, context, learner, start, spent, sparse)
    found, done = _in_kernels(forms, context, learner, plans[0][1], start, spent, sparse)
    if not len(rest := indices(~done.all().expand_as(done) if learner.shared else ~done)):
        return found
    if context.tracer is not None:
        context.tracer.select(rest)
    # A faint noise goes on from where it is. A signal that broke down starts again.
    part, first = take((found, start), rest)
    if part.sane.all():
        task = task.part(rest).with_values(part.prior, part.noise_var.sqrt())
        forms, first, sparse = Forms(task, forms.method, forms.cache), part.cavity, False
    else:
        forms = forms.part(rest)
    return put(found, rest, _in_torch(forms, context, learner, first, part.sweeps, sparse))


def _suits_kernels(forms: Forms, learner: Learner, plans: list[tuple[Tensor | bool, Plan]]) -> bool:
    task, plan = forms.task, plans[0][1]
    simple = covers(task) and isinstance(task.prior, GaussianSlab) and learner.groups is None
    tied = len(plans) == 1 and all(stage.form == "tied" for stage in plan) and not forms.noiseless
    return (
        simple and tied and (task.is_uniform or not learner.shared) and forms.whitening().all_seen
    )


def _in_kernels(
    forms: Forms,
    context: Context,
    learner: Learner,
    plan: Plan,
    start: Normals | None,
    spent: Tensor | None,
    sparse: bool,
) -> tuple[Attempt, Tensor]:
    """The first stage, and (B, 1) the signals that need no other."""
    task, slab, stage = forms.task, slab_of(forms.task.prior), replace(plan[0], certify=False)
    workspace, values = Workspace(task, torch.float64, spent), task.y.new_zeros(len(task.y), 4)
    if start is not None:
        workspace.start_from(start if sparse else widened(forms, start), forms.profile)
    learned = {f"learn_{x}": 1 for x in ("rho", "scale", "noise", "shared") if getattr(learner, x)}
    limits = {"parsimony": learner.parsimony, "rarest": RAREST, "drift": DRIFT}
    sweep_tied(forms, context, stage, True, workspace, learned | limits | {"values": values})
    solution, (logits, growth, noise_var, fit) = (
        workspace.solution(forms.profile),
        values.split(1, -1),
    )
    sane = solution.residual.isfinite() & (fit <= 2)
    slab = (replace(slab, logits=logits) if learner.rho else slab).rescaled(growth.sqrt())
    trusted = sane & learner.majority(solution.residual <= TRUSTED_TOL)
    energy = solution.answer.free_energy.nan_to_num(torch.inf).where(trusted, torch.inf)
    found = Attempt(slab, noise_var, solution.answer.cavity, solution.iterations, energy, sane)
    faint = (noise_var <= FAINT_NOISE * signal_power(task, learner)) & learner.noise
    retried = plan[-1].restart < torch.inf and ~learner.majority(
        solution.residual <= stage.least_tol
    )
    return unshare(found, len(sane)), sane & ~(faint | retried)


def _in_torch(
    forms: Forms,
    context: Context,
    learner: Learner,
    start: Normals | None,
    spent: Tensor | None,
    sparse: bool,
) -> Attempt:
    em = EM(learner)
    block = Block(forms, context, em)
    block.iterations = block.iterations if spent is None else spent
    block.begin(start, trusted=sparse)
    if sparse:
        em.certify(block, block.open)
        block.mark(Status.SETTLED, learner.total(~is_unresolved(forms.task)) == 0)
        block.state = replace(block.state, sound=block.status != Status.EXACT)
    for who, plan in plans_of(forms, context.settings, learning_plan_for, sparse, learner.majority):
        block.run(plan, who)
    answer, exact, prior = block.conclude().answer, block.status == Status.EXACT, block.state.prior
    cavity, noise_var = answer.cavity, block.state.noise_var
    assert isinstance(prior, Factor)
    sane = exact | explains_y(forms.tied(), prior.tilt(cavity.mean, cavity.var).mean)
    trusted = sane & block.met(TRUSTED_TOL) & answer.free_energy.isfinite()
    energy = answer.free_energy.where(trusted, torch.inf).masked_fill(exact, -torch.inf)
    # One more step ties shared values together again, and reads exact ones off the solution.
    prior = prior.refit(cavity.mean, cavity.var, learner, sane, exact)[0]
    noise_var = learner.pool(noise_var * ~exact) if learner.noise else noise_var
    found = Attempt(prior, noise_var, cavity, block.iterations, energy, sane)
    return unshare(cast(found, torch.float64), len(sane))

"""The sampler in the kernels, for real signals that each have their own values."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..factors.composite import slab_of
from ..factors.learner import Learner
from ..kernels.cpu.arguments import (
    Kind,
    Signals,
    columns_of,
    named,
    plain_signals,
    prior_and_kind,
    problem_of,
)
from ..kernels.cpu.factors import pack
from ..linalg.batch import assemble, everyone, indices
from ..linalg.native import THREAD_WORK, call, custom_op
from ..linalg.numerics import squared_norm
from ..prepared import Prepared
from ..problem import FINE_SPAN, Task
from ..result import Draws
from ..stage import Context
from ..support.regression import Values
from .summary import AGREEMENT, DRAWS, HOPELESS, LONGER, NEGLIGIBLE, Summary, effort
from .values import DENSEST, LEAST_NOISE, TYPICAL_SHARE

# By default a run is made longer, up to twice, until the effective sample size reaches this.
ENOUGH, ROUNDS = 100, 3
MOMENTS = "mean", "variance", "inclusion", "joint_mean"
FIGURES = "r_hat", "ess", "steps"
DRAWN = "drawn_size", "drawn_logit", "drawn_growth", "drawn_noise_var", "drawn_log_joint"
# The Gram matrix resolves a non-zero of so many noise variances in float32.
SINGLE_RANGE = 1e4


class Run(NamedTuple):
    """What `SamplerArguments` and `Hyper` read in C++."""

    chains: float
    passes: float
    draws: float
    rounds: float
    seed: float
    learn_rho: float
    learn_scale: float
    learn_noise: float
    longer: float = LONGER
    agreement: float = AGREEMENT
    enough: float = ENOUGH
    negligible: float = NEGLIGIBLE
    hopeless: float = HOPELESS
    typical_share: float = TYPICAL_SHARE
    densest: float = DENSEST
    least_noise: float = LEAST_NOISE


@custom_op
def run_chains(
    signals: Signals,
    prior: list[Tensor],
    kind: Kind,
    run: Run,
    F: Tensor,
    columns: Tensor,
    start: Tensor,
    numbers: Tensor,
) -> list[Tensor]:
    """The MOMENTS, FIGURES and DRAWN of each signal, and the (B, D, K) members of its draws."""
    count, n = start.shape
    sizes = (MOMENTS, n), (FIGURES, 1), (DRAWN, int(run.chains * run.draws))
    out = {name: signals.y.new_empty(count, size) for names, size in sizes for name in names}
    given = {"F": F, "columns": columns, "start": start, "numbers": numbers[:, None]}
    arguments = problem_of(signals, prior, kind) | named(run) | given | out
    lists = call("sampler", kind.single, count * THREAD_WORK, arguments)
    members = torch.frombuffer(lists, dtype=torch.float64).long()
    return [*out.values(), _in_slots(members, out["drawn_size"], n)]


def sample_compiled(
    prepared: Prepared,
    task: Task,
    context: Context,
    learner: Learner,
    start: Tensor,
    numbers: Tensor,
) -> Summary:
    """Some chains begin with the inclusions in `start`. The `numbers` of the signals seed them."""
    settings, prior = context.settings, slab_of(task.prior)
    count, n = start.shape
    draws = settings.draws or DRAWS
    loc, slab_var = prior.as_normal()
    lengths = draws, 1 if settings.draws else ROUNDS, settings.seed % torch.iinfo(torch.int32).max
    run = Run(*effort(n), *lengths, learner.rho, learner.scale, learner.noise)
    reach = task.reach().amax(-1, keepdim=True).maximum(squared_norm(task.y) / FINE_SPAN**2)
    # A scale or a noise that is drawn anew can leave the range of float32 at any time.
    coarse = (reach < SINGLE_RANGE * task.noise_std**2) & (not (learner.noise or learner.scale))
    parts = []
    for single in (True, False):
        if len(signals := indices(coarse == single)):
            own, part = prepared.for_signals(task, signals), task.part(signals)
            F = pack(own.F, own.per_power, False, single)[0], own.derived(columns_of)
            given = plain_signals(own, part), *prior_and_kind(part, single), run, *F
            *tensors, index = run_chains(*given, start[signals], numbers[signals])
            parts.append((signals, tuple(tensors), index))
    slots = max(index.shape[-1] for *_, index in parts)
    found, index = assemble(
        [
            (x, (found, pad(index, (0, slots - index.shape[-1]), value=n)))
            for x, found, index in parts
        ]
    )
    (
        mean,
        variance,
        inclusion,
        joint_mean,
        r_hat,
        ess,
        steps,
        _,
        logit,
        growth,
        noise_var,
        log_joint,
    ) = found
    widths = slab_var.expand(count, n).gather(1, index.clamp_max(n - 1).flatten(1))
    stored = Draws(index.int(), widths.view(index.shape) * growth[..., None], noise_var[..., None])
    if context.tracer is not None:
        context.tracer.begin_block(count)
        scale = slab_var.sqrt().mean(-1, keepdim=True) * growth.sqrt()
        figures = learner.shown(logit, scale, noise_var) | {"free_energy": -log_joint}
        for number in range(draws):
            shown = {name: x[:, number::draws] for name, x in figures.items()}
            going = count * (number + 1 < draws)
            context.tracer.report("gibbs", everyone(start), shown, r_hat - 1, going)
    means = Values(
        logit.sigmoid().mean(-1, keepdim=True).logit() if learner.rho else prior.logits,
        loc,
        slab_var * growth.log().mean(-1, keepdim=True).exp(),
        noise_var.sqrt().mean(-1, keepdim=True) ** 2,
    )
    return Summary(
        (mean, variance, inclusion), joint_mean, (r_hat, ess), steps.long(), stored, means
    )


def _in_slots(members: Tensor, size: Tensor, n: int) -> Tensor:
    """(B, D, K) indices, from lists that each begin with -1 - signal and come in any order."""
    marks = members < 0
    signal = (-1 - members[marks])[marks.cumsum(0) - 1]
    members = members[~marks][signal[~marks].argsort(stable=True)]
    used = torch.arange(int(size.max()) + 1, device=size.device) < size[..., None]
    return members.new_full(used.shape, n).masked_scatter_(used, members)

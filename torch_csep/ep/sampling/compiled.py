"""The sampler in the kernels, for real signals that each have their own values."""

import torch
from torch import Tensor

from ..compiled.problem import gram_arguments
from ..core import Context
from ..factors.composite import slab_of
from ..factors.learner import Learner
from ..gaussian.choice import Forms
from ..linalg.batch import everyone
from ..linalg.native import THREAD_WORK, call, views_of
from ..linalg.numerics import squared_norm
from ..state import FINE_SPAN, Draws
from ..steps.working_set import SINGLE_RANGE
from ..support.regression import Values
from .summary import AGREEMENT, DRAWS, HOPELESS, LONGER, NEGLIGIBLE, Summary, effort
from .values import DENSEST, LEAST_NOISE, TYPICAL_SHARE

# By default a run is made longer, up to twice, until the effective sample size reaches this.
ENOUGH, ROUNDS = 100, 3
MOMENTS = "mean", "variance", "inclusion", "joint_mean"
FIGURES = "r_hat", "ess", "steps"
DRAWN = "drawn_size", "drawn_logit", "drawn_growth", "drawn_noise_var", "drawn_log_joint"


def sample_compiled(
    forms: Forms, context: Context, learner: Learner, start: Tensor, first: int
) -> Summary:
    """Some chains begin with the inclusions in `start`. `first` numbers the first signal."""
    task = forms.task
    settings = context.settings
    prior = slab_of(forms.task.prior)
    count, n = start.shape
    draws = settings.draws or DRAWS
    loc, slab_var = prior.as_normal()
    chains, passes = effort(n)
    sizes = (MOMENTS, n), (FIGURES, 1), (DRAWN, chains * draws)
    out = {name: task.y.new_empty(count, size) for names, size in sizes for name in names}
    options = {f"learn_{x}": getattr(learner, x) for x in ("rho", "scale", "noise")} | {
        "start": start,
        "chains": chains,
        "draws": draws,
        "passes": passes,
        "rounds": 1 if settings.draws else ROUNDS,
        "longer": LONGER,
        "seed": settings.seed % torch.iinfo(torch.int32).max,
        "first": first,
        "agreement": AGREEMENT,
        "enough": ENOUGH,
        "negligible": NEGLIGIBLE,
        "hopeless": HOPELESS,
        "typical_share": TYPICAL_SHARE,
        "densest": DENSEST,
        "least_noise": LEAST_NOISE,
    }
    reach = task.reach().amax(-1, keepdim=True).maximum(squared_norm(task.y) / FINE_SPAN**2)
    # A scale or a noise that is drawn anew can leave the range of float32 at any time.
    single = (reach < SINGLE_RANGE * forms.noise_var) & (not (learner.noise or learner.scale))
    lists = []
    for dtype, who in ((torch.float32, single), (torch.float64, ~single)):
        if who.any():
            arguments = gram_arguments(forms, prior, dtype) | options | out | {"who": who}
            result = call("sampler", dtype, count * THREAD_WORK, views_of(arguments))
            lists.append(torch.frombuffer(result, dtype=torch.float64).long())
    mean, variance, inclusion, joint_mean = map(out.pop, MOMENTS)
    r_hat, ess, steps, size, logit, growth, noise_var, log_joint = out.values()
    index = _in_slots(torch.cat(lists).to(size.device), size, n)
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

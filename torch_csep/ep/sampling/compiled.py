"""The sampler in the kernels, for real signals that each have their own values."""

import torch
from torch import Tensor

from ..compiled.working_set import gram_arguments
from ..factors.learner import Learner
from ..factors.slabs import GaussianSlab
from ..gaussian.choice import Forms
from ..linalg.batch import everyone
from ..linalg.native import call, views_of
from ..linalg.numerics import squared_norm
from ..loop.block import Context
from ..state import Draws
from .chains import SINGLE_RANGE, Values
from .summary import AGREEMENT, DRAWS, HOPELESS, LONGER, NEGLIGIBLE, Summary
from .values import DENSEST, LEAST_NOISE, TYPICAL_SHARE

# By default a run is made longer, up to twice, until the effective sample size reaches this.
ENOUGH = 100


def sample_compiled(
    forms: Forms, context: Context, learner: Learner, start: Tensor, first: int
) -> Summary:
    """Some chains begin with the inclusions in `start`. `first` numbers the first signal."""
    task, settings, prior = forms.task, context.settings, forms.task.prior
    assert isinstance(prior, GaussianSlab)
    (count, n), draws = start.shape, settings.draws or DRAWS
    chains = min(16, max(4, 2048 // n))  # small problems can afford more, and longer ones
    sizes = dict.fromkeys(("mean", "joint_mean", "variance", "inclusion"), n)
    sizes |= {"figures": 3, "drawn": 5 * chains * draws}
    out = {name: task.y.new_empty(count, size) for name, size in sizes.items()}
    options = {f"learn_{x}": 1 for x in ("rho", "scale", "noise") if getattr(learner, x)} | {
        "chains": chains,
        "draws": draws,
        "passes": max(1, min(8, 512 // n)),
        "rounds": 1 if settings.draws else 3,
        "longer": LONGER,
        "seed": (settings.seed * 1_000_003 + first) % 2**48,
        "agreement": AGREEMENT,
        "enough": ENOUGH,
        "negligible": NEGLIGIBLE,
        "hopeless": HOPELESS,
        "typical_share": TYPICAL_SHARE,
        "densest": DENSEST,
        "least_noise": LEAST_NOISE,
    }
    reach = (task.column_power() * prior.unit() ** 2).amax(-1, keepdim=True)
    single = reach.maximum(squared_norm(task.y) / 100) < SINGLE_RANGE * forms.noise_var
    # A scale or a noise that is drawn anew can leave that range at any time.
    single = single & (not (learner.noise or learner.scale))
    lists = []
    for dtype, who in ((torch.float32, single), (torch.float64, ~single)):
        if who.any():
            arguments = gram_arguments(forms, dtype) | options | out | {"who": who, "start": start}
            result = call(f"sampler{8 * dtype.itemsize}", count * 2**24, views_of(arguments))
            lists.append(torch.frombuffer(result, dtype=torch.float64).long())
    size, logit, growth, noise_var, log_joint = out["drawn"].view(count, -1, 5).unbind(-1)
    index = _in_slots(torch.cat(lists), size, n)
    widths = (prior.scale**2).expand(count, n).gather(1, index.clamp_max(n - 1).flatten(1))
    stored = Draws(index.int(), widths.view(index.shape) * growth[..., None], noise_var[..., None])
    r_hat, ess, steps = out["figures"].split(1, -1)
    if context.tracer is not None:
        context.tracer.begin_block(count)
        for number in range(draws):
            values = {
                "free_energy": -log_joint,
                "rho": logit.sigmoid() if learner.rho else None,
                "scale": prior.scale.mean(-1, True) * growth.sqrt() if learner.scale else None,
                "noise_std": noise_var.sqrt() if learner.noise else None,
            }
            shown = {k: x[:, number::draws] for k, x in values.items() if x is not None}
            going = count * (number + 1 < draws)
            context.tracer.report("gibbs", everyone(start), shown, r_hat - 1, going)
    means = Values(
        logit.sigmoid().mean(-1, keepdim=True).logit() if learner.rho else prior.logits,
        prior.loc,
        prior.scale**2 * growth.log().mean(-1, keepdim=True).exp(),
        noise_var.sqrt().mean(-1, keepdim=True) ** 2,
    )
    moments = out["mean"], out["variance"], out["inclusion"]
    return Summary(moments, out["joint_mean"], (r_hat, ess), steps.long(), stored, means)


def _in_slots(members: Tensor, size: Tensor, n: int) -> Tensor:
    """(B, D, K) indices, from lists that each begin with -1 - signal and come in any order."""
    marks = members < 0
    signal = (-1 - members[marks])[marks.cumsum(0) - 1]
    members = members[~marks][signal[~marks].argsort(stable=True)]
    used = torch.arange(int(size.max()) + 1, device=size.device) < size[..., None]
    return members.new_full(used.shape, n).masked_scatter_(used, members)

"""Weigh the rows of a problem so that its noise is white. A missing row has weight zero."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..linalg.batch import everyone
from ..problem import Task
from .whitening import UNEVENNESS

# A measurement counts as at most this much more precise than the worst one that shows the signal.
# The answer moves by the square of this ratio.
SHARPEST_MEASUREMENT = 1e-6
# The products of so many columns with all others are looked at. Under shuffled weights, the
# largest change among N of them has a square of up to 2 log N variances.
SAMPLED_COLUMNS, BEYOND_CHANCE = 4, 3.0
# Rows are too uneven if their weights have this mean square, over their squared mean.
MOST_UNEVEN_ROWS = 4.0


def weighted(task: Task) -> Task:
    """An equivalent task whose rows are scaled to one noise level. It is differentiable."""
    if task.row_weights is not None or (task.noise_std.shape[-1] == 1 and task.mask is None):
        return task
    level, weights = level_and_weights(task)
    F, owner = task.F, task.owner
    if isinstance(F, Tensor):
        if len(weights) > 1:
            F = F if len(F) == 1 else F[owner]
            owner = everyone(owner)
        F = F * weights[..., None]
    return replace(
        task, F=F, owner=owner, y=task.y * weights, noise_std=level, row_weights=weights, norms=None
    )


def level_and_weights(task: Task) -> tuple[Tensor, Tensor]:
    """(B or 1, 1) one noise level, and the (B or 1, M or 1) weights that give it to each row."""
    uneven = task.noise_std.shape[-1] > 1
    level, weights = _levelled(task) if uneven else (task.noise_std, task.y.real.new_ones(1, 1))
    return level, weights if task.mask is None else weights * task.mask


def _levelled(task: Task) -> tuple[Tensor, Tensor]:
    """(B or 1, 1) the least positive noise level, and the weights that give it to every row."""
    noise = task.noise_std.detach()
    size = task.y.detach().abs()
    signal = (size * (size > 10 * noise)).amax(-1, keepdim=True)
    worst = (noise * (noise < signal)).amax(-1, keepdim=True)
    worst = worst.where(worst > 0, signal).where(signal > 0, torch.inf)
    worst = worst.amin(0, keepdim=True) if len(noise) == 1 else worst
    least = noise.where(noise > 0, torch.inf).amin(-1, keepdim=True)
    exact = least.isinf()
    least = least.masked_fill(exact, 1.0)
    floor = SHARPEST_MEASUREMENT * worst.where(worst.isfinite(), least)
    level = torch.maximum(least, floor)
    weights = level / torch.maximum(task.noise_std, floor)
    return level * ~exact, weights.masked_fill(exact, 1.0)


def weighs_at_random(task: Task) -> Tensor:
    """(B, 1) whether the weights of the rows do no more to a shared F than shuffled ones would.

    Only then can tied sites on z stand in for them. A gap in a smooth basis, for example, makes
    columns resemble each other.
    """
    m, n = task.size
    F = task.matrix[0]
    weights = task.noise_std**-2
    weights = (weights if task.mask is None else weights.where(task.mask, 0.0)).expand(-1, m)
    F = normalize(F, dim=0, eps=torch.finfo(F.dtype).tiny).float()
    excess = (weights / weights.mean(-1, keepdim=True) - 1).float()
    change = (excess @ F.square()).log1p().abs().amax(-1, keepdim=True)
    products = F[:, :: -(-n // SAMPLED_COLUMNS), None] * F[:, None]
    products = normalize(products - products.mean(0), dim=0).flatten(1)
    scores = (normalize(excess, dim=-1) @ products).unflatten(1, (-1, n)).square_()
    surprise = m * scores.amax(-1).mean(-1, keepdim=True)
    even = (excess + 1).square().mean(-1, keepdim=True) < MOST_UNEVEN_ROWS
    by_chance = (change < UNEVENNESS) & (surprise < BEYOND_CHANCE * math.log(n))
    return even & by_chance

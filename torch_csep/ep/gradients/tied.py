"""The backward pass of tied sweeps on a real matrix, for a loss on the mean.

In units in which the cavities have a variance of one and the basis Q has orthonormal rows, a sweep
from sites N(a, t) is

    mu = a + Q' (g * (target - Q a))     g = (1 + t) / (t + row noise)
    t' = v / (1 - v)                     m, v: the tilted means, and their mean variance
    a' = m + (m - mu) t'

Its adjoint is a linear fixed point in the slopes of the loss in a and t, and each step towards it
costs two products. A signal at rest may sit near an unstable fixed point, whose derivative is huge
or has the wrong sign. So only a few damped steps are made. They give about the derivative of the
sweeps that the forward pass really made.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..factors.composite import slab_of
from ..follow import follow
from ..gaussian.system import outside_range
from ..kernels import kernels_for
from ..kernels.adjoints import DIVERGED, LIMITS, RULE, STEPS, TiedPoint, TiedSlopes
from ..linalg.batch import cast
from ..linalg.numerics import has_exact_products, inner, squared_norm
from ..prepared import Prepared
from ..problem import SITE_CAP, Task
from ..result import Result, Source
from ..solve import prepare
from ..stage import Context, Stage
from .slopes import Named, through_tilt

# A signal stops at so many times the residual of its forward pass, within these bounds.
SLACK, TIGHTEST, LOOSEST = 5, 1e-3, 0.04
# The step of `secant_in_noise` in the log of the noise, and the sweeps at each of its ends.
SECANT, SECANT_SWEEPS = 0.4, 60


def pull_back_tied(
    prepared: Prepared, task: Task, known: Result, slope: Tensor, names: list[str]
) -> Named:
    """The gradient of each named input, for converged signals that share F and have even rows."""
    answer, white, with_F = known.answer, prepared.whitening, "F" in names
    tol = (SLACK * known.residual).clamp(TIGHTEST, LOOSEST)
    point = TiedPoint(
        answer.cavity.mean, answer.cavity.var, known.sites.mean, known.sites.var, slope, tol
    )
    kernels = kernels_for(task)
    found = kernels and kernels.tied_adjoint(prepared, task, point, with_F)
    found = found or tied_adjoint(prepared, task, point, with_F)

    like = found.of_mean
    grads = through_tilt(
        task, answer, names, like, found.of_variance / (task.size[1] * white.profile)
    )
    if "noise_std" in names:
        grads["noise_std"] = 2 * task.noise_std * found.of_noise
    if "y" in names:
        grads["y"] = found.of_target @ white.transform[0].to(like)
    if with_F:
        assert not (found.solved is None or found.of_solved is None or found.of_rows is None)
        share = known.sites.var / (known.sites.var + answer.cavity.var)
        centre = known.sites.mean.lerp(answer.cavity.mean, share.to(answer.mean)).to(like)
        of_score = found.of_solved * white.profile.sqrt().to(like)
        of_basis = (found.solved.mT @ of_score).addmm_(found.of_target.mT, centre, alpha=-1)
        of_basis.addcmul_(found.of_rows.sum(0)[:, None], (white.basis[0] * white.profile).to(like))
        grads["F"] = (white.transform[0].to(like).mT @ of_basis)[None]
        if not white.full_rank:  # the part of y outside the range of F pulls on it too
            outside = outside_range(task, white) / task.noise_std**2
            grads["F"] += outside.mT.to(like) @ of_score
    return grads


def secant_in_noise(task: Task, context: Context, slope: Tensor) -> Tensor:
    """(B, 1) the gradient in the noise for signals that swing, by central differences.

    Their sweeps have no stable fixed point. A derivative at any one sweep misses that more noise
    would calm them, which is just what a noise that starts too low must learn.
    """
    means = []
    for factor in (math.exp(SECANT), math.exp(-SECANT)):
        prepared, moved, own = prepare(replace(task, noise_std=task.noise_std * factor), context)
        found = follow((Stage("tied", most_sweeps=SECANT_SWEEPS),), prepared, moved, own)
        means.append(found.answer.mean.where(found.source != Source.NONE, torch.nan))
    return inner(slope, (means[0] - means[1]).nan_to_num(0.0)) / (2 * SECANT * task.noise_std)


def tied_adjoint(prepared: Prepared, task: Task, point: TiedPoint, with_F: bool) -> TiedSlopes:
    """What the kernels of this name do."""
    white, n = prepared.whitening, task.size[1]
    cavity, cavity_var, site, site_var, slope, tol = cast(point, torch.float64)
    size, unit_var = cavity_var.sqrt(), cavity_var[:, :1] / white.profile[:, :1]
    tie, row_noise = (site_var / cavity_var)[:, :1], task.noise_std**2 / unit_var * white.gain
    both, inverse = 1 + tie, (white.gain > 0) / (row_noise + tie)
    growth = both**2 * squared_norm(inverse) / n  # of 1 + t with t

    # For any prior, dm/dmu is v, and the heat equation turns slopes in the width into ones in mu.
    prior, step = slab_of(task.prior), LIMITS.difference
    mean, v, _ = prior.tilt(cavity, cavity_var)
    above, below = (
        prior.tilt(cavity + x * size, cavity_var).variance / cavity_var for x in (step, -step)
    )
    v, offset = v / cavity_var, (mean - cavity) / size
    skew, curvature = (above - below) / (2 * step), (above + below - 2 * v) / step**2
    by_width = skew / 2 + v * offset
    cap = SITE_CAP * (prior.unit() ** 2 / cavity_var).mean(-1, keepdim=True)
    moves = v.mean(-1, keepdim=True) < cap / (cap + 1)
    of_variance = moves * both**2
    feedback = (
        of_variance * (curvature / 2 + skew * offset + v * v).mean(-1, keepdim=True)
        - moves * tie**2
    )
    scale = squared_norm(slope * size).sqrt().clamp_min(torch.finfo(size.dtype).tiny)
    weight, basis = slope * size / scale, white.basis[0] * white.profile.sqrt()
    solved = ((cavity - site) / (size * both)) @ basis.mT

    dtype = torch.float32 if task.is_single and has_exact_products(size.device) else torch.float64
    given = weight * v, inner(weight, by_width), both * v - tie, both * by_width - tie * offset
    source, source_width, direct, to_width = cast(given, dtype)
    fixed = basis, solved, -both * inverse, offset, of_variance * skew / n, feedback, growth
    rows, solved, gains, offset, through_tie, feedback, growth = cast(fixed, dtype)
    state = source.new_zeros(len(source), n + 1)
    pace, first = RULE.start(tol, tie, dtype), None
    for number in range(STEPS + 1):
        of_site, of_tie = state[:, :-1], state[:, -1:] + inner(state[:, :-1], offset)
        of_width = source_width + feedback * of_tie + inner(of_site, to_width)
        of_cavity = source + direct * of_site + of_tie * through_tie
        image = of_cavity @ rows.mT
        weighted, of_both = gains * image, of_width + inner(image, solved)
        following = of_cavity + weighted @ rows
        move = (
            torch.cat([following, of_both * growth - of_width + inner(weighted, solved)], -1)
            - state
        )
        square = squared_norm(move)
        first = square if first is None else first
        going = (square > tol**2 * first) & (square < DIVERGED**2 * first)
        if number == STEPS or not going.any():
            break
        pace = RULE.adapt(pace, move)
        state = state.addcmul(move, pace.size * going)

    pull, per_unit = of_both * both**2 / n * inverse**2, scale / unit_var.sqrt()
    of_noise = inner(white.gain, weighted * solved + pull)
    scalars = of_variance * of_tie * scale / unit_var, of_noise * scale / unit_var
    for_F = solved.double(), (of_cavity + tie * following) * scale, -2 * pull * row_noise * scale
    of_mean = (weight + both * of_site) * scale / size
    return TiedSlopes(of_mean, *scalars, -weighted * per_unit, *(for_F if with_F else ()))

"""Prove a noiseless solution exact: few columns reproduce y, and no other can replace one."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..factors import Prior
from ..linalg.batch import (
    Stack,
    best_columns,
    chunks,
    chunks_by_size,
    everyone,
    indices,
    slots_of,
    take,
)
from ..linalg.numerics import abs2, half_dof, log_normal, probes, squared_norm
from ..linalg.triangles import cholesky, diagonal, lower_gram
from ..problem import FLAT_CAVITY, Normals, Task
from ..result import Answer

# A column is tried if its inclusion probability exceeds this. Least squares corrects both
# kinds of mistake, but each correction costs another round.
LIKELY = 0.2
ROUNDS = 6
# A residual vanishes below this many roundings of the data, or this share of y.
ROUNDINGS = 16
LEAST_TOLERANCE = 1e-12
# Random directions that show quickly which columns may lie in the support's span.
SPAN_PROBES = 2
# A column counts as lying in the span if its squared distance is under so many times the precision
# of the data. Together with its neighbours it could then stand in for a part of the support. The
# same share of the squared norm of w is the most that rounding may leave open.
NEAR_SPAN = 16.0
# Neighbours stand in for a column with coefficients that fade away. So beside a coefficient of
# under so many times that precision, this share of the usual distance is too near already.
FAINT, NEIGHBOUR = 100.0, 0.01
# A column depends on the others if they leave less than this share of its squared norm.
LEAST_PIVOT = 1e-13
# If they leave this share of each, least squares needs no second pass.
HEALTHY_PIVOT = 0.2
# Stands in for a cavity of no width, over the squared unit.
POINT_CAVITY = 1e-60
# So many rows and columns of F show whether its entries take few values.
CORNER = 12


@dataclass(frozen=True)
class Columns:
    """The columns of F as rows. If signals share them, they are laid out for quick gathering."""

    vectors: Stack  # (N, M)
    power: Tensor  # (B, N) their squared norms

    @staticmethod
    def of(task: Task) -> "Columns":
        """From a block with a dense F."""
        F = task.matrix
        vectors = F.mT.contiguous() if len(task.y) > len(F) else F.mT
        return Columns(Stack.of(vectors, task.owner), task.column_power())


def precision_of(task: Task) -> float:
    """The share of y below which a residual counts as zero."""
    return max(ROUNDINGS * task.rounding, LEAST_TOLERANCE)


def gather(columns: Columns, support: Tensor) -> tuple[Tensor, Tensor]:
    """The (B, K, M) columns of each support, padded with zeros, and their (B, K) indices."""
    data = columns.vectors.data
    index, used = slots_of(support)
    if data.is_contiguous():
        chosen = columns.vectors.rows(index)
    else:
        matrices = columns.vectors.per_signal(data.mT).expand(len(index), -1, -1)
        chosen = matrices.gather(2, index[:, None].expand(-1, data.shape[-1], -1)).mT
    return chosen.mul_(used[..., None]), index


def least_squares(
    columns: Columns, targets: Tensor, support: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Fit (B, S, M) targets on each signal's support.

    Returns their (B, S, N) coefficients, their residuals, and (B, N) pivots whose
    product is det (F_S' F_S). The normal equations square the condition number, and a second
    pass wins that back.
    """
    chosen, index = gather(columns, support)
    gram = lower_gram(chosen, chosen)
    diagonal(gram).add_(~support.gather(1, index))
    factor = cholesky(gram, jitters=())
    values, residual = targets.new_zeros(()), targets
    healthy = (abs2(diagonal(factor)) > HEALTHY_PIVOT * diagonal(gram).real).all()
    for _ in range(1 if healthy else 2):
        step = torch.cholesky_solve((residual @ chosen.mH).mH, factor).mH
        values = values + step
        residual = residual - step @ chosen
    pivots = targets.real.new_ones(support.shape).scatter(1, index, abs2(diagonal(factor)))
    w = targets.new_zeros(*targets.shape[:2], support.shape[-1])
    return w.scatter(2, index[:, None].expand_as(values), values), residual, pivots


def exact_answer(prior: Prior, w: Tensor, seen: Tensor, log_volume: Tensor) -> Answer:
    """The answer at an exact solution. A column of zeros keeps its prior.

    The density of y is infinite there. The free energy is its finite part: the prior mass of
    the support, times the density of y within the support's span.
    """
    unit_var = prior.unit().detach() ** 2
    cavity = Normals(w, torch.where(seen, POINT_CAVITY * unit_var, FLAT_CAVITY * unit_var))
    with torch.no_grad():
        tilted = prior.tilt(w, cavity.var)
        support = seen & (tilted.inclusion > 0.5)
        allowed = ~seen | (
            abs2(tilted.mean - w) <= LEAST_TOLERANCE * abs2(w) + cavity.var / LEAST_TOLERANCE
        )
    mean = w
    variance = torch.zeros_like(w.real)
    inclusion = support.to(w.real.dtype)
    if not seen.all():
        unseen = prior.tilt(w * ~seen, FLAT_CAVITY * unit_var)
        mean, variance, inclusion = (
            x.where(seen, y) for x, y in zip((mean, variance, inclusion), unseen, strict=True)
        )
    spike = log_normal(w.new_zeros(()), cavity.var)
    log_prior = prior.log_normalizer(w, cavity.var) - spike * ~support
    log_prior = log_prior.where(allowed, -torch.inf).sum(-1, keepdim=True)
    return Answer(mean, variance, inclusion, half_dof(w) * log_volume - log_prior, cavity)


def certify(task: Task, rank: Tensor, inclusion: Tensor) -> tuple[Tensor, Answer]:
    """Try the likeliest support of each signal. Returns who passed, and the answers."""
    columns, (m, n) = Columns.of(task), task.size
    seen = columns.power > 0
    # Any `rank` columns fit y, so a proof needs fewer, unless there are no others.
    most = (rank - (rank < seen.sum(-1, keepdim=True)).to(rank.dtype)).expand(len(task.y), 1)
    support = best_columns((inclusion * seen).expand(len(task.y), n), LIKELY, most)
    # A coordinate without a spike belongs to the support even when it is zero.
    point = POINT_CAVITY * task.prior.unit() ** 2
    ungated = task.prior.tilt(task.y.new_zeros(1, 1), point).inclusion.expand(-1, n) > 0.5
    hopeful = indices((inclusion * seen).sum(-1, keepdim=True) < most + 0.5)

    tolerance = precision_of(task)
    passed = torch.zeros_like(task.noiseless)
    w = task.y.new_zeros(len(task.y), n)
    log_volume = torch.zeros_like(most)
    misfit = torch.full_like(most, torch.inf)
    for rounds_left in range(ROUNDS, 0, -1):
        if not len(hopeful):
            break
        again = []
        for places in chunks_by_size(support[hopeful].sum(-1), 2 * m):
            part = hopeful[places]
            trial = _attempt(*take((columns, task.y, support, ungated), part), tolerance)
            w[part], log_volume[part], passed[part], revised, left = trial
            # At a slower pace the rounds that are left would not do, as under a noise.
            on_course = left <= misfit[part] * (1 - 1 / (rounds_left + 1))
            misfit[part] = left
            changed = (revised != support[part]).any(-1) & (revised.sum(-1) <= most[part, 0])
            changed &= on_course[:, 0]
            again.append(part[changed])
            support[part[changed]] = revised[changed]
        hopeful = torch.cat(again).sort().values
    answer = exact_answer(task.prior, w.nan_to_num(), seen, log_volume)
    agrees = ((answer.inclusion > 0.5) == support) | ~seen
    passed = passed & agrees.all(-1) & answer.free_energy[:, 0].isfinite() & seen.any(-1)
    if is_discrete(task):
        doubted = indices(passed[:, None] & (_repeats(w, tolerance**0.5) > 0))
        for part in chunks(doubted, m * max(m, 8 * n // m)):
            passed[part] = ~_has_rival(*take((columns, task.y, support), part))
    return passed, answer


def is_discrete(task: Task) -> bool:
    """Whether the entries of F take few values, judging by a corner of it."""
    return bool(_repeats(task.matrix[:1, :CORNER, :CORNER].flatten(1), precision_of(task)) > 0.5)


def _repeats(x: Tensor, tolerance: float) -> Tensor:
    """(B, 1) the share of the non-zero entries whose size occurs earlier too."""
    sizes = x.abs().sort().values
    repeated = sizes.diff() < tolerance * sizes[:, 1:]
    return repeated.sum(-1, keepdim=True) / (sizes > 0).sum(-1, keepdim=True)


def _has_rival(columns: Columns, y: Tensor, support: Tensor) -> Tensor:
    """(B,) whether two or three other columns together may stand in for some of the support.

    If the non-zeros are drawn from a density, such an exchange only makes the support larger. If
    they and the entries of F take few values, several non-zeros can cancel at once.
    """
    # Triples are not searched. Each spare measurement that the support touches halves their chance.
    spare = gather(columns, support)[0].ne(0).any(1).sum(-1) - support.sum(-1)
    likely = (spare < 3 * math.log2(support.shape[-1])) & (~support & (columns.power > 0)).any(-1)
    directions = probes(y, 3, y.shape[-1]).expand(len(y), -1, -1)
    raw, outside = (
        normalize(columns.vectors.times(x.conj()).abs(), dim=1)
        for x in (directions, least_squares(columns, directions, support)[1])
    )
    # A pair is parallel outside the support's span, without being parallel itself.
    outside = outside.masked_fill((support | (columns.power == 0))[:, None], torch.nan)
    order = outside[:, :1].argsort()
    raw, outside = (x.take_along_dim(order, -1).diff().abs().amax(1) for x in (raw, outside))
    return likely | ((outside < 1e-8) & (raw > 1e-8)).any(-1)


def _distances(columns: Columns, support: Tensor) -> Tensor:
    """(B, N) the share of each column's squared norm that lies outside the support's span."""
    targets = columns.vectors.per_signal(columns.vectors.data).expand(len(support), -1, -1)
    return squared_norm(least_squares(columns, targets, support)[1])[..., 0] / columns.power


def _attempt(
    columns: Columns, y: Tensor, support: Tensor, ungated: Tensor, tolerance: float
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """One fit: its coefficients, log volume, whether it is a proof, a better support, and misfit.

    The misfit is zero if it is within the tolerance.
    """
    directions = probes(y, SPAN_PROBES, y.shape[-1]).expand(len(y), -1, -1)
    fit, residual, pivots = least_squares(columns, torch.cat([y[:, None], directions], 1), support)
    w, allowed = fit[:, 0], tolerance**2 * squared_norm(y)
    misfit = squared_norm(residual[:, 0])
    fits = misfit <= allowed
    idle = support & ~ungated & fits & (abs2(w) * columns.power <= allowed / ROUNDINGS)

    outside = ~support & (columns.power > 0)
    overlap = abs2(columns.vectors.times(residual.conj())) / columns.power[:, None]
    faint = (support & (abs2(w) * columns.power < FAINT**2 * allowed)).any(-1, keepdim=True)
    near = (NEIGHBOUR * faint).clamp_min(NEAR_SPAN * tolerance)
    replaceable = (outside & (overlap[:, 1:].sum(1) <= near)).any(-1) & fits[:, 0]
    for part in chunks(indices(replaceable), support.shape[-1] ** 2):
        distance = _distances(take(columns, part), support[part])
        usual = distance.where(outside[part], torch.nan).nanmean(-1, keepdim=True)
        least = (NEIGHBOUR * usual * faint[part]).clamp_min(NEAR_SPAN * tolerance)
        replaceable[part] = (outside[part] & ~(distance > least)).any(-1)
    determined = (abs2(fit[:, 1]) * columns.power).sum(-1) * tolerance < NEAR_SPAN
    best = overlap[:, 0].where(outside, -1.0).argmax(-1, keepdim=True)
    missing = (best == everyone(support[0])) & outside & ~fits
    dependent = support & ~(pivots > max(tolerance**2, LEAST_PIVOT) * columns.power)
    passed = fits[:, 0] & ~(idle | dependent).any(-1) & ~replaceable & determined
    log_volume = pivots.log().sum(-1, keepdim=True)
    return w, log_volume, passed, (support & ~idle) | missing, misfit.masked_fill(fits, 0)

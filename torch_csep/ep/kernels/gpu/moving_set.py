"""All sweeps of annealed EP on a moving set in one launch, and its adjoint in another.

A program takes one signal, and holds its vectors in registers. They work on x = w / size, in which
the columns and the noise have unit size. The torch code is in `solvers/annealing.py` and
`gradients/covariance.py`.
"""

import torch
import triton
import triton.language as tl

from ...annealing import RANGE
from ...gaussian import Form
from .common import (
    CAP,
    CONVERGED,
    DIFFERENCE,
    FINE_SPAN,
    FLAT,
    HUGE,
    LOG_TAU,
    NON_NEGATIVE,
    PRECISION,
    SET,
    SETTLED,
    UNCONVERGED,
    WIDE_SPAN,
    largest_of,
    squared_unit,
    tilt,
    tolerance,
)

BLOCK = tl.constexpr(32)
FLOOR, SINGLE_RANGE = tl.constexpr(Form.floor), tl.constexpr(RANGE[torch.float32])


@triton.jit
def widest(var, among, most, WIDTH: tl.constexpr):
    """At most so many of these columns: those with the largest variances, found by bisection.

    A key is the bits of a positive float, with the column in its lowest bits to break ties.
    """
    if tl.sum(among.to(tl.int32)) > most:
        keys = tl.where(among, (var.to(tl.int32, bitcast=True) & -WIDTH) | tl.arange(0, WIDTH), -1)
        least, bit = most * 0, most * 0 + 2**30
        while bit > 0:
            least = tl.where(tl.sum((keys >= least + bit).to(tl.int32)) >= most, least + bit, least)
            bit = bit >> 1
        among = keys >= least
    return among


@triton.jit
def listed(INDEX, member, SLOTS: tl.constexpr, WIDTH: tl.constexpr):
    """The members' columns in the first slots, which slots those are, and their count."""
    tl.store(INDEX + tl.cumsum(member.to(tl.int32), 0) - 1, tl.arange(0, WIDTH), member)
    tl.debug_barrier()
    count = tl.sum(member.to(tl.int32))
    used = tl.arange(0, SLOTS) < count
    return tl.load(INDEX + tl.arange(0, SLOTS), used, 0), used, count


@triton.jit
def inverse_root(block, ridge, count, SLOTS: tl.constexpr):
    """The triangle R, with R' R the inverse of block + diag(ridge) on the first `count` slots."""
    k = tl.arange(0, SLOTS)
    identity = (k[:, None] == k[None, :]).to(tl.float32)
    matrix, root, pivot = block + identity * ridge[None, :], identity, count * 0
    while pivot < count:
        row = tl.sum(tl.where(k[:, None] == pivot, matrix, 0.0), 0)
        scale = tl.rsqrt(tl.sum(tl.where(k == pivot, row, 0.0)))
        done = tl.sum(tl.where(k[:, None] == pivot, root, 0.0), 0) * scale
        below = tl.where(k > pivot, row * scale, 0.0)[:, None]
        matrix -= below * (row * scale)[None, :]
        root = tl.where(k[:, None] == pivot, done[None, :], root - below * done[None, :])
        pivot += 1
    return root


@triton.jit
def solved(root, x):
    """R' R x."""
    return tl.sum(root * tl.sum(root * x[None, :], 1)[:, None], 0)


@triton.jit
def rows_of(GRAM, index, used, first, N: tl.constexpr):
    """The members' rows of the Gram matrix in a block of columns, and those columns."""
    j = first + tl.arange(0, BLOCK)
    return tl.load(GRAM + index[:, None] * N + j[None, :], used[:, None] & (j < N)[None, :], 0.0), j


@triton.jit(do_not_specialize=["limit", "by_field", "by_signal", "by_noise", "by_room"])
def anneal_set(
    SQUARE, OVERLAP, NOISE_VAR, PRIOR, GRAM, PER_POWER, OWNER, ROOM,
    MEAN, VARIANCE, INCLUSION, ENERGY, CAVITY, CAVITY_VAR, SITE, SITE_VAR,
    RESIDUAL, STATUS, ITERATIONS, SOURCE, INDEX, WORK,
    by_noise, by_room, by_field, by_signal, by_column, rows, noise_share, tightest, loosest, limit,
    hot, cooling, cold_below, denser, densest, step, idle, newcomers, least_left,
    rest, cold_share, least_averaged, resting,
    N: tl.constexpr, WIDTH: tl.constexpr, SLOTS: tl.constexpr,
    FAMILY: tl.constexpr, PARTS: tl.constexpr, FINAL: tl.constexpr,
):  # fmt: skip
    """`SQUARE` is the squared norm of y. `WORK` has seven vectors for each signal.

    A signal is left alone if float32 does not suit it, or if its set needs more than SLOTS places.
    """
    b = tl.program_id(0).to(tl.int64)
    live = tl.arange(0, WIDTH) < N
    j, owner = tl.minimum(tl.arange(0, WIDTH), N - 1), tl.load(OWNER + b)
    GRAM += owner * N * N
    INDEX += b * SLOTS
    FIELD = WORK + b * 7 * N
    OWN, OWN_VAR, SCORE = FIELD + N, FIELD + 2 * N, FIELD + 3 * N
    EXPLAINED, KEPT, SHIFT = FIELD + 4 * N, FIELD + 5 * N, FIELD + 6 * N
    prior = PRIOR + b * by_signal + j * by_column
    noise_var, per_power = tl.load(NOISE_VAR + b * by_noise), tl.load(PER_POWER + owner * N + j)
    size = tl.sqrt(noise_var * per_power).to(tl.float32)
    overlap = tl.where(live, tl.load(OVERLAP + b * N + j) * tl.sqrt(per_power / noise_var), 0.0)
    overlap, energy = overlap.to(tl.float32), (tl.load(SQUARE + b) / noise_var).to(tl.float32)
    power = tl.where(live, tl.load(GRAM + j * N + j), 0.0)
    room = tl.load(ROOM + b * by_room).to(tl.int32)

    # The limits, as in `Model.of`.
    square = squared_unit(prior, by_field, PARTS) / (size * size)
    fine = tl.minimum(square, (energy + rows) * FINE_SPAN)
    wide = tl.minimum(square, (energy + rows) * WIDE_SPAN)
    floor, cap = fine * FLOOR, wide * CAP
    tol = tolerance(tl.max(square * power), energy + rows, noise_share, tightest, loosest)
    spent = tl.load(ITERATIONS + b)
    budget = (limit - spent).to(tl.int32)

    site, member = tl.zeros((WIDTH,), tl.float32), live
    site_var = overlap * overlap * (energy / tl.maximum(tl.sum(overlap * overlap), 1 / HUGE))
    extra = tl.maximum(hot * energy / rows, cold_below)
    cooling = tl.minimum(cooling, tl.exp(2 * tl.log(cold_below / extra) / budget))
    mean, variance, inclusion = site, site, site
    averaged = tl.zeros((), tl.float32)
    outside, best, number = averaged, averaged + HUGE, budget * 0
    going = (
        (energy < SINGLE_RANGE)
        & (room <= SLOTS)
        & (largest_of(tl.log(square), 0) < tl.log(HUGE) / 2)
    )
    tl.store(FIELD + j, overlap, live)
    while going:
        number += 1
        cold = (extra < cold_below) | (number == budget)
        heat = tl.where(cold, 1.0, 1 + extra)
        wanted = site_var * power > idle * heat
        joining = widest(site_var, wanted & ~member, (newcomers * room).to(tl.int32), WIDTH)
        member = widest(site_var, (wanted & member) | joining, room, WIDTH)
        tl.store(OWN + j, site, live)
        tl.store(OWN_VAR + j, site_var, live)
        index, used, count = listed(INDEX, member, SLOTS, WIDTH)

        # The Gaussian step, as in `SubsetForm.respond`.
        a, d = tl.load(OWN + index, used, 0.0), tl.load(OWN_VAR + index, used, 1.0)
        field = tl.load(FIELD + index, used, 0.0)
        block = tl.load(
            GRAM + index[:, None] * N + index[None, :], used[:, None] & used[None, :], 0.0
        )
        root = inverse_root(block, heat / d, count, SLOTS)
        shift = solved(root, field - tl.sum(block * a[None, :], 1))
        tl.store(KEPT + index, heat * tl.sum(root * root, 0) / d, used)
        tl.store(SHIFT + index, shift, used)
        for first in range(0, N, BLOCK):
            gram, columns = rows_of(GRAM, index, used, first, N)
            projected = tl.dot(root, gram, input_precision=PRECISION)
            tl.store(EXPLAINED + columns, tl.sum(projected * projected, 0), columns < N)
            tl.store(SCORE + columns, tl.sum(gram * (a + shift)[:, None], 0), columns < N)
        pivots = tl.sum(
            tl.where(tl.arange(0, SLOTS)[:, None] == tl.arange(0, SLOTS)[None, :], root, 0.0), 0
        )
        volume = tl.sum(tl.where(used, tl.log(d / (pivots * pivots)), 0.0))
        distance = energy - tl.sum((a + shift) * field + a * shift / d)
        tl.debug_barrier()
        both = heat / tl.maximum(power - tl.load(EXPLAINED + j), least_left * power)
        both = tl.minimum(both, wide * FLAT)
        kept, moved = tl.load(KEPT + j, member, 1.0), tl.load(SHIFT + j, member, 0.0)
        counted, counted_var = tl.where(member, site, 0.0), tl.where(member, site_var, 0.0)
        s = tl.where(
            kept < 0.5, site_var * kept / (1 - kept), tl.maximum(both - counted_var, counted_var)
        )
        s = tl.maximum(s, floor)
        score = tl.where(kept < 0.5, moved / site_var, (overlap - tl.load(SCORE + j)) / heat)
        mu = counted + score * (s + counted_var)

        raised = tl.minimum(denser * tl.log(heat), densest)
        tilted, tilted_var, chance, log_z = tilt(
            prior, by_field, size, mu, s, raised, FAMILY, PARTS
        )
        share = site_var / (site_var + s)
        present = tl.where(member | (power * wide < idle * heat), site + share * (mu - site), 0.0)
        residual = largest_of(tl.where(live, (tilted - present) * tl.rsqrt(fine), 0.0), 0)
        reachable = tl.minimum(tl.maximum(tilted_var, floor / 2), cap * (s / (cap + s)))
        excess = ((tilted - present) * (tilted - present) - rest * reachable) / s
        at_rest = (tl.sum(tl.where(live, excess, 0.0)) <= 0) & (residual <= resting)
        met = cold & ((residual <= tol) | at_rest)
        unmet = tl.maximum(tl.abs(tilted) - tl.abs(present), 0.0)
        unmet = tl.where(live & (unmet > 0), unmet / tl.abs(tilted), 0.0)
        unmet *= tl.where(cold & ~met, 1.0, 0.0)
        claim = chance * unmet
        granted = 1 / (1 + claim * (tl.sum(claim * claim) - claim * claim))
        left = 1 - unmet * (1 - granted)
        if cold:
            averaged += 1
            weight = tl.where(met, 1.0, 1 / averaged)
            gap = tl.where(met, tilted, present) - mean
            mean += weight * gap
            variance += weight * (tilted_var * left - variance + (1 - weight) * gap * gap)
            inclusion += weight * (chance * left - inclusion)
            outside += weight * (tl.sum(tl.where(member, 0.0, tilted_var * power)) - outside)
            if met | (residual < best):
                best = residual
                tl.store(CAVITY + b * N + j, mu * size, live)
                tl.store(CAVITY_VAR + b * N + j, s * size * size, live)
                tl.store(SITE + b * N + j, site * size, live)
                tl.store(SITE_VAR + b * N + j, site_var * size * size, live)
                of_sites = 2 * log_z + score * score * (s + counted_var) + tl.log(s + counted_var)
                twice = distance + volume - tl.sum(tl.where(live, of_sites, 0.0))
                tl.store(ENERGY + b, (twice + rows * (tl.log(noise_var) + LOG_TAU)) / 2)
        ended = averaged >= tl.maximum(least_averaged, cold_share * number)
        going = ~met & ~ended & (number < budget) & (residual < HUGE)
        finished = (met | (averaged >= least_averaged)) & (outside < 2 * rows) & FINAL
        tl.store(STATUS + b, tl.where(finished, tl.where(met, CONVERGED, SETTLED), UNCONVERGED))
        tl.store(SOURCE + b, tl.where(residual < HUGE, SET, 0))
        tl.store(RESIDUAL + b, best)
        tl.store(ITERATIONS + b, spent + number)

        # The next sites, as in `next_sites`.
        damped = present + step * granted * (tilted - present)
        damped_var = share * s + step * granted * (reachable - share * s)
        site_var = damped_var / tl.maximum(1 - damped_var / s, damped_var / cap)
        site = damped + site_var / s * (damped - mu)
        extra *= cooling
        tl.debug_barrier()

    if FAMILY == NON_NEGATIVE:
        mean = tl.maximum(mean, 0.0)
    tl.store(MEAN + b * N + j, mean * size, live)
    tl.store(VARIANCE + b * N + j, variance * size * size, live)
    tl.store(INCLUSION + b * N + j, inclusion, live)


@triton.jit(do_not_specialize=["by_field", "by_signal", "by_noise"])
def anneal_set_back(
    NOISE_VAR, PRIOR, GRAM, PER_POWER, VARIANCE, CAVITY, CAVITY_VAR, SLOPE, AT_FIXED_POINT,
    OF_MEAN, SKEW, INDEX, WORK, by_noise, by_field, by_signal, by_column,
    doubt, uncapped, stable_up_to,
    N: tl.constexpr, WIDTH: tl.constexpr, SLOTS: tl.constexpr,
    FAMILY: tl.constexpr, PARTS: tl.constexpr,
):  # fmt: skip
    """It follows `set_adjoint`, for answers of the set. `WORK` has five vectors for each signal."""
    b = tl.program_id(0).to(tl.int64)
    live, j = tl.arange(0, WIDTH) < N, tl.minimum(tl.arange(0, WIDTH), N - 1)
    PULL = WORK + b * 5 * N
    OWN_VAR, RIDGE, FREE_RIDGE, SIZE = PULL + N, PULL + 2 * N, PULL + 3 * N, PULL + 4 * N
    prior = PRIOR + b * by_signal + j * by_column
    size = tl.sqrt(tl.load(NOISE_VAR + b * by_noise) * tl.load(PER_POWER + j)).to(tl.float32)
    mu = tl.load(CAVITY + b * N + j) / size
    s = tl.load(CAVITY_VAR + b * N + j).to(tl.float32) / (size * size)
    var = tl.maximum(tl.load(VARIANCE + b * N + j) / (size * size), s * FLOOR)
    capped = tl.maximum(
        1 - var / s, var * size * size / (squared_unit(prior, by_field, PARTS) * CAP)
    )
    doubted = live & (var * tl.load(GRAM + j * N + j) > doubt * capped)
    member = widest(var / capped, doubted, tl.full((), SLOTS, tl.int32), WIDTH)
    tl.store(PULL + j, tl.load(SLOPE + b * N + j) * size, live)
    tl.store(OWN_VAR + j, tl.where(member, 0.0, var), live)
    tl.store(RIDGE + j, capped / var, live)
    tl.store(FREE_RIDGE + j, 1 / var - 1 / s, live)
    tl.store(SIZE + j, size, live)
    index, used, count = listed(INDEX + b * SLOTS, member, SLOTS, WIDTH)

    # The set, then the others, then the set again.
    block = tl.load(GRAM + index[:, None] * N + index[None, :], used[:, None] & used[None, :], 0.0)
    ridge, free = tl.load(RIDGE + index, used, 1.0), tl.load(FREE_RIDGE + index, used, 1.0)
    if (tl.load(AT_FIXED_POINT + b) != 0) & (tl.min(free) < 0):
        trial = inverse_root(block, tl.where(free < 0, stable_up_to * free, ridge), count, SLOTS)
        if tl.max(largest_of(trial, 0)) < HUGE:
            ridge = tl.where(free < 0, uncapped * free, ridge)
    root = inverse_root(block, ridge, count, SLOTS)
    pull = tl.load(PULL + index, used, 0.0)
    shift = solved(root, pull)
    for first in range(0, N, BLOCK):
        gram, columns = rows_of(GRAM, index, used, first, N)
        left = tl.load(PULL + columns, columns < N, 0.0) - tl.sum(gram * shift[:, None], 0)
        tl.store(
            OF_MEAN + b * N + columns, left / tl.load(SIZE + columns, columns < N, 1.0), columns < N
        )
        pull -= tl.sum(gram * (tl.load(OWN_VAR + columns, columns < N, 0.0) * left)[None, :], 1)
    tl.debug_barrier()
    tl.store(PULL + index, solved(root, pull), used)
    tl.debug_barrier()
    tl.store(OF_MEAN + b * N + j, tl.load(PULL + j) / (var * size), member)

    step = tl.sqrt(s) * DIFFERENCE
    _, above, _, _ = tilt(prior, by_field, size, mu + step, s, 0.0, FAMILY, PARTS)
    _, below, _, _ = tilt(prior, by_field, size, mu - step, s, 0.0, FAMILY, PARTS)
    tl.store(SKEW + b * N + j, (above - below) * size / (4 * step), live)

"""All tied sweeps of a batch in one launch, and their adjoint in another.

A program takes ROWS signals, and makes each product by blocks of the basis, so M and N may have any
size. Its vectors stay in global memory between the passes of a sweep, with a barrier after each. A
signal that has stopped is frozen by a mask, so its answer does not depend on its neighbours. The
torch code is in `loop/` and `gradients/tied.py`.
"""

import triton
import triton.language as tl

from ...gaussian import COARSE_TOL
from ...gaussian.tied import TiedForm
from ...loop import rule
from .common import (
    CAP,
    CONVERGED,
    DIFFERENCE,
    FINE_SPAN,
    FLAT,
    HUGE,
    LOG_TAU,
    PRECISION,
    TIED,
    UNCONVERGED,
    WIDE_SPAN,
    largest_of,
    squared_unit,
    tilt,
    tolerance,
)

ROWS, BLOCK = tl.constexpr(16), tl.constexpr(64)
FLOOR, SINGLE_TOL = tl.constexpr(TiedForm.floor), tl.constexpr(COARSE_TOL)
OVERSHOOT, SHRINK, GROW = (tl.constexpr(x) for x in (rule.OVERSHOOT, rule.SHRINK, rule.GROW))
SMALLEST_STEP, REST = tl.constexpr(rule.SMALLEST_STEP), tl.constexpr(rule.REST)
RESIDUAL_PROGRESS, VARIANCE_PROGRESS = (tl.constexpr(x) for x in rule.PROGRESS)


@triton.jit
def product(LEFT, live, RIGHT, down, across, out, DEPTH: tl.constexpr):
    """The vectors at the (ROWS, 1) pointers `LEFT`, times these columns of a matrix.

    `down` and `across` are its strides. An index in `out` may repeat, but must be in range.
    """
    total = tl.zeros((ROWS, BLOCK), tl.float32)
    for first in range(0, DEPTH, BLOCK):
        k = first + tl.arange(0, BLOCK)
        left = tl.load(LEFT + k[None, :], live & (k < DEPTH)[None, :], 0.0).to(tl.float32)
        right = tl.load(RIGHT + k[:, None] * down + out * across, (k < DEPTH)[:, None], 0.0)
        total = tl.dot(left, right, total, input_precision=PRECISION)
    return total


@triton.jit
def block_from(first, LENGTH: tl.constexpr):
    """(1, BLOCK) indices, and which are in range. The others repeat the last, so loads are safe."""
    index = first + tl.arange(0, BLOCK)[None, :]
    return tl.minimum(index, LENGTH - 1), index < LENGTH


@triton.jit
def total(x, inside):
    """(ROWS, 1) the sum over the entries of a block that are in range."""
    return tl.sum(tl.where(inside, x, 0.0), 1)[:, None]


@triton.jit
def adapted(step, shrinks, largest):
    """As in `StepRule.adapt`."""
    step *= tl.where(shrinks, SHRINK, GROW)
    return tl.minimum(tl.maximum(step, SMALLEST_STEP), largest)


@triton.jit(
    do_not_specialize=["count", "limit", "most_sweeps", "by_field", "by_signal", "by_noise"]
)
def sweep_tied(
    Y, NOISE_VAR, PRIOR, TRANSFORM, BASIS, GAIN, COLUMNS, DOUBTED, LEAST_NONZEROS,
    MEAN, VARIANCE, INCLUSION, ENERGY, CAVITY, CAVITY_VAR, SITE, SITE_VAR,
    RESIDUAL, STATUS, ITERATIONS, SOURCE, MISFIT, TARGET, SOLVED, MOVE,
    count, by_noise, by_field, by_signal, by_column,
    noise_share, tightest, loosest, least_tol, limit, most_sweeps,
    first_step, largest_step, patience, resting,
    M: tl.constexpr, R: tl.constexpr, N: tl.constexpr, VAR_WIDTH: tl.constexpr,
    FAMILY: tl.constexpr, PARTS: tl.constexpr, FINAL: tl.constexpr,
):  # fmt: skip
    """It works on x = w / size, in which tied variances are equal and the slab is about one wide.

    `BASIS` has orthonormal rows, and `COLUMNS` holds the profile, the scales and the squared norms
    of the columns. `MISFIT` gets a squared norm, and `ENERGY` lacks `System.log_outside`. A signal
    that float32 does not suit is left alone.
    """
    b = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    real, b = b < count, tl.minimum(b, count - 1)
    PRIOR += b * by_signal
    zero = tl.zeros((ROWS, 1), tl.float32)
    noise_var = tl.load(NOISE_VAR + b * by_noise).to(tl.float32)

    # The units, as in `Model.of`.
    energy = noise_var * M
    for first in range(0, M, BLOCK):
        i, inside = block_from(first, M)
        y = tl.load(Y + b * M + i).to(tl.float32)
        energy += total(y * y, inside)
    unit_var, fine, reach = zero, zero, zero
    for first in range(0, N, BLOCK):
        j, inside = block_from(first, N)
        square = squared_unit(PRIOR + j * by_column, by_field, PARTS)
        profile, span = tl.load(COLUMNS + j), tl.load(COLUMNS + N + j) * energy
        unit_var += total(tl.minimum(square, span * WIDE_SPAN) / profile, inside) / N
        fine += total(tl.minimum(square, span * FINE_SPAN) / profile, inside) / N
        reach = tl.maximum(reach, tl.max(square * tl.load(COLUMNS + 2 * N + j), 1)[:, None])
    own_tol = tolerance(reach / noise_var, energy / noise_var, noise_share, tightest, loosest)
    tol = tl.maximum(own_tol, least_tol)
    floor, noise = fine * FLOOR / unit_var, noise_var / unit_var
    in_range = (tl.minimum(unit_var, noise_var) > 1 / HUGE) & (unit_var + energy < HUGE)
    taken = real & in_range & (tol >= SINGLE_TOL)
    spent = tl.load(ITERATIONS + b)
    budget = tl.minimum(limit - spent, most_sweeps)

    # The whitened y, and sites with the prior's own moments.
    for first in range(0, R, BLOCK):
        k, inside = block_from(first, R)
        target = product(Y + b * M, taken, TRANSFORM, 1, M, k, M) * tl.rsqrt(unit_var)
        tl.store(TARGET + b * R + k, target, taken & inside)
    tie = zero
    for first in range(0, N, BLOCK):
        j, inside = block_from(first, N)
        size = tl.sqrt(unit_var * tl.load(COLUMNS + j))
        mean, var, _, _ = tilt(
            PRIOR + j * by_column, by_field, size, 0 * size, 0 * size + FLAT, 0.0, FAMILY, PARTS
        )
        tl.store(SITE + b * N + j, mean, taken & inside)
        tl.store(MOVE + b * N + j, 0 * mean, taken & inside)
        tie += total(var, inside) / N
    tie = tl.minimum(tl.maximum(tie, floor / 2), CAP)
    tl.debug_barrier()

    going, step, last_square, stalled = taken, zero + first_step, zero, zero
    residual_mark, variance_mark, last_width = zero + HUGE, zero + HUGE, zero + 1
    number = 0
    while tl.max(going.to(tl.int32)) > 0:
        number += 1
        # The Gaussian step, as in `TiedForm.respond`.
        precision, unknown, twice_energy = zero, zero + N, zero
        for first in range(0, R, BLOCK):
            k, inside = block_from(first, R)
            gain = tl.load(GAIN + k)
            live = inside & (gain > 0)
            error = tl.load(TARGET + b * R + k, going, 0.0) - product(
                SITE + b * N, going, BASIS, 1, N, k, N
            )
            inverse = tl.where(live, 1 / (noise * gain + tie), 0.0)
            tl.store(SOLVED + b * R + k, error * inverse, going & inside)
            precision += total(inverse, live)
            unknown += total(noise * gain * inverse, live) - total(1 + 0 * inverse, live)
            twice_energy += total(
                error * error * inverse + tl.log(unit_var / inverse) + LOG_TAU, live
            )
        width = tl.minimum(tl.maximum(unknown / precision, floor), FLAT)
        both = width + tie
        tl.debug_barrier()

        # The tilt, and the figures that the step rule reads.
        spread, worst, square, along_last = zero, zero, zero, zero
        gaps, nonzeros, on_doubted = zero, zero, zero
        for first in range(0, N, BLOCK):
            j, inside = block_from(first, N)
            at, live = b * N + j, going & inside
            site = tl.load(SITE + at, live, 0.0)
            score = product(SOLVED + b * R, going, BASIS, N, 1, j, R)
            size = tl.sqrt(unit_var * tl.load(COLUMNS + j))
            cavity = site + both * score
            mean, var, inclusion, log_z = tilt(
                PRIOR + j * by_column, by_field, size, cavity, width + 0 * size, 0.0, FAMILY, PARTS
            )
            span = tl.load(COLUMNS + N + j) * energy * FINE_SPAN
            gap = tl.where(live, mean - site - tie * score, 0.0)
            unit = tl.minimum(squared_unit(PRIOR + j * by_column, by_field, PARTS), span)
            way = gap * size * tl.rsqrt(unit)
            along_last += total(way * tl.load(MOVE + at, live, 0.0), live)
            tl.debug_barrier()
            tl.store(MOVE + at, way, live)
            tl.store(CAVITY + at, cavity, live)
            tl.store(MEAN + at, mean, live)
            tl.store(VARIANCE + at, var * size * size, live)
            tl.store(INCLUSION + at, inclusion, live)
            worst = tl.maximum(worst, largest_of(way, 1)[:, None])
            spread += total(var, live) / N
            square += total(way * way, live)
            gaps += total(gap * gap, live)
            nonzeros += total(inclusion, live)
            on_doubted += total(inclusion * tl.load(DOUBTED + j), live)
            twice_energy -= total(2 * log_z + both * score * score + tl.log(both), live)
        tl.debug_barrier()

        # The step rule, as in `StepRule` and `unrest`.
        present = tie * width / both
        wanted = tl.minimum(tl.maximum(spread, floor / 2), width * CAP / (width + CAP))
        residual = tl.where(spread < HUGE, tl.maximum(worst, tl.abs(wanted - present)), HUGE)
        unrest = tl.maximum(tl.sqrt(gaps / (wanted * N)), tl.abs(present / wanted - 1) / 2)
        if number > 1:
            unrest *= tl.where(square < last_square, tl.sqrt(square / last_square), 1.0)
            overshot = along_last < -last_square * OVERSHOOT
            step = adapted(step, overshot | (stalled > patience / 2), largest_step)
        stalled = tl.where(
            (residual < residual_mark) | (wanted < variance_mark), 0.0, stalled + step
        )
        residual_mark = tl.where(
            residual < residual_mark, residual * RESIDUAL_PROGRESS, residual_mark
        )
        variance_mark = tl.where(wanted < variance_mark, wanted * VARIANCE_PROGRESS, variance_mark)
        last_square, last_width = square, tl.where(going, width, last_width)
        at_rest = (unrest <= REST) & (residual <= resting)
        arrived = at_rest | ((residual <= tol) & ((unrest <= 1) | (resting == 0)))
        accepted = (nonzeros >= tl.load(LEAST_NONZEROS)) & (on_doubted <= 0.5)
        met = (at_rest | (residual <= own_tol)) & accepted & FINAL
        tl.store(STATUS + b, tl.where(met, CONVERGED, UNCONVERGED), going)
        tl.store(SOURCE + b, tl.where(residual < HUGE, TIED, 0), going)
        tl.store(RESIDUAL + b, residual, going)
        tl.store(ENERGY + b, twice_energy / 2, going)
        tl.store(ITERATIONS + b, spent + number, going)
        going = going & ~arrived & (residual < HUGE) & (number < budget) & (stalled < patience)

        # The next sites, as in `next_sites`.
        damped = (present + step * (wanted - present)) / width
        ratio = damped / tl.maximum(1 - damped, damped * width / CAP)
        for first in range(0, N, BLOCK):
            j, inside = block_from(first, N)
            at, live = b * N + j, going & inside
            site, cavity = tl.load(SITE + at, live, 0.0), tl.load(CAVITY + at, live, 0.0)
            moved = site + tie / both * (cavity - site)
            moved += step * (tl.load(MEAN + at, live, 0.0) - moved)
            tl.debug_barrier()
            tl.store(SITE + at, moved + ratio * (moved - cavity), live)
        tie = tl.where(going, ratio * width, tie)
        tl.debug_barrier()

    # What the mean leaves of y, and the way back to the units of w.
    misfit = zero
    for first in range(0, R, BLOCK):
        k, inside = block_from(first, R)
        gain = tl.load(GAIN + k)
        error = tl.load(TARGET + b * R + k, taken, 0.0) - product(
            MEAN + b * N, taken, BASIS, 1, N, k, N
        )
        misfit += total(error * error / gain, inside & (gain > 0)) * unit_var
    tl.store(MISFIT + b, misfit, taken)
    for first in range(0, N, BLOCK):
        j, inside = block_from(first, N)
        at, live = b * N + j, taken & inside
        size = tl.sqrt(unit_var * tl.load(COLUMNS + j))
        mean, site = tl.load(MEAN + at, live, 0.0), tl.load(SITE + at, live, 0.0)
        cavity = tl.load(CAVITY + at, live, 0.0)
        tl.debug_barrier()
        tl.store(MEAN + at, mean * size, live)
        tl.store(SITE + at, site * size, live)
        tl.store(CAVITY + at, cavity * size, live)
        tl.store(SITE_VAR + b * VAR_WIDTH + j, tie * size * size, live & (j < VAR_WIDTH))
        tl.store(CAVITY_VAR + b * VAR_WIDTH + j, last_width * size * size, live & (j < VAR_WIDTH))


@triton.jit(do_not_specialize=["count", "by_field", "by_signal", "by_noise"])
def sweep_tied_back(
    NOISE_VAR, PRIOR, BASIS, GAIN, COLUMNS, CAVITY, CAVITY_VAR, SITE, SITE_VAR, SLOPE, TOL, WORK,
    OF_MEAN, OF_VARIANCE, OF_NOISE, OF_TARGET, SOLVED, OF_SOLVED, OF_ROWS,
    count, by_noise, by_field, by_signal, by_column, first_step, largest_step, steps, diverged,
    R: tl.constexpr, N: tl.constexpr, VAR_WIDTH: tl.constexpr,
    FAMILY: tl.constexpr, PARTS: tl.constexpr,
):  # fmt: skip
    """It follows `tied_adjoint` in gradients/tied.py. `WORK` has seven vectors for each signal."""
    b = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    real, b = b < count, tl.minimum(b, count - 1)
    PRIOR += b * by_signal
    VARIANCE = WORK + b * 7 * N
    OFFSET, SKEW, WEIGHT = VARIANCE + N, VARIANCE + 2 * N, VARIANCE + 3 * N
    STATE, MOVE, OF_CAVITY = VARIANCE + 4 * N, VARIANCE + 5 * N, VARIANCE + 6 * N
    zero = tl.zeros((ROWS, 1), tl.float32)
    width = tl.load(CAVITY_VAR + b * VAR_WIDTH)
    unit_var = (width / tl.load(COLUMNS)).to(tl.float32)
    tie = (tl.load(SITE_VAR + b * VAR_WIDTH) / width).to(tl.float32)
    noise, both = tl.load(NOISE_VAR + b * by_noise).to(tl.float32) / unit_var, 1 + tie

    # The coefficients of the transposed sweep.
    scale, pooled, cap, by_width, source_width = zero + 1 / HUGE, zero, zero, zero, zero
    for first in range(0, N, BLOCK):
        j, inside = block_from(first, N)
        weight = tl.load(SLOPE + b * N + j) * tl.sqrt(unit_var * tl.load(COLUMNS + j))
        scale = tl.maximum(scale, tl.max(tl.abs(weight), 1)[:, None])
    for first in range(0, N, BLOCK):
        j, inside = block_from(first, N)
        live, prior = real & inside, PRIOR + j * by_column
        size = tl.sqrt(unit_var * tl.load(COLUMNS + j))
        cavity, one = tl.load(CAVITY + b * N + j) / size, 1 + 0 * size
        mean, v, _, _ = tilt(prior, by_field, size, cavity, one, 0.0, FAMILY, PARTS)
        _, above, _, _ = tilt(prior, by_field, size, cavity + DIFFERENCE, one, 0.0, FAMILY, PARTS)
        _, below, _, _ = tilt(prior, by_field, size, cavity - DIFFERENCE, one, 0.0, FAMILY, PARTS)
        skew, offset = (above - below) / (2 * DIFFERENCE), mean - cavity
        curvature = (above + below - 2 * v) / (DIFFERENCE * DIFFERENCE)
        weight = tl.load(SLOPE + b * N + j) * size / scale
        tl.store(VARIANCE + j, v, live)
        tl.store(OFFSET + j, offset, live)
        tl.store(SKEW + j, skew, live)
        tl.store(WEIGHT + j, weight, live)
        tl.store(STATE + j, 0 * size, live)
        tl.store(MOVE + j, 0 * size, live)
        tl.store(OF_CAVITY + j, (cavity - tl.load(SITE + b * N + j) / size) / both, live)
        pooled += total(v, inside) / N
        cap += total(squared_unit(prior, by_field, PARTS) / (size * size), inside) * CAP / N
        by_width += total(curvature / 2 + skew * offset + v * v, inside) / N
        source_width += total(weight * (skew / 2 + v * offset), inside)
    of_variance = tl.where(pooled < cap / (cap + 1), both * both, 0.0)
    feedback = of_variance * (by_width - tie * tie / (both * both))
    tl.debug_barrier()
    growth = zero
    for first in range(0, R, BLOCK):
        k, inside = block_from(first, R)
        gain = tl.load(GAIN + k)
        tl.store(SOLVED + b * R + k, product(OF_CAVITY, real, BASIS, 1, N, k, N), real & inside)
        gains = both / (noise * gain + tie)
        growth += total(gains * gains, inside & (gain > 0)) / N
    tl.debug_barrier()

    going, step, pull, tol = real, zero + first_step, zero, tl.load(TOL + b).to(tl.float32)
    own_tie, with_offset, with_width = zero, zero, zero
    last_tie_move, last_square, first_square = zero, zero, zero
    number = 0
    while tl.max(going.to(tl.int32)) > 0:
        of_tie = own_tie + with_offset
        of_width = source_width + feedback * of_tie + with_width
        for first in range(0, N, BLOCK):
            j, inside = block_from(first, N)
            live = going & inside
            v, of_site = tl.load(VARIANCE + j, live, 0.0), tl.load(STATE + j, live, 0.0)
            of_mean = tl.load(WEIGHT + j, live, 0.0) + both * of_site
            through_tie = of_tie * of_variance / N * tl.load(SKEW + j, live, 0.0)
            tl.store(OF_CAVITY + j, v * of_mean - tie * of_site + through_tie, live)
            size = tl.sqrt(unit_var * tl.load(COLUMNS + j))
            tl.store(OF_MEAN + b * N + j, of_mean * scale / size, live)
        tl.debug_barrier()

        of_both, through_rows, of_noise, squares = of_width, zero, zero, zero
        for first in range(0, R, BLOCK):
            k, inside = block_from(first, R)
            gain, live = tl.load(GAIN + k), going & inside
            inverse = tl.where(gain > 0, 1 / (noise * gain + tie), 0.0)
            image = product(OF_CAVITY, going, BASIS, 1, N, k, N)
            solved = tl.load(SOLVED + b * R + k, live, 0.0)
            tl.store(OF_TARGET + b * R + k, -both * inverse * image, live)
            of_both += total(image * solved, live)
            through_rows -= total(both * inverse * image * solved, live)
            of_noise -= total(gain * both * inverse * image * solved, live)
            squares += total(gain * inverse * inverse, live)
        pull = tl.where(going, of_both * both * both / N, pull)
        tl.store(OF_NOISE + b, (of_noise + pull * squares) * scale / unit_var, going)
        tl.store(OF_VARIANCE + b, of_variance * of_tie * scale / unit_var, going)
        tl.debug_barrier()

        tie_move = of_both * growth - of_width + through_rows - own_tie
        square, along_last = tie_move * tie_move, tie_move * last_tie_move
        for first in range(0, N, BLOCK):
            j, inside = block_from(first, N)
            live = going & inside
            of_cavity = tl.load(OF_CAVITY + j, live, 0.0)
            following = of_cavity + product(OF_TARGET + b * R, going, BASIS, N, 1, j, R)
            move = following - tl.load(STATE + j, live, 0.0)
            square += total(move * move, live)
            along_last += total(move * tl.load(MOVE + j, live, 0.0), live)
            tl.debug_barrier()
            tl.store(MOVE + j, move, live)
            tl.store(OF_SOLVED + b * N + j, (of_cavity + tie * following) * scale, live)
        tl.debug_barrier()

        if number == 0:
            first_square = square
        else:
            step = adapted(step, along_last < -last_square * OVERSHOOT, largest_step)
        going = going & (square > tol * tol * first_square) & (number < steps)
        going = going & (square < diverged * diverged * first_square)
        own_tie += step * tie_move
        last_square, last_tie_move, with_offset, with_width = square, tie_move, zero, zero
        number += 1
        for first in range(0, N, BLOCK):
            j, inside = block_from(first, N)
            live = going & inside
            of_site = tl.load(STATE + j, live, 0.0) + step * tl.load(MOVE + j, live, 0.0)
            v, offset = tl.load(VARIANCE + j, live, 0.0), tl.load(OFFSET + j, live, 0.0)
            to_width = both * (tl.load(SKEW + j, live, 0.0) / 2 + v * offset) - tie * offset
            with_offset += total(of_site * offset, live)
            with_width += total(of_site * to_width, live)
            tl.debug_barrier()
            tl.store(STATE + j, of_site, live)
        tl.debug_barrier()

    for first in range(0, R, BLOCK):
        k, inside = block_from(first, R)
        gain, live = tl.load(GAIN + k), real & inside
        inverse, weighted = 1 / (noise * gain + tie), tl.load(OF_TARGET + b * R + k, live, 0.0)
        tl.debug_barrier()
        tl.store(OF_TARGET + b * R + k, -weighted * scale * tl.rsqrt(unit_var), live)
        tl.store(OF_ROWS + b * R + k, -2 * pull * inverse * inverse * noise * gain * scale, live)

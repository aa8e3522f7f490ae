"""What the kernels share: the tilt of the built-in slabs, the tolerance, and the constants.

Write `tensor * CONSTANT`. The other way round, Triton's interpreter takes it for a constant.
"""

import math

import triton
import triton.language as tl

from ... import problem
from ...problem import Status
from ...result import Source

NON_NEGATIVE = tl.constexpr(1)  # its place in `FAMILIES`
CONVERGED, SETTLED, UNCONVERGED = (
    tl.constexpr(int(x)) for x in (Status.CONVERGED, Status.SETTLED, Status.UNCONVERGED)
)
TIED, SET = tl.constexpr(int(Source.TIED)), tl.constexpr(int(Source.SET))
CAP, FLAT = tl.constexpr(problem.SITE_CAP), tl.constexpr(problem.FLAT_CAVITY)
FINE_SPAN, WIDE_SPAN = tl.constexpr(problem.FINE_SPAN), tl.constexpr(problem.WIDE_SPAN)
LOG_TAU = tl.constexpr(math.log(2 * math.pi))
# It stands in for infinity, so that no difference of two logarithms is NaN.
HUGE = tl.constexpr(1e30)
# `tl.dot` would round to TF32. Three such products keep the digits of float32.
PRECISION = tl.constexpr("tf32x3")
# Further into the tail than this, a continued fraction of so many terms replaces the closed forms.
FAR_TAIL, FRACTION_TERMS = tl.constexpr(2.0), tl.constexpr(24)
# The step of central differences in float32, in standard deviations of the cavity.
DIFFERENCE = tl.constexpr(0.05)


@triton.jit
def positive_part(z):
    """log P(x > 0), and the mean and variance of x given x > 0, for x ~ Normal(z, 1)."""
    near, depth = tl.maximum(z, -FAR_TAIL), tl.maximum(-z, FAR_TAIL)
    mass = 0.5 + 0.5 * tl.erf(near * 0.5**0.5)
    hazard = tl.exp(-0.5 * (near * near + LOG_TAU)) / mass
    rest = tl.zeros_like(depth)
    for k in tl.static_range(FRACTION_TERMS - 1):
        rest = (FRACTION_TERMS - k) / (depth + rest)
    tail = 1 / (depth + rest)
    log_tail = -0.5 * (depth * depth + LOG_TAU) - tl.log(depth + tail)
    far = z < -FAR_TAIL
    first = tl.where(far, tail, near + hazard)
    second = tl.where(far, tail * (rest - tail), 1 - hazard * first)
    return tl.where(far, log_tail, tl.log(mass)), first, second


@triton.jit
def log_sigmoid(x):
    return tl.maximum(tl.minimum(x, 0.0), -HUGE) - tl.log(1 + tl.exp(-tl.abs(x)))


@triton.jit
def tilt(PRIOR, by_field, size, mu, s, raised, FAMILY: tl.constexpr, PARTS: tl.constexpr):
    """The tilted mean, variance, inclusion and log normaliser of x = w / size.

    `PRIOR` points to each coordinate's logit. The other fields of `fields_of` follow at steps of
    `by_field`. The log-odds are `raised` by so much. The normaliser lacks -log(2 pi) / 2.
    """
    top, total = tl.zeros_like(mu) - HUGE, tl.zeros_like(mu)
    weights, slab_mean, slab_var = total, total, total
    for k in tl.static_range(PARTS):
        weight = tl.load(PRIOR + (3 * k + 1) * by_field) if PARTS > 1 else 1.0
        loc = tl.load(PRIOR + (3 * k + 2) * by_field) / size
        scale = tl.load(PRIOR + (3 * k + 3) * by_field) / size
        both = scale * scale + s
        mean, var = loc + scale * scale / both * (mu - loc), scale * scale / both * s
        log_part = -0.5 * (tl.log(both) + (mu - loc) * (mu - loc) / both)
        if FAMILY == NON_NEGATIVE:
            log_mass, first, second = positive_part(mean * tl.rsqrt(var))
            log_whole, _, _ = positive_part(loc / scale)
            log_part += log_mass - log_whole
            mean, var = tl.sqrt(var) * first, var * second
        # Mix this component into those before it.
        higher = tl.maximum(top, log_part)
        own = weight * tl.exp(log_part - higher)
        top, total, weights = higher, total * tl.exp(top - higher) + own, weights + weight
        share, gap = own / total, mean - slab_mean
        slab_mean += share * gap
        slab_var += share * (var - slab_var + (1 - share) * gap * gap)
    logit = tl.load(PRIOR) + raised
    on = log_sigmoid(logit) + top + tl.log(total / weights)
    off = log_sigmoid(-logit) - 0.5 * (tl.log(s) + mu * mu / s)
    odds = tl.exp(-tl.abs(on - off))
    inclusion = tl.where(on > off, 1.0, odds) / (1 + odds)
    exclusion = tl.where(on > off, odds, 1.0) / (1 + odds)
    variance = inclusion * (slab_var + exclusion * slab_mean * slab_mean)
    # `tl.maximum` drops NaN, which must reach the answer.
    inclusion = tl.where(logit == logit, inclusion, logit)
    return inclusion * slab_mean, variance, inclusion, tl.maximum(on, off) + tl.log(1 + odds)


@triton.jit
def squared_unit(PRIOR, by_field, PARTS: tl.constexpr):
    """The square of `Prior.unit`."""
    largest = tl.zeros(PRIOR.shape, tl.float32)
    for k in tl.static_range(PARTS):
        loc = tl.load(PRIOR + (3 * k + 2) * by_field)
        scale = tl.load(PRIOR + (3 * k + 3) * by_field)
        largest = tl.maximum(largest, loc * loc + scale * scale)
    return largest


@triton.jit
def tolerance(reach, energy, noise_share, tightest, loosest):
    """As `Tolerance.of`. The first two are in noise variances."""
    level = tl.rsqrt(tl.minimum(reach, energy * FINE_SPAN))
    return tl.minimum(tl.maximum(noise_share * level, tightest), loosest)


@triton.jit
def largest_of(x, axis: tl.constexpr):
    """The largest size, in which NaN counts as HUGE."""
    return tl.max(tl.where(x == x, tl.abs(x), HUGE), axis)

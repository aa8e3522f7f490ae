"""The spike-and-slab families as distributions, one table for all."""

import math
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from torch.distributions import kl_divergence

import torch_csep as csep

from ..oracles import assert_close, double

FAMILIES = {
    "gaussian": (csep.SpikeAndSlab(double(0.3), 2.0, 0.5), stats.norm(0.5, 2).pdf),
    "non-negative": (
        csep.NonNegativeSpikeAndSlab(double(0.3), 2.0, -1.0),
        stats.truncnorm(0.5, math.inf, -1, 2).pdf,
    ),
    "mixture": (
        csep.MixtureSpikeAndSlab(double(0.3), [0.5, 2.0], [3.0, 1.0], [0.0, 1.0]),
        lambda w: 0.75 * stats.norm(0, 0.5).pdf(w) + 0.25 * stats.norm(1, 2).pdf(w),
    ),
}
each_family = pytest.mark.parametrize(("dist", "slab"), FAMILIES.values(), ids=FAMILIES)


def integral(f):
    return integrate.quad(f, -30, 30, points=[0], limit=200)[0]


@each_family
def test_log_prob_is_a_mass_at_zero_and_a_density_elsewhere(dist, slab):
    assert_close(
        dist.log_prob(double([0.0, 1e-30, 1.3])),
        double([0.7, 0.3 * slab(0), 0.3 * slab(1.3)]).log(),
    )


@each_family
def test_moments_and_samples(dist, slab):
    mean = 0.3 * integral(lambda w: w * slab(w))
    variance = 0.3 * integral(lambda w: w * w * slab(w)) - mean**2
    assert_close(dist.mean, mean)
    assert_close(dist.variance, variance)
    draws = dist.sample((200_000,))
    assert draws.dtype == torch.float64 and dist.support.check(draws).all()
    assert_close(
        torch.stack([(draws != 0).double().mean(), draws.mean(), draws.var()]),
        [0.3, mean, variance],
        0.015,
    )


@each_family
def test_expand_pickle_and_shapes(dist, slab):
    wide = pickle.loads(pickle.dumps(dist.expand((2, 3))))
    assert type(wide) is type(dist) and not wide.has_rsample and dist.batch_shape == ()
    assert wide.rho.shape == wide.logits.shape == wide.mean.shape == (2, 3)
    assert wide.sample((4,)).shape == (4, 2, 3)
    assert_close(wide.to_event(1).log_prob(torch.ones(3)), 3 * math.log(0.3 * slab(1.0)))
    with pytest.raises(ValueError, match="Cannot expand"):
        wide.expand((3,))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: csep.SpikeAndSlab(), "exactly one"),
        (lambda: csep.SpikeAndSlab(0.1, logits=0.0), "exactly one"),
        (lambda: csep.SpikeAndSlab(1.1), "rho must be"),
        (lambda: csep.SpikeAndSlab(0.1, 0.0), "scale must be"),
        (lambda: csep.SpikeAndSlab([0.1] * 2, [1.0] * 3), "do not broadcast"),
        (lambda: csep.SpikeAndSlab(0.1).log_prob(torch.tensor(math.nan)), "support"),
        (lambda: csep.NonNegativeSpikeAndSlab(0.1).log_prob(torch.tensor(-1.0)), "support"),
        (lambda: csep.MixtureSpikeAndSlab(0.1, 1.0), "one scale for each"),
        (lambda: csep.MixtureSpikeAndSlab(0.1, [1.0, 2.0], [1.0] * 3), "2 components"),
    ],
)
def test_validation(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_cdf_and_entropy():
    dist, slab = FAMILIES["gaussian"]
    at = double([-1.0, -1e-12, 0.0, 2.0])
    assert_close(dist.cdf(at), 0.3 * double(stats.norm(0.5, 2).cdf(at)) + 0.7 * (at >= 0).double())
    entropy = -0.7 * math.log(0.7) - integral(lambda w: 0.3 * slab(w) * math.log(0.3 * slab(w)))
    assert_close(dist.entropy(), entropy)
    assert_close(csep.SpikeAndSlab([0.0, 1.0]).entropy(), [0.0, stats.norm.entropy()])


parameters = st.tuples(st.floats(0.01, 0.99), st.floats(0.5, 2), st.floats(-2, 2))


@given(parameters, parameters)
def test_kl_against_quadrature(q, p):
    def log_on(w, rho, scale, loc):
        return math.log(rho / scale / math.sqrt(2 * math.pi)) - ((w - loc) / scale) ** 2 / 2

    expected = (1 - q[0]) * math.log((1 - q[0]) / (1 - p[0]))
    expected += integral(lambda w: math.exp(log_on(w, *q)) * (log_on(w, *q) - log_on(w, *p)))
    assert_close(
        kl_divergence(csep.SpikeAndSlab(*double(q)).expand((2,)), csep.SpikeAndSlab(*double(p))),
        expected,
    )


def test_kl_at_extreme_gates():
    logits = torch.tensor([-100.0, 100.0, -math.inf, math.inf], requires_grad=True)
    kl = kl_divergence(csep.SpikeAndSlab(logits=logits), csep.SpikeAndSlab(0.5))
    assert_close(kl, math.log(2))
    assert torch.autograd.grad(kl.sum(), logits)[0].isfinite().all()
    assert kl_divergence(csep.SpikeAndSlab([0.5, 0.0]), csep.SpikeAndSlab(0.0)).tolist() == [
        math.inf,
        0,
    ]


def test_complex_slab_against_monte_carlo():
    q, p = csep.SpikeAndSlab(double(0.4), 2.0, 1j), csep.SpikeAndSlab(double(0.2), 1.5, 0j)
    draws = q.sample((400_000,))
    assert_close(draws.var(), q.variance, 0.01)
    assert_close(-q.log_prob(draws).mean(), q.entropy(), 0.01)
    assert_close((q.log_prob(draws) - p.log_prob(draws)).mean(), kl_divergence(q, p), 0.01)
    assert_close(q.log_prob(torch.tensor(1j)), math.log(0.4 / (4 * math.pi)))


@pytest.mark.parametrize("loc", [-100.0, -29.0, 50.0])
def test_non_negative_samples_in_the_tails(loc):
    dist = csep.NonNegativeSpikeAndSlab(double(1.0), 1.0, loc)
    assert_close(
        dist.sample((100_000,)).mean() / stats.truncnorm(-loc, math.inf, loc).mean(), 1.0, 0.01
    )

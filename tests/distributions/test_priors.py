"""Tilted moments against quadrature, and a prior of the user's own."""

import copy
import math
from dataclasses import dataclass

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import torch_csep as csep
from torch_csep import problems
from torch_csep.ep import GaussianSlab, MixtureSlab, NonNegativeSlab

from ..oracles import assert_close, double, gaussian_posterior, tilted_by_quadrature

rhos, means, locs = st.floats(0.01, 0.99), st.floats(-6, 6), st.floats(-1, 1)
variances = st.floats(-3, 1).map(lambda x: 10**x)
scales = st.floats(0.3, 3)


def check(prior, expected, mean, var, atol=1e-9):
    cavity = double([mean]), double([var])
    found = [prior.log_normalizer(*cavity), *prior.tilt(*cavity)]
    assert [x.item() for x in found] == pytest.approx(expected, rel=1e-6, abs=atol)


def log_normal(loc, scale):
    return lambda w: -(((w - loc) / scale) ** 2) / 2 - math.log(scale * math.sqrt(2 * math.pi))


def product(loc, scale, mean, var):
    return (mean * scale**2 + loc * var) / (var + scale**2), min(var**0.5, scale)


@given(rhos, locs, scales, means, variances)
def test_gaussian_slab(rho, loc, scale, mean, var):
    peak, width = product(loc, scale, mean, var)
    limits = peak - 12 * width, peak + 12 * width, peak
    expected = tilted_by_quadrature(rho, log_normal(loc, scale), mean, var, *limits)
    check(GaussianSlab(double(rho).logit(), double(loc), double(scale)), expected, mean, var)


def non_negative(rho, loc, scale, mean, var):
    peak, width = product(loc, scale, mean, var)
    high = peak + 12 * width if peak > 0 else min(12 * width, 40 * width**2 / max(-peak, 1e-9))
    whole, mass = log_normal(loc, scale), special.log_ndtr(loc / scale)
    limits = max(0.0, peak - 12 * width), high, max(peak, high * 1e-6)
    expected = tilted_by_quadrature(rho, lambda w: whole(w) - mass, mean, var, *limits)
    return NonNegativeSlab(double(rho).logit(), double(loc), double(scale)), expected


@given(rhos, locs, scales, means, variances)
def test_non_negative_slab(rho, loc, scale, mean, var):
    check(*non_negative(rho, loc, scale, mean, var), mean, var)


@pytest.mark.parametrize("rho", [0.3, 1.0])
@pytest.mark.parametrize("sigmas", [-1e3, -100, -15.1, -14.9, -5, 19, 21, 50, 1e3])
def test_non_negative_slab_in_far_tails(sigmas, rho):
    mean, var = sigmas * 0.01, 1e-4
    check(*non_negative(rho, 0.0, 1.0, mean, var), mean, var, atol=0)


@given(
    rhos, st.floats(0.05, 0.95), locs, st.one_of(means, st.sampled_from([-60.0, 40.0])), variances
)
def test_mixture_slab(rho, weight, loc, mean, var):
    narrow, wide = log_normal(loc, 0.2), log_normal(0.0, 2.0)

    def log_slab(w):
        return special.logsumexp([narrow(w), wide(w)], b=[weight, 1 - weight])

    peak, width = product(0.0, 2.0, mean, var)
    limits = peak - 14 * width, peak + 14 * width, peak
    expected = tilted_by_quadrature(rho, log_slab, mean, var, *limits)
    fields = [double(x).unbind() for x in ([3 * weight, 3 - 3 * weight], [loc, 0], [0.2, 2])]
    check(MixtureSlab(double(rho).logit(), *fields), expected, mean, var)


def test_complex_slab_against_a_grid():
    axis = torch.linspace(-6, 6, 601, dtype=torch.float64)
    w, area = axis[:, None] + 1j * axis, (axis[1] - axis[0]) ** 2
    rho, loc, scale, mean, var = 0.2, 0.3 - 0.1j, 1.3, 0.5 + 0.7j, 0.4

    def density(x, var):
        return torch.exp(-(abs(x) ** 2) / double(var)) / (math.pi * var)

    on = rho * density(w - loc, scale**2) * density(w - mean, var) * area
    z = on.sum() + (1 - rho) * density(mean, var)
    first = (on * w).sum() / z
    loc, mean = torch.tensor([loc, mean], dtype=torch.complex128)
    prior = GaussianSlab(double(rho).logit(), loc, double(scale))
    tilted = prior.tilt(mean, double(var))
    assert_close(prior.log_normalizer(mean, double(var)), z.log())
    assert_close(tilted.mean, first)
    assert_close(tilted.variance, (on * w.abs() ** 2).sum() / z - first.abs() ** 2)
    assert_close(tilted.inclusion, on.sum() / z)


def test_non_negative_slab_needs_fewer_measurements():
    F, _, w = problems.draw(42, 100, 0.3, batch=16)
    w = w.abs()
    with pytest.warns(csep.ConvergenceWarning):
        signed = csep.solve(F, w @ F.T, csep.SpikeAndSlab(0.3), max_iter=200)
        post = csep.solve(F, w @ F.T, csep.NonNegativeSpikeAndSlab(0.3), max_iter=200)
    exact = post.status == csep.Status.EXACT
    assert exact.sum() >= (signed.status == csep.Status.EXACT).sum() + 6
    assert_close(post.mean[exact], w[exact])


@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
@pytest.mark.parametrize("forbid", ["sign", "support"])
def test_a_solution_that_the_prior_forbids_is_never_exact(clean, forbid):
    F, _, w = clean
    prior = (
        csep.NonNegativeSpikeAndSlab(0.1) if forbid == "sign" else csep.SpikeAndSlab(0.1 * (w == 0))
    )
    post = csep.solve(F, -w.abs() @ F.T, prior, max_iter=100)
    assert (post.status != csep.Status.EXACT).all()


def test_a_mixture_of_equal_components_is_the_gaussian_slab(noisy):
    F, y, _ = noisy
    mixed = csep.solve(F, y, csep.MixtureSpikeAndSlab(0.1, [1.0, 1.0], [0.3, 0.7]), 0.1)
    plain = csep.solve(F, y, csep.SpikeAndSlab(0.1), 0.1)
    assert_close(mixed.mean, plain.mean)
    assert_close(mixed.free_energy, plain.free_energy)


@dataclass
class Ridge(csep.Prior):
    std: torch.Tensor

    def unit(self):
        return self.std

    def tilt(self, cavity_mean, cavity_var):
        shrink = self.std**2 / (self.std**2 + cavity_var)
        return csep.Tilted(shrink * cavity_mean, shrink * cavity_var, torch.ones_like(cavity_mean))

    def log_normalizer(self, cavity_mean, cavity_var):
        return torch.distributions.Normal(0, (self.std**2 + cavity_var).sqrt()).log_prob(
            cavity_mean
        )


def test_own_prior_is_solved_and_differentiated(noisy):
    F, y, _ = noisy
    std = torch.linspace(0.5, 2, 40, dtype=torch.float64, requires_grad=True)
    post = csep.solve(F, y[0], Ridge(std), 0.1, tol=1e-10)
    mean, _, log_evidence = gaussian_posterior(F, y[0], 0 * std, std**2, 0.01)
    assert_close(post.mean, mean)
    ours = torch.autograd.grad(post.mean.sum() + post.free_energy, std)[0]
    assert_close(ours, torch.autograd.grad(mean.sum() - log_evidence, std)[0])
    assert_close(
        csep.solve(F, y[0], Ridge(2.0), 0.1).mean, csep.solve(F, y[0], Ridge(double(2)), 0.1).mean
    )
    with pytest.raises(TypeError, match="built-in prior"):
        _ = post.marginals
    with pytest.raises(TypeError, match="prior must be"):
        csep.solve(F, y, stats.norm())


def test_a_built_in_prior_is_a_prior():
    prior, cavity = csep.SpikeAndSlab(double(0.3), 2.0), (double([0.7]), double([0.2]))
    peak, width = product(0.0, 2.0, 0.7, 0.2)
    limits = peak - 12 * width, peak + 12 * width, peak
    assert isinstance(prior, csep.Prior) and prior.unit() == 2
    check(
        prior,
        tilted_by_quadrature(0.3, log_normal(0.0, 2.0), *map(float, cavity), *limits),
        0.7,
        0.2,
    )


@pytest.mark.parametrize("learn", ["prior", "prior.std"])
def test_own_prior_is_learned_and_stored_by_the_layer(noisy, learn):
    F, y, _ = noisy
    layer = csep.EPLayer(F, prior=Ridge(2.0), noise_std=0.1, learn=learn, tol=1e-10)
    assert set(layer.state_dict()) == {"F", "prior_std", "log_noise_std"} and "M=20" in repr(layer)
    layer(y[0], return_posterior=True).free_energy.backward()
    std = double(2.0).requires_grad_()
    log_evidence = gaussian_posterior(F, y[0], 0 * F[0], std**2 + 0 * F[0], 0.01)[2]
    assert_close(layer.prior_std.grad, -torch.autograd.grad(log_evidence, std)[0])
    other = csep.EPLayer(F, prior=Ridge(9.0), noise_std=0.5, tol=1e-10)
    other.load_state_dict(layer.state_dict())
    assert_close(copy.deepcopy(other)(y), layer(y))
    with pytest.raises(ValueError, match="prior replaces"):
        csep.EPLayer(F, rho=0.3, prior=Ridge(2.0))


def test_own_prior_in_the_pyro_model(noisy):
    class Drawn(Ridge):
        def sample(self, sample_shape):
            return torch.distributions.Normal(0, self.std).sample(sample_shape)

    F, y, _ = noisy
    model = csep.SparseLinearModel(F, Ridge(2.0), 0.1).expand((3,))
    assert_close(model.log_prob(y)[1], gaussian_posterior(F, y[1], 0 * F[0], 4 + 0 * F[0], 0.01)[2])
    with pytest.raises(NotImplementedError, match="sample"):
        model.sample()
    draws = csep.SparseLinearModel(F, Drawn(2.0), 0.1).sample((20_000,))
    assert_close(draws.var(0) / (4 * F.square().sum(1) + 0.01), 1.0, 0.05)
    with pytest.raises(ValueError, match='learn="prior"'):
        csep.fit(F, y, slab=Ridge(2.0))

"""Likelihoods against quadrature, importance sampling, the Gaussian case and finite differences."""

import math
import pickle
from dataclasses import dataclass

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import torch_csep as csep
from torch_csep import problems
from torch_csep.ep import Interval
from torch_csep.likelihoods import Clipped, Likelihood, Outliers, Quantized, Sign

from .ep.test_gradients import gradcheck, outputs
from .oracles import assert_close, double

PRIOR = csep.SpikeAndSlab(0.1)
EDGES = double([-0.5, -0.15, 0.15, 0.5])
KINDS = {
    "sign": Sign(),
    "quantized": Quantized(EDGES),
    "clipped": Clipped(-0.3, 0.3),
    "outliers": Outliers(0.1, 2.0),
}
each_kind = pytest.mark.parametrize("kind", KINDS)


def wrap(F):
    return csep.Operator(lambda w: w @ F.T, lambda y: y @ F, F.shape)


@given(st.floats(-300, 300), st.sampled_from([1e-9, 1e-4, 3e-3, 0.02, 1.0, 50.0, math.inf]))
def test_an_interval_against_quadrature(start, width):
    peak = min(max(0.0, start), start + width)
    reach = 40 / max(abs(peak), 4)
    ends = max(start - peak, -reach), min(start - peak + width, reach)

    def moment(f):
        return integrate.quad(lambda t: f(t) * math.exp(-t * (t / 2 + peak)), *ends, epsabs=0)[0]

    mass = moment(lambda t: 1.0)
    first = ends[0] + moment(lambda t: t - ends[0]) / mass
    second = moment(lambda t: (t - first) ** 2) / mass
    for sign in (1, -1):
        low, high = double([2 * start, 2 * (start + width)]).mul(sign).sort().values
        log_mass, mean, var = Interval(low, high).moments(double(0.0), double(4.0))
        assert_close(log_mass, math.log(mass) - peak**2 / 2 - math.log(2 * math.pi) / 2, 1e-4)
        assert abs(mean * sign / 2 - peak - first) < 1e-4 * second**0.5 + 1e-13
        assert abs(var / 4 / second - 1) < 1e-3


def test_outliers_against_quadrature():
    x = torch.linspace(-12, 12, 20001, dtype=torch.float64)
    normal = torch.distributions.Normal
    density = 0.1 * (normal(x, 2.0).log_prob(double(1.5)) + normal(0.2, 0.5).log_prob(x)).exp()
    mass = torch.cat(
        [density * (x[1] - x[0]), 0.9 * normal(0.2, 0.5).log_prob(double([1.5])).exp()]
    )
    x, arguments = torch.cat([x, double([1.5])]), double([1.5, 0.2, 0.25])
    mean = mass @ x / mass.sum()
    assert_close(KINDS["outliers"].log_normalizer(*arguments), mass.sum().log())
    assert_close(
        torch.stack(KINDS["outliers"].tilt(*arguments)), [mean, mass @ (x - mean) ** 2 / mass.sum()]
    )


@each_kind
def test_far_tails_stay_finite_in_float32(kind):
    mean = torch.tensor([-1e6, -30.0, 0.0, 30.0, 1e6], requires_grad=True)
    y = KINDS[kind].sample(torch.tensor([[-1.0], [0.0], [1.0]])).float()
    for var in torch.tensor([1e-10, 1.0, 1e10]):
        values = *KINDS[kind].tilt(y, mean, var), KINDS[kind].log_normalizer(y, mean, var)
        assert all(x.isfinite().all() and x.dtype == torch.float32 for x in values)
        assert (values[1] >= 0).all()


@each_kind
@pytest.mark.parametrize(("m", "n"), [(7, 4), (4, 5)])
def test_small_posteriors_against_importance_sampling(kind, m, n):
    F, x, _ = problems.draw(m, n, 0.4, 0.3, seed=3)
    y, prior = KINDS[kind].sample(x), csep.SpikeAndSlab(double(0.4))
    w = prior.sample((200_000, n))
    z, cdf = w @ F.T, lambda edge: torch.special.ndtr((edge - z) / 0.3)
    plain = torch.distributions.Normal(z, 0.3).log_prob(y).exp()
    if kind == "sign":
        each = (1 + y) / 2 - y * cdf(0)
    elif kind == "quantized":
        edges = double([-math.inf, *EDGES, math.inf])
        each = cdf(edges[y + 1]) - cdf(edges[y])
    elif kind == "clipped":
        each = torch.where(y == 0.3, 1 - cdf(0.3), torch.where(y == -0.3, cdf(-0.3), plain))
    else:
        each = 0.9 * plain + 0.1 * torch.distributions.Normal(z, 4.09**0.5).log_prob(y).exp()
    weight = each.prod(-1)
    post = csep.solve(F, y, prior, 0.3, likelihood=KINDS[kind])
    assert_close(-post.free_energy, weight.mean().log(), 0.1)
    assert_close(post.mean, weight @ w / weight.sum(), 0.06)
    assert_close(post.inclusion, weight @ (w != 0).double() / weight.sum(), 0.05)


@dataclass
class Blurred(Likelihood):
    """More Gaussian noise, as a likelihood of one's own."""

    std: torch.Tensor

    def tilt(self, y, mean, var):
        share = var / (var + self.std**2)
        return mean + share * (y - mean), share * self.std**2

    def log_normalizer(self, y, mean, var):
        return torch.distributions.Normal(mean, (var + self.std**2).sqrt()).log_prob(y)


@pytest.mark.parametrize("route", ["full", "tied", "operator"])
@pytest.mark.parametrize("m", [20, 60])
def test_gaussian_noise_as_a_likelihood_gives_the_plain_answer(route, m):
    F, y, _ = problems.draw(m, 40, 0.1, 0.1, batch=2, seed=1)
    matrix, options = (wrap(F), {}) if route == "operator" else (F, {"method": route})
    plain = csep.solve(matrix, y, PRIOR, 0.1, tol=1e-9, **options)
    post = csep.solve(matrix, y, PRIOR, 0.06, likelihood=Blurred(0.08), tol=1e-9, **options)
    for a, b in zip(outputs(post), outputs(plain), strict=True):
        assert_close(a, b, 1e-5)
    assert_close(
        pickle.loads(pickle.dumps(post)).predict(F)[1] if options else post.predict(F)[1],
        plain.predict(F)[1],
        1e-5,
    )


@each_kind
def test_a_mask_removes_rows(kind):
    F, x, _ = problems.draw(30, 20, 0.1, 0.1)
    y, mask = KINDS[kind].sample(x).double(), torch.arange(30) % 4 > 0
    post = csep.solve(F, y.where(mask, torch.nan), PRIOR, 0.1, mask=mask, likelihood=KINDS[kind])
    kept = csep.solve(F[mask], y[mask], PRIOR, 0.1, likelihood=KINDS[kind])
    for a, b in zip(outputs(post), outputs(kept), strict=True):
        assert_close(a, b, 1e-3)


@pytest.mark.parametrize("method", ["full", "tied"])
@pytest.mark.parametrize(("m", "n"), [(12, 6), (8, 12)])
@each_kind
def test_gradients(kind, method, m, n):
    F, x, _ = problems.draw(m, n, 0.3, 0.3, batch=2, seed=4)
    y = KINDS[kind].sample(x)

    def function(F, rho, noise_std, a, move):
        likelihood, moved = {
            "sign": (Sign(), y),
            "quantized": (Quantized(EDGES * a), y),
            "clipped": (Clipped(-0.3 * a, 0.3 * a), (x + move).clamp(-0.3 * a, 0.3 * a)),
            "outliers": (Outliers(0.1 * a, 2 * a), y + move),
        }[kind]
        prior = csep.SpikeAndSlab(rho)
        post = csep.solve(
            F, moved, prior, noise_std, likelihood=likelihood, method=method, tol=1e-10
        )
        assert post.converged.all()
        return outputs(post)

    gradcheck(function, F, 0.3, 0.3, 1.0, 0 * x)


@pytest.mark.parametrize("kind", ["clipped", "outliers", "quantized"])
@pytest.mark.parametrize("operator", [False, True])
def test_fit_learns_the_prior_and_the_noise(kind, operator):
    F, _, w = problems.draw(192, 256, 0.1, batch=4)
    F = csep.operators.RandomHartley(192, 256) if operator else F
    x = (F(w) if operator else w @ F.T) + 0.05 * torch.randn(4, 192)
    y, trace = KINDS[kind].sample(x), []
    likelihood = Outliers() if kind == "outliers" else KINDS[kind]
    post = csep.fit(F, y, likelihood=likelihood, shared=True, callback=trace.append)
    known = csep.solve(F, y, PRIOR, 0.05, likelihood=KINDS[kind])
    assert problems.nmse_db(post.mean, w) < min(problems.nmse_db(known.mean, w) + 1, -12)
    assert abs(post.prior.rho - 0.1) < 0.03 and abs(post.noise_std - 0.05) < 0.025
    assert set(trace[0].learned) == {"rho", "scale", "noise_std"}
    if kind == "outliers":
        assert abs(post.likelihood.share - 0.1) < 0.04 and abs(post.likelihood.scale - 2) < 0.5
        assert (post.outliers[(y - x).abs() > 0.5] > 0.9).all() and post.outliers[
            y == x
        ].mean() < 0.03


def test_outliers_in_a_raw_table():
    X = torch.randn(150, 8).double() * torch.logspace(-2, 3, 8)
    F = torch.cat([torch.ones(150, 1), X], 1)
    y = 100 + 50 * X[:, 0] + 0.002 * X[:, 7] + 0.1 * torch.randn(150)
    y[::15] = -999
    post = csep.fit(F, y, likelihood=Outliers())
    assert_close(post.mean[[0, 1, 8]] / double([100, 50, 0.002]), 1.0, 0.05)
    assert torch.equal(post.outliers > 0.5, y == -999)


def test_fit_says_that_signs_have_no_scale():
    F, x, w = problems.draw(300, 60, 0.1, 0.02)
    with pytest.warns(UserWarning, match="scale of w"):
        post = csep.fit(F, x.sign(), likelihood=Sign())
    assert post.prior.scale == 1 and torch.cosine_similarity(post.mean, w, 0) > 0.98


def test_a_warm_start_and_float32():
    F, x, _ = (a.float() for a in problems.draw(40, 30, 0.1, 0.05))
    options = {"likelihood": KINDS["clipped"], "noise_std": 0.05}
    cold = csep.solve(F, x.clamp(-0.3, 0.3), PRIOR, **options)
    warm = csep.solve(F, x.clamp(-0.3, 0.3), PRIOR, init=cold, **options)
    assert cold.mean.dtype == torch.float32 and warm.iterations < cold.iterations
    assert_close(warm.mean, cold.mean, 1e-3)
    assert_close(cold.marginals.mean, cold.mean, 1e-5)


def test_the_layer_learns_a_likelihood_and_the_model_samples_it():
    F = problems.matrix(40, 30)
    model = csep.SparseLinearModel(F, PRIOR, 0.05, likelihood=Outliers(0.1, 2.0))
    y = model.sample((16,))
    layer = csep.EPLayer(
        F, noise_std=0.05, likelihood=Outliers(0.01, 2.0), learn="likelihood.share", tol=1e-3
    )
    optimizer = torch.optim.Adam(layer.parameters(), 0.4, (0.5, 0.9))
    for _ in range(10):
        optimizer.zero_grad()
        layer(y, return_posterior=True).free_energy.mean().backward()
        optimizer.step()
    assert abs(layer.likelihood.share - 0.1) < 0.04 and "likelihood_scale" in layer.state_dict()
    assert_close(pickle.loads(pickle.dumps(layer))(y), layer(y))
    signs = csep.SparseLinearModel(F[:2], csep.SpikeAndSlab(0.8), 0.5, likelihood=Sign())
    every = double([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    assert_close(signs.log_prob(every).exp().sum(), 1.0, 0.01)


def test_errors_name_their_cause(noisy):
    F, y, _ = noisy
    signs = y.sign()
    signs[1, 7] = 0
    for message, likelihood, data, options in [
        (r"y\[1, 7\] is 0", Sign(), signs, {}),
        (r"whole number.*y\[0, 0\]", Quantized(EDGES), 5 + 0 * y, {}),
        ("between low and high", Clipped(-0.01, 0.01), y, {}),
        ("share and scale", Outliers(), y, {}),
        ("complex", Sign(), y.sign() + 0j, {}),
        ("gibbs.*likelihood=", Sign(), y.sign(), {"method": "gibbs"}),
        ("restarts.*likelihood=", Sign(), y.sign(), {"restarts": 2}),
    ]:
        with pytest.raises(ValueError, match=message):
            csep.solve(F, data, PRIOR, 0.1, likelihood=likelihood, **options)
    for build in (lambda: Quantized([1, 0]), lambda: Clipped(1, 0), lambda: Outliers(2.0)):
        with pytest.raises(ValueError, match="must be"):
            build()
    with pytest.raises(TypeError, match="an instance"):
        csep.solve(F, y, PRIOR, likelihood=Sign)

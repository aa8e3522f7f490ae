"""The compiled kernels against the torch code, under each instruction set."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_csep as csep
from torch_csep import Status, problems
from torch_csep.ep.gaussian.whitening import Recipe
from torch_csep.ep.linalg import native
from torch_csep.ep.prepared import Prepared
from torch_csep.ep.verdict import kurtosis_of
from torch_csep.likelihoods import Clipped, Sign

from ..oracles import assert_close

BUILT = native.LEVELS[1 : native._BEST + 1]
pytestmark = [
    pytest.mark.skipif(not BUILT, reason="installed without a compiler"),
    pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::torch_csep.ScaleWarning"),
]
each_level = pytest.mark.parametrize("level", BUILT)
PRIOR = csep.SpikeAndSlab(0.1)


def using(level):
    return mock.patch.dict(os.environ, TORCH_CSEP_KERNELS=level)


@contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def both(level, call):
    results = []
    for name in (level, "off"):
        with using(name):
            results.append(call())
    return results


def is_compiled(post):
    return any("compiled" in stage for stage in post.route)


def large(batch, noise_std=0.05):
    return problems.draw(96, 192, 0.1, noise_std, batch=batch)


def test_the_environment_lowers_the_level():
    for level in ("off", *BUILT):
        with using(level):
            assert csep.kernels() == level
            assert is_compiled(csep.solve(*large(1)[:2], PRIOR, 0.05)) == (level != "off")
    with using("avx512"):
        assert csep.kernels() == BUILT[-1]
    with using("sse"), pytest.raises(ValueError, match="TORCH_CSEP_KERNELS must be one of"):
        csep.kernels()


@st.composite
def drawn_problems(draw):
    torch.manual_seed(draw(st.integers(0, 999)))
    m, n = (draw(st.sampled_from([1, 2, 7, 16, 17, 33, 70])) for _ in "mn")
    batch = draw(st.sampled_from([0, 1, 2, 7, 55]))
    F = torch.randn(*draw(st.sampled_from([(), (batch,)])), m, n, dtype=torch.float64) / m**0.5
    F = F * draw(st.sampled_from([1, torch.linspace(0.3, 3, n)]))
    shape = draw(st.sampled_from([(), (n,), (batch, 1), (batch, n)]))
    rho, scale = 0.1 + 0.5 * torch.rand(shape), 0.5 + torch.rand(shape)
    prior = draw(
        st.sampled_from(
            [
                csep.SpikeAndSlab(rho, scale, 0.2),
                csep.NonNegativeSpikeAndSlab(rho, scale, -0.3),
                csep.MixtureSpikeAndSlab(rho, scale[..., None] * torch.tensor([0.3, 1.5]), [2, 1]),
            ]
        )
    )
    w = torch.rand(batch, n, dtype=F.dtype) * (torch.rand(batch, n) < 0.2)
    noise = 0.1 + 0.1 * torch.rand(draw(st.sampled_from([(), (m,), (batch, 1)])))
    y = (F @ w[..., None])[..., 0] + noise * torch.randn(batch, m)
    mask = draw(st.sampled_from([None, torch.arange(m) != 1]))
    return F.mT.contiguous().mT, y.repeat_interleave(2, -1)[:, ::2], prior, noise, mask


@each_level
@given(drawn_problems(), st.sampled_from([torch.float32, torch.float64]))
def test_a_few_sweeps_are_those_of_torch(level, problem, dtype):
    """Three sweeps leave no room for a stopping rule, and show any difference in a sweep."""
    F, y, prior, noise, mask = problem
    options = {"mask": mask, "method": "tied", "tol": 1e-9, "max_iter": 3}
    ours, theirs = both(
        level, lambda: csep.solve(F.to(dtype), y.to(dtype), prior, noise, **options)
    )
    assert is_compiled(ours) == bool(len(y))
    same = ours.iterations == theirs.iterations  # an exact fixed point stops the kernels sooner
    same &= ours.residual.maximum(theirs.residual) < 3  # wild sweeps meet the limits differently
    assert_close(ours.marginals.mean[same], theirs.marginals.mean[same], 5e-3)
    assert_close(ours.free_energy[same], theirs.free_energy[same], 0.02)


@each_level
@given(drawn_problems())
def test_the_fixed_point_is_that_of_torch(level, problem):
    F, y, prior, noise, mask = problem
    options = {"mask": mask, "method": "tied", "tol": 1e-10, "damping": 0.5}
    ours, theirs = both(level, lambda: csep.solve(F, y, prior, noise, **options))
    done = ours.converged & theirs.converged
    assert done.sum() >= 0.9 * theirs.converged.sum() - 1
    for name in ("mean", "variance", "inclusion", "free_energy"):
        assert_close(getattr(ours, name)[done], getattr(theirs, name)[done], 1e-6)


@each_level
@pytest.mark.parametrize("likelihood", [Sign(), Clipped(-0.3, 0.4)])
@pytest.mark.parametrize(("m", "n"), [(30, 45), (70, 21)])
def test_censored_measurements(level, likelihood, m, n):
    F, x, _ = problems.draw(m, n, 0.1, 0.05, batch=6)
    y, noise_std, traces = likelihood.sample(x), torch.linspace(0.05, 0.1, m), []
    options = {"likelihood": likelihood, "mask": torch.rand(6, m) > 0.1, "method": "tied"}

    def solve():
        traces.append(trace := [])
        return csep.solve(F, y, PRIOR, noise_std, tol=1e-9, callback=trace.append, **options)

    ours, theirs = both(level, solve)
    done = ours.converged & theirs.converged
    assert is_compiled(ours) and done.sum() >= 4
    assert_close(ours.mean[done], theirs.mean[done], 1e-6)
    for a, b in zip(traces[0][:5], traces[1][:5], strict=True):
        assert (a.free_energy, a.residual) == pytest.approx((b.free_energy, b.residual), rel=1e-6)


@each_level
@pytest.mark.parametrize("loc", [-40.0, -6.0, -1.0, 0.0, 3.0, 40.0])
def test_the_tails_of_the_non_negative_slab(level, loc):
    y, prior = torch.linspace(-30, 30, 101).double(), csep.NonNegativeSpikeAndSlab(0.3, 2.0, loc)
    options = {"method": "tied", "tol": 1e-12}
    ours, theirs = both(level, lambda: csep.solve(torch.eye(101), y, prior, 4.0, **options))
    assert is_compiled(ours)
    torch.testing.assert_close(ours.mean, theirs.mean, rtol=1e-8, atol=1e-12)
    torch.testing.assert_close(ours.free_energy, theirs.free_energy, rtol=1e-10, atol=0)


@each_level
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["iid", "correlated", "binary", "tall"])
@pytest.mark.parametrize(
    "prior", [PRIOR, csep.NonNegativeSpikeAndSlab(0.1), csep.MixtureSpikeAndSlab(0.1, [0.3, 1.5])]
)
def test_the_certificate(level, dtype, kind, prior):
    F = problems.matrix(
        *((90, 50) if kind == "tall" else (50, 90)),
        kind.replace("binary", "iid").replace("tall", "iid"),
    )
    F, w = (
        (F > 0).double() if kind == "binary" else F,
        problems.signal(F.shape[1], 0.1, batch=9).abs(),
    )
    w[0, (w[0] == 0).nonzero()[0]] = 2e-4
    ours, theirs = both(level, lambda: csep.solve(F.to(dtype), (w @ F.T).to(dtype), prior))
    assert "certificate, compiled" in ours.route and (ours.status == Status.EXACT).all()
    assert torch.equal(ours.inclusion, (w != 0).to(dtype)) and not ours.variance.any()
    assert_close(ours.mean, w, 1e-5 if dtype == torch.float32 else 1e-11)
    assert_close(ours.free_energy, theirs.free_energy, 1e-4 if dtype == torch.float32 else 1e-9)


@each_level
def test_a_twin_of_a_chosen_column_spoils_the_proof(level):
    F, _, w = problems.draw(50, 90, 0.1)
    F[:, (w == 0).nonzero()[0, 0]] = 3 * F[:, w.nonzero()[0, 0]]
    with using(level):
        assert csep.solve(F, F @ w, PRIOR).status != Status.EXACT


@each_level
def test_the_same_holds_late_in_a_batch_that_looks_its_products_up(level):
    F, _, w = problems.draw(50, 90, 0.1, batch=60)
    F[:, 0] = F[:, 1] - 2 * F[:, 2]
    w[:, :3] = 0
    w[-1, 1:3] = torch.tensor([1.0, 0.7])
    with using(level), threads(1):
        post = csep.solve(F, w @ F.T, PRIOR)
    assert (post.status[:-1] == Status.EXACT).all() and post.status[-1] != Status.EXACT
    assert_close(post.mean[:-1], w[:-1], 1e-11)


@pytest.mark.parametrize("rounding", [x for x in BUILT if x.startswith("avx")])
@given(
    st.sampled_from([(65, 129), (97, 97), (201, 75), (129, 1031)]),
    st.sampled_from(["iid", "sparse", "identity"]),
    st.sampled_from([1e-3, 0.02, 0.3]),
    st.sampled_from([1e-6, 1.0, 1e6]),
)
def test_rounded_products_stay_far_inside_the_error_bars(rounding, size, kind, noise, unit):
    """The baseline does not round. An identity has the largest entries that a basis can have."""
    (m, n), _ = size, torch.manual_seed(0)
    F = torch.eye(m, n) if kind == "identity" and m >= n else problems.matrix(m, n).float()
    if kind == "sparse":
        F = 2 * F * (torch.rand(m, n) < 0.25)
    w = problems.signal(n, 6 / n, batch=13).float()
    y = unit * (w @ F.T + noise * torch.randn(13, m))
    posts = []
    for level in (rounding, "baseline"):
        with using(level):
            posts.append(csep.solve(F, y, csep.SpikeAndSlab(6 / n, unit), unit * noise))
    rounded, exact = posts
    apart = (rounded.mean - exact.mean).square().sum(-1) / exact.variance.sum(-1)
    assert rounded.status.equal(exact.status) and apart.median() < 1e-3 and apart.max() < 0.05
    assert (rounded.free_energy - exact.free_energy).abs().median() < 0.05


@each_level
@pytest.mark.parametrize(("m", "n", "rho"), [(96, 192, 0.1), (128, 1500, 0.004)])
def test_the_default_call(level, m, n, rho):
    """On the wide matrix, the forward product skips the small means."""
    F, y, w = (x.float() for x in problems.draw(m, n, rho, 0.02, batch=30))
    prior = csep.SpikeAndSlab(rho)
    ours, theirs = both(level, lambda: csep.solve(F, y, prior, 0.02, method="tied"))
    assert ours.converged.all()
    assert problems.nmse_db(ours.mean, theirs.mean) < problems.nmse_db(theirs.mean, w) - 12
    assert_close(ours.free_energy, theirs.free_energy, 0.3)


@pytest.mark.parametrize("noise_std", [0.0, 0.05])
def test_threads_neighbours_and_callbacks_change_nothing(noise_std):
    F, y, _ = large(200, noise_std)
    with threads(1):
        first = csep.solve(F, y, PRIOR, noise_std)
    trace = []
    with threads(3):
        assert torch.equal(csep.solve(F, y, PRIOR, noise_std).mean, first.mean)
        assert torch.equal(
            csep.solve(F, y, PRIOR, noise_std, callback=trace.append).mean, first.mean
        )
    few = csep.solve(F, y[7].repeat(3, 1), PRIOR, noise_std, callback=(trace := []).append)
    assert torch.equal(few.mean[0], first.mean[7]) and len(trace) == few.iterations[0]
    if noise_std:
        assert trace[-1].free_energy == pytest.approx(few.free_energy[0].item())


@each_level
def test_a_signals_place_in_the_batch_changes_no_rounded_product(level):
    F, y, _ = (x.float() for x in problems.draw(128, 256, 0.1, 0.05, batch=96))
    with using(level):
        forth, back = (csep.solve(F, x, PRIOR, 0.05).mean for x in (y, y.flip(0)))
    assert torch.equal(forth, back.flip(0))


def test_python_threads_share_a_layer():
    F, y, _ = large(16)
    layer = csep.EPLayer(F, noise_std=0.05)
    with ThreadPoolExecutor(4) as pool:
        assert torch.equal(torch.stack(list(pool.map(layer, y))), layer(y))


def _decode(layer, y, expected):
    with mock.patch("torch.get_num_threads", lambda: 2):
        assert torch.equal(layer(y), expected)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_fork_after_a_call():
    F, y, _ = large(64)
    layer = csep.EPLayer(F, noise_std=0.05)
    with threads(2):
        expected = layer(y)
    with threads(1):  # torch's own threads do not survive a fork
        child = multiprocessing.get_context("fork").Process(
            target=_decode, args=(layer, y, expected)
        )
        child.start()
        child.join(60)
    assert child.exitcode == 0


def test_ctrl_c_stops_a_call_that_would_take_hours():
    F, y, _ = large(2000)
    timer = threading.Timer(0.5, signal.raise_signal, [signal.SIGINT])
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    timer.start()
    with threads(2), pytest.raises(KeyboardInterrupt):
        csep.solve(F, y, PRIOR, 0.05, method="tied", tol=1e-9, damping=1 - 1e-7, max_iter=10**9)
    timer.join()


def test_a_layer_repeats_its_calls_only_while_nothing_has_changed():
    F, y, _ = (x.float() for x in large(3))
    layer = csep.EPLayer(F, noise_std=0.05)

    def check(x):
        expected = layer(x, return_posterior=True).mean
        assert all(torch.equal(layer(x), expected) for _ in range(2))

    for x in (y, y[0], y[None], y.double(), y.T.contiguous().T, y[:0]):
        check(x)
    layer.F.data[0] *= 1.1
    check(y)
    layer.rho_logit.numpy()[...] = -1.0
    check(y)
    with pytest.warns(csep.ScaleWarning):
        layer(1e3 * y)
    with pytest.raises(ValueError, match="y must be finite"):
        layer(y * torch.nan)
    with pytest.raises(ValueError, match="y must be"):
        layer(y[:, 1:])


@each_level
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("m", "n"), [(1, 1), (2, 5), (17, 40), (40, 40), (64, 300)])
def test_the_factorisation(level, dtype, m, n):
    F = torch.stack([problems.matrix(m, n, kind) for kind in ("iid", "dct", "correlated")] * 2)
    F[3, 1:2] = 0
    F[5, :, 3:4] = 0
    recipe = Recipe(0.0, True, True, single=dtype == torch.float32)
    ours, theirs = both(level, lambda: Prepared(1e-12 * F, recipe).whitening)
    tol, rows = 1e-4 if recipe.single else 1e-8, ours.basis * ours.profile.sqrt()[:, None]
    assert_close(rows @ rows.mT, torch.diag_embed((ours.gain > 0).double()), tol)
    assert_close(1e12 * ours.basis, ours.transform @ F, 1e-6 if recipe.single else 1e-9)
    assert_close(ours.profile / theirs.profile, torch.ones_like(theirs.profile), 10 * tol)
    assert_close(ours.log_jacobian, theirs.log_jacobian, 10 * tol)
    if m < n:
        assert_close(ours.kurtosis, kurtosis_of(theirs), 1e-2)


def test_a_wrong_argument_is_an_error():
    given = {"matrices": 1, "m": 2, "n": 2, "transposed": 0, "profile": 1, "to": torch.zeros(1, 32)}
    for source, message in ((torch.zeros(1, 3), "wrong shape"), (torch.zeros(1, 4), "wrong dtype")):
        with pytest.raises(RuntimeError, match=message):
            native.call("pack", True, 0, given | {"from": source})

"""Inputs that are awkward, wrong or extreme."""

import math
import warnings

import numpy as np
import pytest
import torch

import torch_csep as csep
from torch_csep import Status, problems

from ..oracles import assert_close, double

PRIOR = csep.SpikeAndSlab(0.1)
each_method = pytest.mark.parametrize("method", ["auto", "full", "tied"])
each_noise = pytest.mark.parametrize("noise_std", [0.0, 0.1])
may_not_converge = pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")


def assert_sane(post):
    for x in (post.mean, post.variance, post.inclusion, post.free_energy):
        assert x.isfinite().all()
    assert (post.variance >= 0).all()


@pytest.mark.parametrize("learn", [False, True])
@pytest.mark.parametrize(
    ("F_batch", "y_batch", "batch"),
    [
        ((), (), ()),
        ((), (1,), (1,)),
        ((), (2, 3), (2, 3)),
        ((), (0,), (0,)),
        ((2,), (), (2,)),
        ((2, 1), (3,), (2, 3)),
        ((0,), (), (0,)),
    ],
)
def test_shapes_broadcast(noisy, F_batch, y_batch, batch, learn):
    F, y = noisy.F.repeat(*F_batch, 1, 1), noisy.y[0].repeat(*y_batch, 1)
    call = csep.fit if learn else lambda F, y: csep.solve(F, y, PRIOR, 0.1)
    post = call(F, y)
    for x in (post.mean, post.variance, post.inclusion, post.sample(), post.marginals.mean):
        assert x.shape == (*batch, 40)
    for x in (post.free_energy, post.status, post.converged, post.iterations, post.residual):
        assert x.shape == batch
    assert_close(post.mean, call(noisy.F, noisy.y[0]).mean, 1e-3)


def test_prior_and_noise_bring_batch_dimensions(noisy):
    F, y, _ = noisy
    post = csep.solve(
        F, y[0], csep.SpikeAndSlab(double([[0.1], [0.2]])), double([[[0.1]], [[0.3]]])
    )
    assert_close(post.mean[1, 0], csep.solve(F, y[0], PRIOR, 0.3).mean, 1e-5)


@pytest.mark.parametrize(
    ("F", "y"),
    [((20, 40), (20, 1)), ((40, 20), (20,)), ((20, 40), (20, 3)), ((2, 20, 40), (3, 20))],
)
def test_mismatched_shapes_are_named(F, y):
    with pytest.raises(ValueError, match="transpose") as error:
        csep.solve(torch.ones(F), torch.ones(y), PRIOR)
    assert str(F) in str(error.value) and str(y) in str(error.value)


def test_a_value_per_signal_needs_its_last_dimension(noisy):
    with pytest.raises(ValueError, match=r"noise_std is \(3,\).*None"):
        csep.solve(noisy.F, noisy.y, PRIOR, torch.ones(3))
    with pytest.raises(ValueError, match=r"prior is \(3,\).*None"):
        csep.solve(noisy.F, noisy.y, csep.SpikeAndSlab(torch.ones(3)))


@pytest.mark.parametrize(
    ("convert_F", "convert_y", "dtype"),
    [
        (np.asarray, np.asarray, torch.float64),
        (lambda F: F.numpy().astype(">f8")[::-1].copy()[::-1], np.asarray, torch.float64),
        (torch.Tensor.tolist, torch.Tensor.tolist, torch.float64),
        (torch.Tensor.long, torch.Tensor.float, torch.float32),
        (torch.Tensor.bool, torch.Tensor.long, torch.float64),
        (torch.Tensor.float, torch.Tensor.double, torch.float64),
        (torch.Tensor.half, torch.Tensor.bfloat16, torch.float32),
        (torch.Tensor.to_sparse, list, torch.float64),
    ],
)
def test_types_are_converted_and_promoted(convert_F, convert_y, dtype):
    F = (torch.rand(20, 40) < 0.5).double()
    w = problems.signal(40, 0.1, batch=2).sign()
    y = w @ F.T
    copies = F.clone(), y.clone()
    post = csep.solve(convert_F(F), convert_y(y), PRIOR)
    assert post.mean.dtype == post.free_energy.dtype == post.noise_std.dtype == dtype
    assert_close(post.mean, w, 1e-5)
    assert torch.equal(F, copies[0]) and torch.equal(y, copies[1])


def test_unconvertible_input_is_named(noisy):
    with pytest.raises(TypeError, match="F must be"):
        csep.solve([[1.0, 2.0], [3.0]], noisy.y, PRIOR)
    with pytest.raises(ValueError, match="y has masked"):
        csep.solve(noisy.F, np.ma.masked_less(noisy.y.numpy(), 0), PRIOR)


def test_complex_y_is_solved_as_complex(clean):
    F, y, w = clean
    assert_close(csep.solve(F, 1j * y, PRIOR).mean, 1j * w)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("F", math.nan),
        ("F", math.inf),
        ("y", math.nan),
        ("y", -math.inf),
        ("rho", 1.5),
        ("rho", -0.1),
        ("rho", math.nan),
        ("scale", -1.0),
        ("noise_std", -0.1),
    ],
)
def test_bad_values_name_the_argument_and_the_signal(noisy, name, value):
    x = {"F": noisy.F.repeat(3, 1, 1), "y": noisy.y}
    x |= {key: torch.full((3, 1), 0.1) for key in ("rho", "scale", "noise_std")}
    x[name][2] = value
    with pytest.raises(ValueError, match=rf"{name} must be .* {name}\[2, 0"):
        csep.solve(
            x["F"],
            x["y"],
            csep.SpikeAndSlab(x["rho"], x["scale"], validate_args=False),
            x["noise_std"],
        )


@pytest.mark.parametrize(
    "option", [{"method": "fast"}, {"tol": 0}, {"max_iter": 0}, {"max_iter": 2.5}, {"damping": 1}]
)
def test_bad_options_are_named(noisy, option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must be"):
        csep.solve(noisy.F, noisy.y, PRIOR, **option)


@each_method
def test_rho_of_zero_gives_zeros(noisy, method):
    F, y, _ = noisy
    with pytest.warns(csep.ConvergenceWarning, match="misses y"):
        post = csep.solve(F, y, csep.SpikeAndSlab(0.0), 0.1, method=method)
    assert not post.mean.any() and not post.inclusion.any()
    assert_close(post.free_energy, -torch.distributions.Normal(0, double(0.1)).log_prob(y).sum(-1))


@each_method
@pytest.mark.parametrize(
    "gate", [{"logits": 100.0}, {"logits": -100.0}, {"rho": 0.0}, {"rho": 1.0}]
)
@may_not_converge
def test_extreme_gates_keep_values_and_gradients_finite(noisy, gate, method):
    gate = {name: torch.tensor(x, requires_grad=True) for name, x in gate.items()}
    F, y = noisy.F.float().requires_grad_(), noisy.y.float().requires_grad_()
    post = csep.solve(F, y, csep.SpikeAndSlab(**gate), 0.1, method=method)
    assert_sane(post)
    loss = (post.mean + post.variance + post.inclusion).sum() + post.free_energy.sum()
    assert all(g.isfinite().all() for g in torch.autograd.grad(loss, [F, y, *gate.values()]))


@each_noise
@pytest.mark.parametrize("offset", [0.0, 2.0])
def test_rho_of_one_on_a_column_is_an_intercept(clean, noise_std, offset):
    F, y, _ = clean
    prior = csep.SpikeAndSlab(double([0.1] * 40 + [1.0]))
    post = csep.solve(torch.cat([F, torch.ones(20, 1)], 1), y + offset, prior, noise_std)
    assert (post.inclusion[:, 40] == 1).all()
    assert_close(post.mean[:, 40], offset, 0.05)
    assert (post.status == (Status.CONVERGED if noise_std else Status.EXACT)).all()


@each_method
@each_noise
def test_y_of_zero(clean, noise_std, method):
    post = csep.solve(clean.F, torch.zeros(20), PRIOR, noise_std, method=method)
    assert_sane(post)
    assert not post.mean.any()


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("level", [0.0, 0.1])
def test_nothing_but_noise_with_everything_learned(noisy, level, shared):
    post = csep.fit(noisy.F, level * torch.randn(8, 20, dtype=torch.float64), shared=shared)
    assert_sane(post)
    assert post.mean.abs().amax(-1).median() <= 0.01 * level
    assert post.prior.rho.isfinite().all() and post.prior.scale.isfinite().all()
    assert_close(post.noise_std.mean(), level, 0.02)


@each_method
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("c", [1e-8, 1e8])
def test_units_change_nothing(noisy, c, dtype, method):
    F, y = noisy.F.to(dtype), noisy.y.to(dtype)
    base = csep.solve(F, y, PRIOR, 0.1, method=method).inclusion
    tol = 1e-5 if dtype == torch.float64 and method != "tied" else 1e-3
    assert_close(csep.solve(c * F, c * y, PRIOR, c * 0.1, method=method).inclusion, base, tol)
    assert_close(
        csep.solve(F, c * y, csep.SpikeAndSlab(0.1, c), c * 0.1, method=method).inclusion, base, tol
    )


@may_not_converge
def test_y_far_beyond_the_prior_warns(noisy):
    with pytest.warns(csep.ScaleWarning, match="fit") as record:
        csep.solve(noisy.F, 1e4 * noisy.y, PRIOR, 0.1)
    assert record[0].filename == __file__


@each_method
@each_noise
@may_not_converge
@pytest.mark.filterwarnings("ignore::torch_csep.ScaleWarning")
def test_bad_neighbours_change_nothing(clean, noise_std, method):
    F, y, _ = clean
    alone = csep.solve(F, y, PRIOR, noise_std, method=method)
    bad = torch.stack([torch.randn(20).double(), 1e6 * y[0], 1e100 * y[0]])
    post = csep.solve(F, torch.cat([y, bad]), PRIOR, noise_std, method=method)
    assert_close(post.mean[:3], alone.mean, 1e-5)
    assert torch.equal(post.status[:3], alone.status)


@each_method
@each_noise
def test_a_zero_column_keeps_its_prior(clean, noise_std, method):
    F, y, _ = clean
    base = csep.solve(F, y, PRIOR, noise_std, method=method, tol=1e-8)
    post = csep.solve(torch.cat([F, 0 * F[:, :1]], 1), y, PRIOR, noise_std, method=method, tol=1e-8)
    assert_close(post.inclusion[:, :40], base.inclusion)
    assert_close(post.free_energy, base.free_energy)
    assert torch.equal(post.status, base.status)
    for x, expected in [(post.mean, 0.0), (post.variance, 0.1), (post.inclusion, 0.1)]:
        assert_close(x[:, 40], expected)


@each_method
def test_a_matrix_of_zeros_gives_the_prior(method):
    post = csep.solve(torch.zeros(3, 5), torch.ones(3), PRIOR, 1.0, method=method)
    assert_close(post.variance, 0.1)
    assert_close(post.free_energy, 1.5 + 1.5 * math.log(2 * math.pi))


@each_method
@each_noise
@may_not_converge
@pytest.mark.parametrize("seed", range(4))
def test_twin_columns_get_equal_answers(seed, noise_std, method):
    F, y, w = problems.draw(20, 40, 0.1, noise_std, seed=seed)
    twin = int(w.abs().argmax())
    post = csep.solve(torch.cat([F, F[:, twin, None]], 1), y, PRIOR, noise_std, method=method)
    assert post.status != Status.EXACT
    assert_sane(post)
    assert_close(post.mean[40], post.mean[twin], 1e-3)
    assert_close(post.inclusion[40], post.inclusion[twin], 1e-3)


def test_twins_outside_the_support_do_not_matter(clean):
    F, y, w = clean
    post = csep.solve(torch.cat([F, F[:, int(w[0].abs().argmin()), None]], 1), y[0], PRIOR)
    assert post.status == Status.EXACT


@each_method
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_repeated_and_zero_rows(clean, dtype, method):
    F, _, w = clean
    F = torch.cat([F, F[:3], 0 * F[:1], F[3:4] + F[4:5]]).to(dtype)
    y = w.to(dtype) @ F.T
    post = csep.solve(F, y, PRIOR, method=method)
    assert (post.status == Status.EXACT).all()
    assert_close(post.mean, w, 1e-5)
    y[1, 20] += 0.01
    with pytest.raises(ValueError, match=r"y\[1\].*noise_std"):
        csep.solve(F, y, PRIOR, method=method)


@each_method
@each_noise
def test_matrices_of_different_rank_share_a_batch(clean, noise_std, method):
    F, _, w = clean
    F = torch.stack([F, torch.cat([F[:18], F[:2]])])
    y = F @ w[0]
    post = csep.solve(F, y, PRIOR, noise_std, method=method, tol=1e-8)
    for b in range(2):
        alone = csep.solve(F[b], y[b], PRIOR, noise_std, method=method, tol=1e-8)
        assert_close(post.mean[b], alone.mean)
        assert_close(post.free_energy[b], alone.free_energy)


@each_method
@each_noise
@pytest.mark.parametrize(("m", "n"), [(20, 20), (60, 20), (1, 1), (5, 1), (1, 40)])
def test_any_size(m, n, noise_std, method):
    F, y, w = problems.draw(m, n, max(0.1, 1 / n), noise_std, batch=2)
    post = csep.solve(F, y, PRIOR, noise_std, method=method)
    assert_sane(post)
    assert (post.mean @ F.T - y).abs().max() < 1e-3 + 4 * noise_std
    if m >= n and not noise_std:
        assert (post.status == Status.EXACT).all()
        assert_close(post.mean, w)


def hard_matrix(kind):
    F = problems.matrix(50, 100)
    if kind == "binary":
        return (F > 0).double()
    if kind == "columns":
        return F * torch.logspace(-3, 3, 100)
    if kind == "rows":
        return F * torch.logspace(-3, 3, 50)[:, None]
    left, _, right = torch.linalg.svd(F, full_matrices=False)
    return (left * torch.logspace(0, -6, 50)) @ right


@pytest.mark.parametrize("method", ["auto", "full"])
@pytest.mark.parametrize("kind", ["conditioned", "binary", "columns", "rows"])
def test_hard_matrices_are_recovered(kind, method):
    F, w = hard_matrix(kind), problems.signal(100, 0.15, batch=12)
    post = csep.solve(F, w @ F.T, csep.SpikeAndSlab(0.15), method=method)
    assert (post.status == Status.EXACT).all()
    assert_close(post.mean, w)


@each_method
@pytest.mark.parametrize("kind", ["iid", "correlated"])
def test_noiseless_float32_is_recovered(kind, method):
    F, _, w = problems.draw(64, 128, 0.2, kind=kind, batch=16)
    F, w = F.float(), w.float()
    post = csep.solve(F, w @ F.T, csep.SpikeAndSlab(0.2), method=method)
    assert (post.status == Status.EXACT).all()
    assert_close(post.mean, w, 1e-5)
    assert torch.equal(post.inclusion > 0.5, w != 0)


@each_method
@pytest.mark.parametrize("noise_std", [1e-3, 1e-5, 1e-7, 1e-12])
def test_faint_noise(noise_std, method):
    F, y, w = problems.draw(64, 128, 0.1, noise_std, batch=4)
    post = csep.solve(F, y, PRIOR, noise_std, method=method)
    assert post.converged.all()
    assert_close(post.mean, w, max(10 * noise_std, 1e-4))


@each_method
@pytest.mark.parametrize("case", ["max_iter", "damping", "measurements"])
def test_failures_are_finite_flagged_and_warned_once(case, method):
    F, y, _ = problems.draw(20, 40, 0.4 if case == "measurements" else 0.1, batch=16)
    options = {"max_iter": {"max_iter": 2}, "damping": {"damping": 0.999, "max_iter": 200}}.get(
        case, {}
    )
    with warnings.catch_warnings(record=True) as record:
        warnings.simplefilter("always")
        post = csep.solve(
            F, y, PRIOR, 0.0 if case == "measurements" else 0.1, method=method, **options
        )
    assert [x.category for x in record] == [csep.ConvergenceWarning]
    assert_sane(post)
    failed = post.status == Status.UNCONVERGED
    assert failed.sum() >= (8 if case == "measurements" else 16)
    assert post.iterations.max() <= options.get("max_iter", 2000)
    assert problems.nmse_db(post.mean[failed] @ F.T, y[failed]) < -10


@each_noise
@pytest.mark.parametrize("method", ["auto", "full"])
@pytest.mark.parametrize("fault", ["info", "nan"])
@pytest.mark.usefixtures("without_kernels")
def test_a_failed_factorisation_is_never_converged(clean, monkeypatch, fault, noise_std, method):
    real = torch.linalg.cholesky_ex

    def broken(matrix):
        factor, info = real(matrix)
        return (factor, info + 1) if fault == "info" else (factor * math.nan, 0 * info)

    monkeypatch.setattr(torch.linalg, "cholesky_ex", broken)
    with pytest.warns(csep.ConvergenceWarning):
        post = csep.solve(clean.F, clean.y, PRIOR, noise_std, method=method)
    assert (post.status == Status.UNCONVERGED).all() and post.mean.isfinite().all()


def test_an_impossible_size_is_refused_before_allocating():
    F = torch.ones(1).expand(10**6, 2 * 10**6)
    with pytest.raises(MemoryError, match=r'GB.*method="tied"'):
        csep.solve(F, F[:, 0], PRIOR)


@each_method
@each_noise
def test_no_tensor_follows_the_default_device(clean, noise_std, method):
    F, y, _ = clean
    expected = csep.solve(F, y, PRIOR, noise_std, method=method).mean
    F.requires_grad_()
    with torch.device("meta"):
        post = csep.solve(F, y, csep.SpikeAndSlab(0.1), noise_std, method=method)
        post.mean.sum().backward()
        others = (
            post.sample(),
            post.predict(F)[1],
            post.marginals.mean,
            csep.fit(F, y, method=method).mean,
        )
    assert torch.equal(post.mean, expected)
    assert all(x.device.type == "cpu" for x in (F.grad, *others))


def test_no_global_state_is_touched(clean):
    state = torch.get_rng_state(), torch.get_num_threads(), torch.get_default_dtype()
    csep.fit(clean.F, clean.y)
    assert torch.equal(state[0], torch.get_rng_state())
    assert state[1:] == (torch.get_num_threads(), torch.get_default_dtype())


@each_method
@each_noise
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda_matches_the_cpu(clean, noise_std, method):
    results = []
    for device in ("cpu", "cuda"):
        layer = csep.EPLayer(clean.F, noise_std=noise_std, learn="F", method=method, tol=1e-8).to(
            device
        )
        mean = layer(clean.y.to(device))
        mean.sum().backward()
        assert mean.device.type == device
        results.append([mean, layer.F.grad, csep.fit(layer.F, clean.y.to(device)).mean])
    for on_cpu, on_cuda in zip(*results, strict=True):
        assert_close(on_cuda.cpu(), on_cpu, 1e-4)

"""Learning the prior and the noise."""

import pytest
import torch

import torch_csep as csep
from torch_csep import Status, problems

from ..oracles import assert_close, double, enumerate_supports


@pytest.mark.parametrize("method", ["auto", "full", "tied"])
def test_shared_values_approach_the_truth(method):
    F, y, _ = problems.draw(50, 80, 0.2, 0.05, batch=48)
    post = csep.fit(F, 30 * y, shared=True, method=method)
    assert post.prior.batch_shape == post.noise_std.shape == ()
    assert post.prior.rho.item() == pytest.approx(0.2, rel=0.1)
    assert post.prior.scale.item() == pytest.approx(30, rel=0.1)
    assert post.noise_std.item() == pytest.approx(1.5, rel=0.1)


def test_each_signal_learns_its_own_values():
    F = problems.matrix(150, 250)
    w = torch.stack([problems.signal(250, 0.05, seed=1), 100 * problems.signal(250, 0.2, seed=2)])
    noise_std = double([[0.01], [3.0]])
    y = w @ F.T + noise_std * torch.randn(2, 150)
    post = csep.fit(F, y)
    assert_close(post.prior.rho, [[0.05], [0.2]], 0.02)
    assert_close(post.noise_std / noise_std, 1.0, 0.15)
    assert_close(csep.fit(F, y[0]).mean, post.mean[0], 1e-4)
    assert_close(csep.solve(F, y, post.prior, post.noise_std).mean, post.mean, 1e-4)


def test_learning_does_not_stop_at_a_few_large_coefficients():
    F, y, w = problems.draw(110, 200, 0.25, 0.03, batch=160)
    learned, known = (
        csep.fit(F, y, method="tied"),
        csep.solve(F, y, csep.SpikeAndSlab(0.25), 0.03, method="tied"),
    )
    assert (problems.mse(learned.mean, w) > 10 * problems.mse(known.mean, w)).sum() <= 1


def test_learned_rho_maximises_the_exact_evidence():
    F, y, _ = problems.draw(8, 10, 0.25, 0.1, batch=24, fixed_count=False)
    grid = torch.linspace(0.1, 0.45, 15).tolist()
    best = max(grid, key=lambda rho: sum(enumerate_supports(F, row, rho, 0.1)[2] for row in y))
    post = csep.fit(F, y, scale=1.0, noise_std=0.1, shared=True)
    assert post.prior.rho.item() == pytest.approx(best, abs=0.025)
    assert_close(post.prior.rho, post.inclusion.mean(), 1e-3)


@pytest.mark.parametrize(
    "given",
    [
        {"rho": 0.2},
        {"scale": 2.0},
        {"noise_std": 0.2},
        {"rho": 0.2, "scale": 2.0, "noise_std": 0.2},
    ],
)
def test_what_is_given_stays_fixed(noisy, given):
    post = csep.fit(noisy.F, noisy.y, **given)
    found = {"rho": post.prior.rho, "scale": post.prior.scale, "noise_std": post.noise_std}
    for name, value in given.items():
        assert (found[name] == value).all()


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("noise_std", [None, 0.0])
def test_noiseless_data_end_exact(noise_std, dtype, shared):
    F, y, w = problems.draw(64, 100, 0.25, kind="correlated", batch=4)
    post = csep.fit(F.to(dtype), 1e3 * y.to(dtype), noise_std=noise_std, shared=shared)
    assert (post.status == Status.EXACT).all() and not post.noise_std.any()
    assert_close(post.mean / 1e3, w, 1e-4)
    assert_close(post.prior.rho, 0.25, 1e-5)


def test_a_silent_signal_does_not_zero_the_shared_noise():
    F, y, _ = problems.draw(50, 80, 0.2, 0.05, batch=16)
    y[0] = 0
    assert csep.fit(F, y, shared=True).noise_std.item() == pytest.approx(0.05, rel=0.2)


def test_shared_values_with_exact_and_noisy_signals(clean):
    post = csep.fit(clean.F, clean.y, noise_std=[[0.0], [0.05], [0.0]], shared=True)
    assert post.status.tolist() == [Status.EXACT, Status.CONVERGED, Status.EXACT]
    assert post.prior.rho.item() == pytest.approx(0.1, abs=0.02)


def test_groups_learn_their_own_values():
    w = torch.cat(
        [10 * problems.signal(20, 0.8, batch=16), problems.signal(100, 0.05, batch=16, seed=1)], 1
    )
    F, groups = problems.matrix(60, 120), [7] * 20 + [-1] * 100
    post = csep.fit(F, w @ F.T + 0.02 * torch.randn(16, 60), groups=groups, shared=True)
    assert_close(post.prior.rho, [0.8] * 20 + [0.05] * 100, 0.02)
    assert_close(post.prior.scale / double([10] * 20 + [1] * 100), 1.0, 0.1)
    with pytest.raises(ValueError, match="one integer for each of the 120"):
        csep.fit(F, w @ F.T, groups=groups[1:])


def test_a_mixture_beats_one_gaussian_on_heavy_tails():
    F = problems.matrix(128, 256)
    w = torch.randn(8, 256, dtype=torch.float64) * (1.7 * torch.randn(8, 256)).exp()
    plain, mixed = (
        csep.fit(F, w @ F.T, slab=slab, shared=True, method="tied")
        for slab in ("gaussian", "mixture")
    )
    assert problems.nmse_db(mixed.mean, w) < problems.nmse_db(plain.mean, w) - 0.5
    assert mixed.free_energy.sum() < plain.free_energy.sum()
    assert mixed.prior.scale.shape == mixed.prior.weights.shape == (3,)


def test_a_mixture_with_given_scales_learns_its_weights():
    F, truth = (
        problems.matrix(70, 100),
        csep.MixtureSpikeAndSlab(0.25, double([0.3, 5.0]), [0.7, 0.3]),
    )
    y = truth.sample((32, 100)) @ F.T + 0.01 * torch.randn(32, 70)
    post = csep.fit(F, y, slab="mixture", scale=[0.3, 5.0], shared=True)
    assert_close(post.prior.weights, [0.7, 0.3], 0.04)


def test_non_negative_slab_is_learned():
    F, _, w = problems.draw(50, 100, 0.2, batch=16)
    post = csep.fit(
        F, 3 * w.abs() @ F.T + 0.05 * torch.randn(16, 50), slab="nonnegative", shared=True
    )
    assert (post.mean >= 0).all()
    assert post.prior.scale.item() == pytest.approx(3, rel=0.1)
    with pytest.raises(ValueError, match="slab must be one of"):
        csep.fit(F, F[:, 0], slab="laplace")


@pytest.mark.parametrize("real_signal", [False, True])
def test_complex_noise_is_learned(real_signal):
    F = torch.randn(50, 100, dtype=torch.complex128) / 7
    w = problems.signal(100, 0.15, batch=16) * (
        1 + 0j if real_signal else torch.randn(16, 100, dtype=F.dtype).sgn()
    )
    y = w @ F.T + 0.05 * torch.randn(16, 50, dtype=F.dtype)
    post = csep.fit(F, y, shared=True, real_signal=real_signal)
    assert post.noise_std.item() == pytest.approx(0.05, rel=0.1)
    assert post.prior.rho.item() == pytest.approx(0.15, abs=0.03)


def test_gradients_hold_the_learned_values_fixed(noisy):
    y = noisy.y.requires_grad_()
    learned = csep.fit(noisy.F, y, tol=1e-10)
    known = csep.solve(noisy.F, y, learned.prior, learned.noise_std, tol=1e-10)
    assert_close(*(torch.autograd.grad(post.mean.sum(), y)[0] for post in (learned, known)))


@pytest.mark.parametrize("kernels", ["", "off"])
@pytest.mark.parametrize("slab", ["gaussian", "mixture"])
def test_a_signal_of_zeros_in_single_precision(slab, kernels, monkeypatch):
    """Such as a flat patch. The scale that it teaches is too small for float32."""
    monkeypatch.setenv("TORCH_CSEP_KERNELS", kernels)
    F, y, w = (x.float() for x in problems.draw(64, 128, 0.1, 0.05, batch=3))
    y[1], w[1] = 0, 0
    post = csep.fit(F, y, slab=slab)
    assert post.converged.all() and not post.mean[1].any()
    assert problems.nmse_db(post.mean, w) < -18
    assert csep.solve(F, y, post.prior, post.noise_std).converged.all()

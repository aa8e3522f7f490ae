"""Masks, infinite noise and noise of any range, against the problem with those rows deleted."""

import pytest
import torch

import torch_csep as csep
from torch_csep import Status, problems
from torch_csep.ep.learning import search
from torch_csep.operators import RandomHartley

from ..oracles import assert_close, double, gaussian_posterior
from ..test_operators import dense, wrap

PRIOR = csep.SpikeAndSlab(0.1)


def holes(m, n, noise_std, batch=3):
    F, y, w = problems.draw(m, n, 0.1, noise_std, batch=batch)
    mask = torch.rand(batch, m) > 0.25
    return F, y.where(mask, torch.nan), mask, w


@pytest.mark.parametrize("method", ["auto", "full", "tied"])
@pytest.mark.parametrize("noise_std", [0.0, 0.05])
@pytest.mark.parametrize(("m", "n"), [(36, 50), (60, 20)])
def test_a_mask_deletes_rows(m, n, noise_std, method):
    F, y, mask, _ = holes(m, n, noise_std)
    post = csep.solve(F, y, PRIOR, noise_std, mask=mask, method=method, tol=1e-9)
    for b, keep in enumerate(mask):
        alone = csep.solve(F[keep], y[b, keep], PRIOR, noise_std, method=method, tol=1e-9)
        assert post.status[b] == alone.status
        assert_close(post.mean[b], alone.mean)
        assert_close(post.free_energy[b], alone.free_energy)
        assert_close(post.predict(F)[1][b], alone.predict(F)[1])


@pytest.mark.parametrize("level", [1e6, 1e12, 1e30, torch.inf])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("noise_std", [0.0, 0.05])
def test_a_huge_noise_is_a_mask(noise_std, dtype, level):
    F, y, mask, _ = holes(36, 50, noise_std)
    F, y = F.to(dtype), y.to(dtype)
    garbage = y if level == torch.inf else y.where(mask, level * torch.randn_like(y))
    post = csep.solve(F, garbage, PRIOR, double(noise_std).where(mask, level))
    assert_close(post.mean, csep.solve(F, y, PRIOR, noise_std, mask=mask).mean, 1e-4)


@pytest.mark.parametrize("make", [lambda F: F, wrap])
def test_noise_over_many_decades_gives_the_gaussian_posterior(make):
    F, _, w = problems.draw(12, 20, 1.0)
    noise_std = torch.logspace(-3, 8, 12, dtype=torch.float64)
    y = F @ w + noise_std * torch.randn(12)
    post = csep.solve(make(F), y, csep.SpikeAndSlab(1.0), noise_std, tol=1e-9)
    mean, _, log_evidence = gaussian_posterior(F, y, 0 * w, 1 + 0 * w, noise_std**2)
    assert_close(post.mean, mean, 1e-5)
    assert post.free_energy.item() == pytest.approx(-log_evidence.item(), abs=0.5)


@pytest.mark.parametrize("make", [lambda F: F, wrap])
@pytest.mark.parametrize("noise_std", [0.0, 0.1])
def test_nothing_measured_gives_the_prior(clean, noise_std, make):
    mask = torch.arange(3)[:, None].expand(3, 20) > 0
    post = csep.solve(make(clean.F), clean.y, PRIOR, noise_std, mask=mask)
    assert post.status[0] == Status.CONVERGED
    assert_close(post.variance[0], 0.1)
    assert_close(post.free_energy[0], 0.0)


@pytest.mark.parametrize("noise_std", [0.0, 0.05])
@pytest.mark.parametrize("kind", ["orthonormal", "gaussian"])
def test_an_operator_with_a_mask_for_each_signal(kind, noise_std):
    operator = RandomHartley(150, 256) if kind == "orthonormal" else wrap(problems.matrix(150, 256))
    w, mask = problems.signal(256, 0.08, batch=3), torch.rand(3, 150) > 0.25
    y = (operator(w) + noise_std * torch.randn(3, 150)).where(mask, torch.nan)
    ours, theirs = (
        csep.solve(F, y, PRIOR, noise_std, mask=mask, method="tied")
        for F in (operator, dense(operator))
    )
    assert_close(ours.mean, theirs.mean, 0.03)
    if noise_std:
        assert (ours.free_energy - theirs.free_energy).abs().max() < 1.5
        learned = csep.fit(operator, y, mask=mask, shared=True).noise_std
        assert learned.item() == pytest.approx(0.05, rel=0.2)


@pytest.mark.parametrize(
    ("kind", "noise_std"), [("auto", 0.2), ("tied", 0.2), ("operator", 0.2), ("auto", 0.0)]
)
def test_gradients(kind, noise_std):
    F, y, mask, _ = holes(16, 20, noise_std, batch=2)

    def function(y, rho, level, F):
        F, method = (wrap(F.detach()), "tied") if kind == "operator" else (F, kind)
        prior = csep.SpikeAndSlab(rho)
        post = csep.solve(F, y, prior, level, mask=mask, method=method, tol=1e-11)
        return post.mean, post.free_energy

    inputs = [x.requires_grad_() for x in (y, double(0.2), double(noise_std), F)]
    if noise_std:
        F.requires_grad_(kind != "operator")
        assert torch.autograd.gradcheck(function, inputs, atol=1e-6, fast_mode=True)
    else:
        mean = function(*inputs)[0][0]
        expected = torch.zeros_like(y)
        expected[0, mask[0]] = F[mask[0]][:, mean != 0].detach().pinverse().sum(0)
        assert_close(torch.autograd.grad(mean.sum(), y)[0], expected)


def test_every_entry_point_takes_a_mask():
    F, y, mask, _ = holes(36, 50, 0.05)
    post = csep.solve(F, y, PRIOR, 0.05, mask=mask)
    assert_close(csep.EPLayer(F, noise_std=0.05)(y, mask=mask), post.mean)
    assert_close(csep.SparseLinearModel(F, PRIOR, 0.05, mask=mask).log_prob(y), -post.free_energy)
    assert_close(csep.fit(F, y, mask=mask).mean[1], csep.fit(F[mask[1]], y[1, mask[1]]).mean, 1e-2)


def test_complex_measurements_of_a_real_signal():
    F, w = torch.randn(20, 40, dtype=torch.complex128), problems.signal(40, 0.1)
    y = (F @ (w + 0j)).index_fill(0, torch.tensor([2, 5]), torch.nan)
    assert_close(csep.solve(F, y, PRIOR, mask=~y.isnan(), real_signal=True).mean, w)


def test_copies_of_F_are_bounded(monkeypatch, factorised):
    F, y, mask, _ = holes(32, 64, 0.05, batch=2400)
    monkeypatch.setattr(search, "MOST_SHARED_ELEMENTS", 2**17)
    with torch.no_grad(), pytest.warns(csep.ConvergenceWarning):
        post = csep.fit(F, y, mask=mask, shared=True, method="tied", max_iter=60)
    assert max(factorised) <= 1200
    assert post.noise_std.item() == pytest.approx(0.05, rel=0.2)


def test_mistakes_are_named():
    F, y, mask, _ = holes(36, 50, 0.05)
    for bad, message in [
        (None, "mask="),
        (mask.roll(1, 0), "mask="),
        (mask[:, 1:], r"mask must be \(\.\.\., 36\)"),
        (mask[:2], "does not broadcast"),
        (mask / 2, "true or false"),
    ]:
        with pytest.raises(ValueError, match=message):
            csep.solve(F, y, PRIOR, 0.05, mask=bad)

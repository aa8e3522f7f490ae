"""method="gibbs" against enumeration and quadrature, credible sets, and restarts."""

import io
import itertools

import pytest
import torch

import torch_csep as csep
from torch_csep import problems

from ..oracles import assert_close, double, gaussian_posterior, log_density

PRIOR = csep.SpikeAndSlab(0.25)


def exact(F, y, rho, noise_std, scale=1.0, loc=0.0):
    """The mean, covariance and inclusion, summed over all supports."""
    gates = double(list(itertools.product([0, 1], repeat=F.shape[1])))
    parts = [
        gaussian_posterior(F, y, (g * loc).to(F.dtype), g * scale**2, noise_std**2) for g in gates
    ]
    means, covariances, evidence = map(torch.stack, zip(*parts, strict=True))
    weight = (
        evidence + torch.where(gates > 0, double(rho), 1 - double(rho)).log().sum(-1)
    ).softmax(0)
    mean = (weight[:, None] * means).sum(0)
    spread = (means - mean)[:, :, None] * (means - mean).conj()[:, None]
    return mean, (weight[:, None, None] * (covariances + spread)).sum(0), weight @ gates


def twins(m=8, n=7, dtype=torch.float64):
    F = torch.randn(m, n, dtype=dtype) / m**0.5
    F[:, 1], F[:, 3] = F[:, 0] + 0.05 * F[:, 1], F[:, 2] + 0.3 * F[:, 3]
    return F, F[:, 0] - 0.8 * F[:, 3] + 0.1 * torch.randn(m, dtype=dtype)


@pytest.mark.parametrize(
    ("dtype", "noise"), [(torch.float64, 0.1), (torch.float64, 0.005), (torch.complex128, 0.1)]
)
@pytest.mark.parametrize("kernels", ["", "off"])
def test_everything_matches_enumeration(dtype, noise, kernels, monkeypatch):
    monkeypatch.setenv("TORCH_CSEP_KERNELS", kernels)
    F, y = twins(dtype=dtype)
    y = y if noise == 0.1 else F[:, 0] - F[:, 3] + noise * torch.randn(8)
    rho, scale = double([0.2, 0.4, 0.3, 0.3, 0.0, 1.0, 0.1]), torch.linspace(0.7, 1.3, 7).double()
    post = csep.solve(F, y, csep.SpikeAndSlab(rho, scale, 0.3), noise, method="gibbs")
    mean, covariance, inclusion = exact(F, y, rho, noise, scale, 0.3)
    variance = covariance.diagonal().real
    assert post.status == csep.Status.SAMPLED and post.converged and post.free_energy.isnan()
    assert post.r_hat < 1.02 and post.ess > 300
    assert_close(post.inclusion, inclusion, 0.02)
    assert_close(post.mean, mean, 0.02)
    assert_close(post.variance, variance, 0.02)
    assert_close(post.marginals.variance, post.variance)

    rows = torch.cat([F[:3], torch.eye(7)])
    expected = (rows @ covariance @ rows.mH).diagonal().real
    torch.testing.assert_close(post.predict(rows)[1], expected, rtol=0.15, atol=0.04 * noise)
    draws = post.sample((3000,))
    assert_close((draws != 0).double().mean(0), inclusion, 0.06)
    torch.testing.assert_close((draws @ F.T).var(0)[:3], expected[:3], rtol=0.15, atol=0)


def test_masks_uneven_noise_and_a_batch_of_matrices():
    F, y = map(torch.stack, zip(twins(), twins(), strict=True))
    mask, noise = torch.rand(2, 8) > 0.3, torch.linspace(0.05, 0.3, 8).double()
    post = csep.solve(F, y.where(mask, torch.nan), PRIOR, noise, mask=mask, method="gibbs")
    for k, keep in enumerate(mask):
        mean, covariance, inclusion = exact(F[k, keep], y[k, keep], 0.25, noise[keep])
        assert_close(post.inclusion[k], inclusion, 0.025)
        assert_close(post.mean[k], mean, 0.025)
        assert_close(post.predict(torch.eye(7))[1][k], covariance.diagonal(), 0.05)


@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")  # 32 short runs are averaged
def test_fit_integrates_over_rho_and_the_noise():
    F, y = twins(10, 5)
    gates = double(list(itertools.product([0, 1], repeat=5)))
    sigma = torch.logspace(-2.5, 0.7, 120).double()
    C = (F * gates[:, None]) @ F.T + sigma[:, None, None, None] ** 2 * torch.eye(10)
    # The prior of rho, by way of u = -log(1 - rho), of which 1 / (1 + 5 u) is uniform.
    u = (1 / ((torch.arange(4000).double() + 0.5) / 4000) - 1)[:, None] / 5
    size = gates.sum(-1)
    log_prior = (size * (-(-u).expm1()).log() - (5 - size) * u).logsumexp(0)
    weight = (log_density(y, C)[0] + log_prior).flatten().softmax(0).view(120, -1)
    post = csep.fit(F, y.expand(32, -1), scale=1.0, method="gibbs", draws=60)
    assert_close(post.inclusion.mean(0), weight.sum(0) @ gates, 0.025)
    assert post.noise_std.mean().item() == pytest.approx(float(weight.sum(1) @ sigma), rel=0.05)


@pytest.mark.parametrize("shared", [False, True])
def test_fit_learns_all_three_in_any_units(shared):
    F, y, w = problems.draw(60, 40, 0.2, 0.1, batch=3)
    groups = torch.arange(40) % 2
    post = csep.fit(1e-3 * F, 1e4 * y, method="gibbs", shared=shared, groups=groups, draws=12)
    known = csep.solve(F, y, csep.SpikeAndSlab(0.2), 0.1)
    assert problems.nmse_db(post.mean / 1e7, w) < problems.nmse_db(known.mean, w) + 1
    assert post.noise_std.shape == (() if shared else (3, 1))
    assert 800 < post.noise_std.mean() < 1200 and 0.1 < post.prior.rho.mean() < 0.35
    assert 0.5e7 < post.prior.scale.mean() < 2e7


def test_fit_on_exact_data_and_on_zeros(clean):
    post = csep.fit(clean.F, torch.cat([clean.y[:1], 0 * clean.y[:1]]), method="gibbs", draws=4)
    assert_close(post.mean, torch.cat([clean.w[:1], 0 * clean.w[:1]]), 1e-4)


def test_a_seed_repeats_and_the_result_is_stored(noisy):
    state, trace = torch.get_rng_state(), []
    first, same, other = (
        csep.solve(*noisy[:2], PRIOR, 0.1, method="gibbs", draws=10, seed=seed, callback=callback)
        for seed, callback in ((1, None), (1, trace.append), (2, None))
    )
    assert torch.equal(first.mean, same.mean) and not torch.equal(first.mean, other.mean)
    assert torch.equal(state, torch.get_rng_state())
    assert trace[-1].phase == "gibbs" and trace[-1].finished == 1 and trace[-1].residual < 0.1
    file = io.BytesIO()
    torch.save(first, file)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert b"torch_csep.ep" not in file.getvalue()
    assert_close(loaded.predict(noisy.F)[1], first.predict(noisy.F)[1])
    assert loaded.sample((2, 5)).shape == (2, 5, 3, 40)


def test_chains_that_disagree_say_so():
    F, y, _ = problems.draw(20, 60, 0.25, 0.002)
    with pytest.warns(csep.ConvergenceWarning, match="chains disagree.*draws"):
        post = csep.solve(F, y, PRIOR, 0.002, method="gibbs", draws=4)
    assert post.status == csep.Status.UNCONVERGED and post.r_hat > 1.1


@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
def test_credible_sets_cover():
    F = torch.randn(40, 6).repeat_interleave(4, 1) + 0.15 * torch.randn(40, 24)
    w = problems.signal(24, 0.08, batch=(2, 60), fixed_count=False)
    y = w @ F.double().T + torch.randn(2, 60, 40)
    post = csep.solve(F, y, csep.SpikeAndSlab(0.08), 1.0, method="gibbs", draws=24)
    for coverage in (0.7, 0.95):
        sets = [x for row in post.credible_sets(coverage) for x in row]
        hits = [bool(x[s].any()) for x, own in zip(w.flatten(0, 1), sets, strict=True) for s in own]
        assert len(hits) > 80 and coverage - 0.04 < sum(hits) / len(hits) < coverage + 0.22
        assert all(len((s // 4).unique()) == 1 for own in sets for s in own)
        assert all(len(x := torch.cat(own)) == len(x.unique()) for own in sets if own)


def test_restarts_only_add_exact_answers():
    F, y, w = problems.draw(25, 50, 0.3, batch=24)
    with pytest.warns(csep.ConvergenceWarning):
        first, more, same = (
            csep.solve(F, y, csep.SpikeAndSlab(0.3), restarts=k) for k in (0, 4, 4)
        )
    before, after = first.status == csep.Status.EXACT, more.status == csep.Status.EXACT
    assert after.sum() > before.sum() and torch.equal(more.mean, same.mean)
    assert_close(more.mean[after], w[after])
    assert torch.equal(more.mean[before | ~after], first.mean[before | ~after])
    k = int((after & ~before).nonzero()[0])
    chosen = F[:, w[k] != 0]
    energy = (chosen.T @ chosen).logdet() / 2 - csep.SpikeAndSlab(double(0.3)).log_prob(w[k]).sum()
    assert_close(more.free_energy[k], energy)


def test_refusals_name_their_cause(noisy):
    F, y, _ = noisy
    operator = csep.operators.RandomHartley(20, 40)
    for message, call in {
        "needs a noise_std": lambda: csep.solve(F, y, PRIOR, method="gibbs"),
        "noise_std above": lambda: csep.fit(F, y, noise_std=0.0, method="gibbs"),
        "not an operator": lambda: csep.solve(operator, y, PRIOR, 0.1, method="gibbs"),
        "Gaussian slab": lambda: csep.fit(F, y, slab="nonnegative", method="gibbs"),
        "no gradients and no free energy": lambda: csep.EPLayer(F, method="gibbs"),
        "draws is the length": lambda: csep.fit(F, y, draws=10),
        "restarts must be": lambda: csep.fit(F, y, restarts=-1),
        "restarts needs a matrix": lambda: csep.solve(operator, y, PRIOR, restarts=2),
        'Solve with method="gibbs"': lambda: csep.fit(F, y).credible_sets(),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(NotImplementedError, match="no gradients"):
        csep.solve(F, y.clone().requires_grad_(), PRIOR, 0.1, method="gibbs")

"""Which route the default method takes, and that it costs little accuracy."""

import pytest
import torch

import torch_csep as csep
from torch_csep import problems

from ..oracles import assert_close

PRIOR = csep.SpikeAndSlab(0.1)


def draw(kind, batch=24):
    F = problems.matrix(96, 194, "correlated" if kind == "correlated" else "iid")
    F = F.unfold(1, 3, 1).mean(-1) * 3**0.5 if kind == "coherent" else F[:, :192]
    w = problems.signal(192, 0.1, batch=batch, seed=1)
    return F, w @ F.T + 0.03 * torch.randn(batch, 96), w


def phases(call):
    history = []
    call(history.append)
    return {progress.phase for progress in history}


@pytest.mark.parametrize("kind", ["iid", "correlated", "coherent"])
def test_the_default_is_nearly_as_good_as_full_ep(kind):
    F, y, w = draw(kind)
    full, post = (csep.solve(F, y, PRIOR, 0.03, method=x) for x in ("full", "auto"))
    assert problems.nmse_db(post.mean, w) < problems.nmse_db(full.mean, w) + 0.25
    ours, theirs = ((x.variance.sum() / (x.mean - w).square().sum()).log() for x in (post, full))
    assert abs(ours) < abs(theirs) + 0.2
    assert_close(post.predict(torch.eye(192))[1], post.variance, 1e-5)
    mean, variance = post.predict(F)
    assert 0.7 < variance.sum() / (mean - w @ F.T).square().sum() < 1.4
    assert ("full" in phases(lambda x: csep.solve(F, y[:2], PRIOR, 0.03, callback=x))) == (
        kind == "coherent"
    )


@pytest.mark.parametrize("kernels", ["", "off"])
@pytest.mark.parametrize("noise", [0.003, 0.3])
@pytest.mark.parametrize("unmeasured", [0, 150])
def test_a_signal_at_rest_is_near_its_fixed_point(noise, unmeasured, kernels, monkeypatch):
    """Near means beside the error bars of the columns that y says something about."""
    monkeypatch.setenv("TORCH_CSEP_KERNELS", kernels)
    F, y, _ = problems.draw(128, 256, 0.1, noise, batch=32)
    F = torch.cat([F, torch.zeros(128, unmeasured)], -1)
    y[0] = 0  # its means never move, and only its variances have a way to go
    post, fixed = (
        csep.solve(F, y, PRIOR, noise, **options)
        for options in ({}, {"method": "tied", "tol": 1e-9})
    )
    assert post.converged.all() and post.route[-1].startswith("tied")
    variance = fixed.variance[:, :256].sum(-1)
    assert ((post.mean - fixed.mean).square().sum(-1) / variance).mean() < 0.02
    assert (post.variance[:, :256].sum(-1) / variance).log().abs().max() < 0.3


def test_what_keeps_the_fixed_point_of_full_ep():
    F, y, _ = draw("iid", 2)
    full = csep.solve(F, y, PRIOR, 0.03, method="full").mean
    assert_close(csep.solve(F, y, PRIOR, 0.03, tol=1e-6).mean, full, 1e-4)
    assert_close(csep.SparseLinearModel(F, PRIOR, 0.03).posterior(y).mean, full, 1e-4)


@pytest.mark.parametrize("kind", ["iid", "coherent"])
def test_the_answer_does_not_depend_on_the_batch(kind):
    F, y, _ = draw(kind, 4)
    together = csep.solve(F, torch.cat([y, 0.01 * y]), PRIOR, 0.03)
    assert_close(csep.solve(F, y[:2], PRIOR, 0.03).mean, together.mean[:2], 1e-4)
    alone = csep.solve(F, y[0], PRIOR, 0.03)  # on the random matrix, it passes messages
    assert (alone.mean - together.mean[0]).square().sum() < 0.005 * alone.variance.sum()


def test_the_cheap_gradient_is_near_that_of_the_fixed_point():
    F, y, w = draw("iid", 8)
    grads = []
    for options in ({}, {"method": "tied", "tol": 1e-9}):
        leaf = y.clone().requires_grad_()
        (csep.solve(F, leaf, PRIOR, 0.03, **options).mean * w).sum().backward()
        grads.append(leaf.grad)
    assert problems.nmse_db(*grads) < -22


def test_the_lean_sweep_finds_the_fixed_point_of_the_general_one():
    F = problems.matrix(96, 192, "dct")
    y = problems.signal(192, 0.1, batch=2) @ F.T + 0.03 * torch.randn(2, 96)
    operator = csep.Operator(lambda w: w @ F.T, lambda x: x @ F, F.shape)
    lean, general = (csep.solve(x, y, PRIOR, 0.03, method="tied", tol=1e-9) for x in (F, operator))
    assert_close(lean.mean, general.mean)
    assert_close(lean.free_energy, general.free_energy)


@pytest.mark.parametrize(("rho", "full"), [(0.01, True), (0.1, False)])
def test_an_ill_conditioned_matrix_gets_full_sweeps_only_for_few_non_zeros(rho, full):
    left, _, right = torch.linalg.svd(problems.matrix(250, 500), full_matrices=False)
    F = left * torch.logspace(0.5, -1.5, 250) @ right
    y = F @ problems.signal(500, rho) + 0.005 * torch.randn(250)
    seen = phases(lambda x: csep.solve(F, y, csep.SpikeAndSlab(rho), 0.005, callback=x))
    assert ("full" in seen) == full


def test_an_ill_conditioned_matrix_is_swept_as_far_as_its_noise_deserves():
    left, _, right = torch.linalg.svd(problems.matrix(250, 500), full_matrices=False)
    values = torch.logspace(0, -2, 250).double()
    F = left * (values * 500**0.5 / values.norm()) @ right
    w = problems.signal(500, 0.1, batch=64)
    y, prior = w @ F.T + 0.0045 * torch.randn(64, 250), csep.SpikeAndSlab(0.1)
    post = csep.solve(F, y, prior, 0.0045)
    settled = csep.solve(F, y, prior, 0.0045, method="tied", tol=1e-5)
    assert problems.nmse_db(post.mean, w) < problems.nmse_db(settled.mean, w) + 0.25

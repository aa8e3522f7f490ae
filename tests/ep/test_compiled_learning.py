"""EM and the backward pass in the kernels, against torch and finite differences."""

import pytest
import torch

import torch_csep as csep
from torch_csep import problems

from ..oracles import assert_close, double
from .test_kernels import both, each_level, is_compiled, pytestmark, threads, using

__all__ = ["pytestmark"]
FAMILIES = [
    csep.SpikeAndSlab,
    csep.NonNegativeSpikeAndSlab,
    lambda rho, scale: csep.MixtureSpikeAndSlab(rho, scale[..., None] * double([0.5, 1.5])),
]


def inputs_of(kind, m=40, n=70):
    F, _, w = problems.draw(m, n, 0.1, kind=kind, batch=5)
    y = w.abs() @ F.T + 0.05 * torch.randn(5, m)
    return [F, y, torch.linspace(0.05, 0.2, n).double(), double([[1.0]] * 5), double(0.05)]


@each_level
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", ["iid", "correlated"])
@pytest.mark.parametrize("tol", [1e-5, 1e-4])
def test_gradients_are_those_of_torch(level, family, kind, tol):
    (F, *rest), weights = inputs_of(kind), torch.randn(5, 70)

    def gradients():
        y, rho, scale, noise_std = leaves = [x.clone().requires_grad_() for x in rest]
        post = csep.solve(F, y, family(rho, scale), noise_std, method="tied", tol=tol)
        return torch.autograd.grad((post.mean * weights)[post.converged].sum(), leaves)

    for ours, theirs in zip(*both(level, gradients), strict=True):
        assert (ours - theirs).norm() < 300 * tol * theirs.norm()


@each_level
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_default_gradients_match_finite_differences(level, dtype):
    inputs, weights = inputs_of("iid", 96, 192), torch.randn(5, 192)

    def loss(F, y, rho, scale, noise_std, **options):
        post = csep.solve(F, y, csep.SpikeAndSlab(rho, scale), noise_std, **options)
        return (post.mean * weights).sum()

    leaves = [x.to(dtype, copy=True).requires_grad_() for x in inputs]
    with using(level):
        grads = torch.autograd.grad(loss(*leaves), leaves)
    for k, grad in enumerate(grads):
        step = 1e-6 * grad.double() / grad.norm()
        up, down = (
            loss(*inputs[:k], inputs[k] + x, *inputs[k + 1 :], method="tied", tol=1e-11)
            for x in (step, -step)
        )
        assert (up - down) / 2e-6 == pytest.approx(grad.norm().item(), rel=0.1)


@each_level
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("slab", ["gaussian", "nonnegative"])
@pytest.mark.parametrize("given", [{}, {"rho": 0.1}, {"scale": 1.0, "noise_std": 0.03}])
def test_em_is_that_of_torch(level, shared, slab, given):
    F, _, w = problems.draw(96, 192, 0.1, batch=60)
    y = w.abs() @ F.T + 0.03 * torch.randn(60, 96)
    options = {"shared": shared, "slab": slab, "method": "tied", **given}
    ours, theirs = both(level, lambda: csep.fit(F, y, **options))
    assert is_compiled(ours)
    for a, b in (
        (ours.prior.rho, theirs.prior.rho),
        (ours.prior.scale, theirs.prior.scale),
        (ours.noise_std, theirs.noise_std),
    ):
        assert (a / b - 1).abs().median() < 0.005


@each_level
@pytest.mark.parametrize("slab", ["gaussian", "nonnegative"])
@pytest.mark.parametrize("size", [(24, 40), (40, 12)])
@pytest.mark.parametrize("given", [{}, {"rho": 0.15}, {"noise_std": 0.03}, {"noise_std": 0.0}])
def test_em_in_full_sweeps_is_that_of_torch(level, slab, size, given):
    F, _, w = problems.draw(*size, 0.15, batch=7)
    y = w.abs() @ F.T + given.get("noise_std", 0.03) * torch.randn(7, size[0])
    ours, theirs = both(level, lambda: csep.fit(F, y, slab=slab, method="full", **given))
    assert "full" not in ours.route
    assert (ours.prior.rho / theirs.prior.rho - 1).abs().median() < 0.005
    assert (ours.prior.scale / theirs.prior.scale - 1).abs().median() < 0.005
    assert (ours.noise_std - theirs.noise_std).abs().median() < 1e-4
    assert (ours.iterations - theirs.iterations).abs().median() <= 2


@pytest.mark.parametrize("shared", [False, True])
def test_threads_and_callbacks_do_not_change_what_is_learned(shared):
    F, y, _ = problems.draw(96, 192, 0.1, 0.03, batch=150)
    with threads(1):
        first = csep.fit(F, y, shared=shared)
    trace = []
    with threads(3):
        assert torch.equal(csep.fit(F, y, shared=shared, callback=trace.append).mean, first.mean)
    last = next(x.learned for x in trace if x.finished == 1)
    assert_close(double(last["noise_std"]), first.noise_std.mean(), 1e-3)


def test_an_easy_problem_takes_one_run_and_hidden_coefficients_take_more():
    F, y, w = problems.draw(128, 256, 0.1, 0.02, batch=8)
    assert csep.fit(F, y).iterations.median() < 45
    w[:, :3] = 300.0
    post = csep.fit(F, w @ F.T + 0.02 * torch.randn(8, 128))
    assert problems.nmse_db(post.mean[:, 3:], w[:, 3:]) < -25

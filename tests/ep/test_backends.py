"""With and without the kernels, a call takes the same steps and gives the same answer."""

import pytest
import torch

import torch_csep as csep
from torch_csep import problems

from ..matrices import gabor_atoms, measured, moving_averages
from ..oracles import assert_close
from .test_kernels import BUILT, both

pytestmark = [
    pytest.mark.skipif(not BUILT, reason="installed without a compiler"),
    pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning"),
]
MATRICES = {
    "random": (lambda: problems.matrix(96, 192), 0.1),
    "correlated": (lambda: problems.draw(128, 256, 0.1, kind="correlated")[0], 0.1),
    "coherent": (lambda: moving_averages(80, 250), 0.03),
    "learned": (gabor_atoms, 0.015),
    "small": (lambda: problems.matrix(16, 32), 0.1),
}
SLABS = {
    "gaussian": csep.SpikeAndSlab,
    "nonnegative": csep.NonNegativeSpikeAndSlab,
    "mixture": lambda rho: csep.MixtureSpikeAndSlab(rho, [0.3, 1.3]),
}


def steps(post):
    return [step.removesuffix(", compiled") for step in post.route]


@pytest.mark.parametrize("slab", SLABS)
@pytest.mark.parametrize("matrix", MATRICES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_both_take_the_same_steps_and_agree(matrix, slab, dtype):
    make, rho = MATRICES[matrix]
    F = make()
    y, w = measured(F, rho, 0.05, 32)
    if slab == "nonnegative":
        y = y + (w.abs() - w) @ F.T
    fast, plain = both(
        BUILT[-1], lambda: csep.solve(F.to(dtype), y.to(dtype), SLABS[slab](rho), 0.05)
    )
    assert steps(fast) == steps(plain) and steps(plain) == list(plain.route)
    assert (fast.status == plain.status).double().mean() > 0.75
    assert (fast.iterations - plain.iterations).abs().median() <= 2
    apart = (fast.mean - plain.mean).square().sum(-1) / plain.variance.sum(-1)
    # On a learned dictionary, sweeps that do not converge amplify the rounding of each backend.
    most = 0.02 if matrix == "learned" else 0.005
    assert apart.median() < most and apart.quantile(0.8) < 10 * most
    assert (fast.free_energy - plain.free_energy).abs().median() < 0.25


def test_masks_lead_both_to_the_same_answer():
    F = gabor_atoms(128).float()
    y, mask = measured(F.double(), 0.03, 0.05, 96)[0].float(), torch.rand(96, len(F)) > 0.2
    prior = csep.SpikeAndSlab(0.03)
    fast, plain = both(BUILT[-1], lambda: csep.solve(F, y, prior, 0.05, mask=mask))
    apart = (fast.mean - plain.mean).square().sum(-1) / plain.variance.sum(-1)
    assert apart.quantile(0.95) < 0.01


@pytest.mark.parametrize("matrix", MATRICES)
def test_both_give_the_same_gradients(matrix):
    make, rho = MATRICES[matrix]
    F = make()
    y, w = measured(F, rho, 0.05, 16)

    def gradient():
        leaf = y.clone().requires_grad_()
        loss = (csep.solve(F, leaf, csep.SpikeAndSlab(rho), 0.05).mean - w).square().sum()
        return torch.autograd.grad(loss, leaf)[0]

    fast, plain = both(BUILT[-1], gradient)
    most = 0.6 if matrix == "learned" else 0.05
    assert ((fast - plain).norm(dim=-1) / plain.norm(dim=-1)).median() < most


@pytest.mark.parametrize("kind", ["iid", "correlated"])
def test_noiseless_full_sweeps_take_the_same_way(kind):
    F, y, _ = problems.draw(30, 60, 0.2, kind=kind, batch=8)
    traces = []

    def solve():
        traces.append(trace := [])
        return csep.solve(F, y, csep.SpikeAndSlab(0.2), method="full", callback=trace.append)

    fast, plain = both(BUILT[-1], solve)
    assert fast.route[0] == "full, compiled" and fast.status.equal(plain.status)
    for a, b in zip(traces[0][:8], traces[1][:8], strict=True):
        assert (a.free_energy, a.residual) == pytest.approx((b.free_energy, b.residual), rel=1e-6)


@pytest.mark.parametrize("slab", SLABS)
@pytest.mark.parametrize("size", [(1, 1), (5, 19), (24, 24), (40, 17)])
def test_full_sweeps_agree_to_rounding(size, slab):
    F = problems.matrix(*size) * torch.linspace(0.3, 3, size[1])
    F[-1] = F[0]
    y, noise = measured(F, 0.2, 0.1, 6)[0], torch.linspace(0.1, 0.3, 6)[:, None]
    fast, plain = both(BUILT[-1], lambda: csep.solve(F, y, SLABS[slab](0.2), noise, method="full"))
    assert fast.route[0] == "full, compiled" and fast.status.equal(plain.status)
    same = plain.converged
    assert fast.iterations[same].equal(plain.iterations[same])
    for name in ("mean", "variance", "inclusion", "free_energy"):
        assert_close(getattr(fast, name)[same], getattr(plain, name)[same], 1e-7)

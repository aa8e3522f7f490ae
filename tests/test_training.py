"""Training through the default layer, on columns that resemble each other."""

import pytest
import torch
from torch.nn.functional import normalize

import torch_csep as csep
from torch_csep import problems

from .ep.test_backends import SLABS
from .matrices import gabor_atoms, measured, moving_averages

pytestmark = pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")


@pytest.mark.parametrize("slab", SLABS)
def test_the_gradient_in_y_follows_differences_of_the_output(slab):
    F = moving_averages(80, 250)
    y, w = measured(F, 0.03, 0.05, 16)
    if slab == "nonnegative":
        y, w = y + (w.abs() - w) @ F.T, w.abs()

    def loss(y):
        return (csep.solve(F, y, SLABS[slab](0.03), 0.05).mean - w).square().sum(-1)

    leaf, steps = y.clone().requires_grad_(), 5e-5 * torch.eye(80, dtype=y.dtype)[:, None]
    (gradient,) = torch.autograd.grad(loss(leaf).sum(), leaf)
    slopes = (loss(y + steps) - loss(y - steps)).T / 1e-4
    assert torch.cosine_similarity(gradient, slopes).median() > 0.9
    assert 0.75 < (gradient.norm(dim=-1) / slopes.norm(dim=-1)).median() < 1.2


@pytest.mark.parametrize("output, tolerance", [("free_energy", 0.15), ("mean", 0.6)])
def test_the_gradients_in_the_values_follow_differences_of_the_output(output, tolerance):
    F = gabor_atoms()
    y, w = measured(F, 0.015, 0.05, 256)

    def loss(change):
        rho, scale, noise_std, gain = torch.tensor([0.05, 0.4, 0.1, 1.2]) * change.exp()
        post = csep.solve(gain * F, y, csep.SpikeAndSlab(rho, scale), noise_std)
        return (post.free_energy if output == "free_energy" else ((post.mean - w) @ F.T) ** 2).sum()

    zero = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(zero), zero)
    slopes = torch.stack([loss(step) - loss(-step) for step in 0.1 * torch.eye(4)]) / 0.2
    torch.testing.assert_close(gradient, slopes, rtol=tolerance, atol=0.01 * slopes.norm().item())


def descend(layer, loss, steps, rate):
    optimiser = torch.optim.Adam(layer.parameters(), rate, betas=(0.5, 0.9))
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.05, steps)
    for step in range(steps):
        optimiser.zero_grad()
        loss(step).backward()
        optimiser.step()
        schedule.step()


def test_descent_recovers_a_planted_rho_and_noise():
    F = gabor_atoms().float()
    layer = csep.EPLayer(F, 0.04, 1.0, 0.15, learn=("rho", "noise_std"))

    def loss(step):
        y = measured(F.double(), 0.015, 0.05, 64, seed=step)[0].float()
        return layer(y, return_posterior=True).free_energy.mean()

    descend(layer, loss, 30, 0.2)
    assert layer.rho.item() == pytest.approx(0.015, rel=0.25)
    assert layer.noise_std.item() == pytest.approx(0.05, rel=0.1)


def test_descent_recovers_a_planted_dictionary():
    F = gabor_atoms()
    start = normalize(F + 0.06 * torch.randn(F.shape), dim=0).float()
    layer = csep.EPLayer(start, 0.015, 1.0, 0.1, learn="F")

    def loss(step):
        y, w = (x.float() for x in measured(F, 0.015, 0.05, 256, seed=step))
        return (layer(y) - w).square().sum(-1).mean()

    descend(layer, loss, 60, 0.02)
    before, after = (torch.cosine_similarity(x, F.float(), dim=0) for x in (start, layer.F))
    assert before.median() < 0.91 and after.median() > 0.96


@pytest.mark.parametrize("factor", [0.25, 0.5])
def test_a_noise_that_starts_too_low_is_pushed_up(factor):
    F, y, w = (x.float() for x in problems.draw(64, 128, 0.06, 0.05, batch=128))

    def loss(log_noise):
        post = csep.solve(F, y, csep.SpikeAndSlab(0.06), log_noise.exp())
        return (post.mean - w).square().sum()

    at = torch.tensor(0.05 * factor).log()
    slope = (loss(at + 0.2) - loss(at - 0.2)) / 0.4
    (gradient,) = torch.autograd.grad(loss(at.requires_grad_()), at)
    assert slope < 0 and 0.25 < gradient / slope < 2


def test_a_noise_that_is_too_low_takes_no_ladder_and_stays_modest():
    F, y, w = (x.float() for x in problems.draw(128, 256, 0.1, 0.05, batch=8))
    post = csep.solve(F, y, csep.SpikeAndSlab(0.1), 0.05 / 2.5)
    assert len(post.route) == 1 and (post.status == csep.Status.SETTLED).any()
    assert (post.mean - w).square().sum() < 4 * post.variance.sum()
    assert torch.allclose(post.marginals.mean, post.mean, atol=1e-5)


def test_a_few_entries_are_chosen_from_a_diffuse_posterior():
    F = problems.matrix(128, 256).float()
    w = 0.1 * torch.randn(4, 256)
    w[:, :8] = 3.0
    post = csep.solve(F, w @ F.T, csep.SpikeAndSlab(0.5), 0.05)
    assert (post.inclusion > 0.05).sum(-1).min() > 200
    assert torch.equal(post.sparse(8) != 0, w == 3)

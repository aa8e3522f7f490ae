"""The solver for columns that resemble each other, against full EP, the sampler and the truth."""

import pytest
import torch
from torch.nn.functional import normalize

import torch_csep as csep
from torch_csep import problems

from ..matrices import gabor_atoms, measured, moving_averages
from ..oracles import assert_close
from .test_kernels import BUILT, threads, using

PRIOR = csep.SpikeAndSlab(0.03)
ROUTE = "set" if csep.kernels() == "off" else "set, compiled"


def coherent(batch, m=80, n=250):
    F = moving_averages(m, n)
    w = problems.signal(n, 7.5 / n, batch=batch, seed=1)
    return F, w @ F.T + 0.05 * torch.randn(batch, m), w


@pytest.mark.parametrize("level", ["off", *BUILT])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_comes_close_to_full_ep(level, dtype):
    F, y, w = (x.to(dtype) for x in coherent(24))
    with using(level):
        post = csep.solve(F, y, PRIOR, 0.05)
    full = csep.solve(F, y, PRIOR, 0.05, method="full")
    assert any(step.startswith("set") for step in post.route)
    assert (post.status != csep.Status.UNCONVERGED).all()
    assert problems.nmse_db(post.mean, w) < problems.nmse_db(full.mean, w) + 0.4
    assert (post.free_energy - full.free_energy).abs().median() < 0.3
    assert (post.inclusion - full.inclusion).abs().mean() < 0.003
    assert 0.5 < post.variance.sum() / (post.mean - w).square().sum() < 2


def test_it_recovers_supports_that_are_too_large_for_forward_selection():
    F, y, w = problems.draw(64, 256, 0.07, 0.02, batch=128)
    post = csep.solve(F, y, csep.SpikeAndSlab(0.07), 0.02)
    errors = (post.mean - w).square().sum(-1) / w.square().sum(-1)
    assert ROUTE in post.route and (errors > 0.05).sum() <= 4


def test_a_column_near_the_sum_of_two_does_not_take_their_place():
    F = normalize(problems.matrix(64, 256) + 0.2 * problems.matrix(64, 1, seed=1), dim=0)
    pairs = F[:, 0:40:2] + F[:, 1:40:2]
    F[:, 200:220] = normalize(
        pairs + 0.25 * normalize(problems.matrix(64, 20, seed=2), dim=0), dim=0
    )
    post = csep.solve(F, pairs.T + 0.02 * torch.randn(20, 64), PRIOR, 0.02)
    assert ROUTE in post.route and post.inclusion[:, 200:220].max() < 0.5
    assert post.inclusion[:, :40].sum() > 38


def test_the_threads_do_not_change_the_answer():
    F, y, _ = coherent(40)
    with threads(2):
        expected = csep.solve(F, y, PRIOR, 0.05).mean
    with threads(1):
        assert_close(csep.solve(F, y, PRIOR, 0.05).mean, expected, 1e-5)


def test_a_hundred_thousand_columns_need_no_square_matrix():
    F = moving_averages(96, 100_000).float()
    y = F[:, [5, 70_000]].sum(-1) + 0.01 * torch.randn(96)
    post = csep.solve(F, y, csep.SpikeAndSlab(2e-5), 0.01)
    assert post.route[-1] == ROUTE
    assert (post.inclusion > 0.5).nonzero().flatten().tolist() == [5, 70_000]


def test_its_variances_are_honest_on_a_learned_dictionary():
    F = gabor_atoms()
    y, w = measured(F, 0.015, 0.05, 256)
    post = csep.solve(F, y, csep.SpikeAndSlab(0.015), 0.05)
    error, claimed = (post.mean - w).square().sum(-1), post.variance.sum(-1)
    assert ROUTE in post.route and 0.4 < error.sum() / claimed.sum() < 1.7
    assert (error > 10 * claimed).double().mean() < 0.03


@pytest.mark.parametrize("copies, rho", [(20, 0.001), (50, 0.005)])
def test_many_near_copies_share_one_effect(copies, rho):
    F = torch.randn(150, 400 // copies).repeat_interleave(copies, 1) + 0.15 * torch.randn(150, 400)
    y = F[:, 0] + F[:, 200] + 2 * torch.randn(8, 150)
    post, exact = (
        csep.solve(F, y, csep.SpikeAndSlab(rho), 2.0, method=method) for method in ("auto", "gibbs")
    )
    assert ROUTE in post.route
    assert (post.inclusion - exact.inclusion).abs().sum(-1).mean() < 1.6

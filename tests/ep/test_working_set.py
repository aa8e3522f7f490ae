"""The compiled route for coherent columns, against full EP and the sampler."""

import pytest
import torch
from torch.nn.functional import normalize

import torch_csep as csep
from torch_csep import problems
from torch_csep.ep.support import gram

from ..oracles import assert_close
from .test_kernels import BUILT, each_level, threads, using

pytestmark = pytest.mark.skipif(not BUILT, reason="installed without a compiler")
PRIOR, ROUTE = csep.SpikeAndSlab(0.03), "working set, compiled"


def coherent(batch, m=80, n=250):
    F = problems.matrix(m, n + 2).unfold(1, 3, 1).mean(-1) * 3**0.5
    w = problems.signal(n, 7.5 / n, batch=batch, seed=1)
    return F, w @ F.T + 0.05 * torch.randn(batch, m), w


@each_level
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_comes_close_to_full_ep(level, dtype):
    F, y, w = (x.to(dtype) for x in coherent(24))
    with using(level):
        post = csep.solve(F, y, PRIOR, 0.05)
    full = csep.solve(F, y, PRIOR, 0.05, method="full")
    assert ROUTE in post.route and (post.status != csep.Status.UNCONVERGED).all()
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
    assert ROUTE in post.route and post.inclusion[:, 200:220].max() < 0.1


def test_the_size_of_the_cache_and_the_threads_do_not_change_the_answer(monkeypatch):
    F, y, _ = coherent(40)
    with threads(2):
        expected = csep.solve(F, y, PRIOR, 0.05).mean
    monkeypatch.setattr(gram, "MOST_ELEMENTS", 1)
    with threads(1):
        assert_close(csep.solve(F, y, PRIOR, 0.05).mean, expected, 1e-5)


def test_a_hundred_thousand_columns_need_no_square_matrix():
    F = problems.matrix(96, 100_002).unfold(1, 3, 1).mean(-1).float() * 3**0.5
    y = F[:, [5, 70_000]].sum(-1) + 0.01 * torch.randn(96)
    post = csep.solve(F, y, csep.SpikeAndSlab(2e-5), 0.01)
    assert post.route == (ROUTE,)
    assert (post.inclusion > 0.5).nonzero().flatten().tolist() == [5, 70_000]


@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
def test_its_gradient_is_near_that_of_full_ep():
    F, y, w = coherent(12)
    grads = []
    for method in ("auto", "full"):
        leaf = y.clone().requires_grad_()
        (csep.solve(F, leaf, PRIOR, 0.05, method=method).mean * w).sum().backward()
        grads.append(leaf.grad)
    assert ((grads[0] - grads[1]).norm(dim=-1) / grads[1].norm(dim=-1)).median() < 0.1

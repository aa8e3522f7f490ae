"""Fixed points that are sure of themselves and wrong must not be marked as converged."""

import pytest
import torch
from torch.nn.functional import one_hot

import torch_csep as csep
from torch_csep import problems
from torch_csep.ep import rivals
from torch_csep.likelihoods import Clipped, Sign

pytestmark = pytest.mark.filterwarnings("ignore")


def thinned(m, n, share):
    F = problems.matrix(m, n) * (torch.rand(m, n) < share)
    return F + torch.eye(m)[:, torch.arange(n) % m] / m**0.5


def excess(post, w):
    return (post.mean - w).square().sum(-1) / post.variance.sum(-1)


def test_a_crowded_support_must_beat_the_answer_that_commits_to_none():
    F, w = thinned(80, 160, 0.15), problems.signal(160, 0.28, batch=48)
    post = csep.solve(F, w @ F.T + 0.01 * torch.randn(48, 80), csep.SpikeAndSlab(0.28), 0.01)
    assert post.converged.sum() >= 10 and (excess(post, w)[post.converged] > 10).sum() <= 1


def test_under_masks_a_rival_still_takes_tied_sweeps_alone(monkeypatch):
    """The moving set would commit to a support, and a rival must commit to none."""
    steps, solve = set(), rivals.solve

    def recorded(task, context):
        state = solve(task, context)
        steps.update(name.removesuffix(", compiled") for name in context.route)
        return state

    monkeypatch.setattr(rivals, "solve", recorded)
    F, w = problems.matrix(48, 32).float().repeat(1, 3), problems.signal(96, 0.1, batch=8).float()
    F = F + 0.05 * torch.randn(48, 96)  # near copies, on which tied sweeps are never the default
    y = w @ F.T + 0.3 * torch.randn(8, 48)
    csep.fit(F, y, mask=torch.rand(y.shape) > 0.2)
    assert "tied" in steps and steps <= {"tied", "held", "forward selection"}


def test_signs_of_exact_zeros_do_not_fix_the_norm():
    F, w = thinned(32, 16, 0.15), problems.signal(16, 0.3, batch=32)
    post = csep.solve(F, Sign().sample(w @ F.T), csep.SpikeAndSlab(0.3), likelihood=Sign())
    assert not (post.converged & (excess(post, w) > 1e3)).any()


def test_a_tall_operator_without_noise_gives_w_and_its_support():
    F = problems.matrix(128, 66).unfold(1, 3, 1).mean(-1)
    w = 1e-4 * problems.signal(64, 0.5, batch=4)
    post = csep.fit(
        csep.Operator(lambda x: x @ F.T, lambda x: x @ F, F.shape), w @ F.T, noise_std=0
    )
    assert post.converged.all() and (post.mean - w).abs().max() < 1e-12
    assert torch.equal(post.inclusion > 0.5, w != 0)


def with_one_near_copy(batch):
    """Column 1 nearly repeats column 100. The first half of the signals use it."""
    F = problems.matrix(128, 256)
    F[:, 1] = 0.99 * F[:, 100] + 0.14 * F[:, 1]
    w = problems.signal(256, 0.08, batch=batch)
    w[:, 100] = 0
    w[:, 1] = torch.arange(batch) < batch / 2
    return F, w @ F.T + 0.03 * torch.randn(batch, 128), w


@pytest.mark.parametrize("kernels", ["", "off"])
@pytest.mark.parametrize("use", ["plain", "own matrices", "masks"])
def test_one_near_copy_among_unlike_columns_gets_its_own_variance(use, kernels, monkeypatch):
    monkeypatch.setenv("TORCH_CSEP_KERNELS", kernels)
    F, y, _ = with_one_near_copy(16)
    options = {}
    if use == "own matrices":
        F = F.repeat(16, 1, 1)
    if use == "masks":
        options["mask"] = torch.rand(y.shape) > 0.1
    post = csep.solve(F, y, csep.SpikeAndSlab(0.08), 0.03, **options)
    full, tied = (
        csep.solve(F, y, csep.SpikeAndSlab(0.08), 0.03, method=method, **options)
        for method in ("full", "tied")
    )
    ours, of_full, of_tied = (x.variance[:8, [1, 100]].sum() for x in (post, full, tied))
    assert ours > 0.7 * of_full > 2 * of_tied


def test_under_a_likelihood_a_near_copy_gets_full_sweeps():
    F, y, _ = with_one_near_copy(16)
    given = F, y[:8].clamp(-1, 1), csep.SpikeAndSlab(0.08), 0.03
    ours, tied = (csep.solve(*given, likelihood=Clipped(-1, 1), method=x) for x in ("auto", "tied"))
    assert ours.variance[:, [1, 100]].sum() > 3 * tied.variance[:, [1, 100]].sum()


@pytest.mark.parametrize("kernels", ["", "off"])
@pytest.mark.parametrize("kind", ["sum", "dummies"])
def test_a_few_dependent_columns_of_a_tall_matrix_are_told_apart(kind, kernels, monkeypatch):
    monkeypatch.setenv("TORCH_CSEP_KERNELS", kernels)
    F, w = problems.matrix(240, 120), problems.signal(120, 0.05, batch=16)
    if kind == "sum":
        F[:, 0] = F[:, 1:4].sum(1) / 3**0.5
    else:
        F[:, :4] = (one_hot(torch.arange(240) % 4) - 0.25) / 45**0.5
    w[:, :4] = torch.tensor([1.0, 0, 0, 0])
    post = csep.solve(F, w @ F.T + 0.03 * torch.randn(16, 240), csep.SpikeAndSlab(0.05), 0.03)
    assert problems.nmse_db(post.mean, w) < -22 and excess(post, w).max() < 10


def test_tied_sweeps_admit_their_doubt_about_a_near_copy():
    F, y, _ = with_one_near_copy(16)
    post = csep.solve(F, y, csep.SpikeAndSlab(0.08), 0.03, method="tied")
    assert not post.converged[:8].any() and post.converged[8:].all()

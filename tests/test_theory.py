"""Thresholds, predicted errors, random problems and metrics."""

import math

import pytest
import torch
from scipy import fft, stats

import torch_csep as csep
from torch_csep import problems, theory

from .oracles import assert_close


@pytest.mark.parametrize(
    ("rho", "l1", "ep"),
    [
        (0.0, 0.0, 0.0),
        (0.1, 0.3288, 0.2076),
        (0.2, 0.5111, 0.3554),
        (0.3, 0.6456, 0.4802),
        (0.4, 0.7497, 0.5892),
        (0.5, 0.8313, 0.6857),
        (0.7, 0.9416, 0.8463),
        (0.9, 0.9936, 0.9644),
        (1.0, 1.0, 1.0),
    ],
)
def test_thresholds(rho, l1, ep):
    assert theory.l1_threshold(rho) == pytest.approx(l1, abs=1e-4)
    assert theory.ep_threshold(rho) == pytest.approx(ep, abs=1e-4)


@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
@pytest.mark.parametrize(
    ("rho", "alpha", "noise_std"),
    [(0.15, 0.5, 0.05), (0.1, 0.3, 0.2), (0.3, 0.35, 0.0), (0.2, 1.5, 0.1)],
)
def test_predicted_error_matches_real_runs(rho, alpha, noise_std):
    F, y, w = problems.draw(round(600 * alpha), 600, rho, noise_std, batch=32)
    post = csep.solve(F, y, csep.SpikeAndSlab(rho), noise_std, method="tied")
    assert problems.mse(post.mean, w).mean().item() == pytest.approx(
        theory.predicted_mse(rho, alpha, noise_std), rel=0.12
    )


def test_predicted_error_in_closed_form():
    assert theory.predicted_mse(1.0, 0.4, scale=2.0) == pytest.approx(4 * 0.6, rel=1e-5)
    assert theory.predicted_mse(0.3, 0.49) == 0 < theory.predicted_mse(0.3, 0.47)
    # With faint noise the support is known, and least squares errs by k noise_var M / (M - k).
    assert theory.predicted_mse(0.1, 0.5, 1e-5) == pytest.approx(0.1 * 1e-10 / 0.8, rel=0.01)
    with pytest.raises(ValueError, match="alpha must be"):
        theory.predicted_mse(0.1, 0.0)
    with pytest.raises(ValueError, match="rho must be"):
        theory.l1_threshold(1.2)


@pytest.mark.parametrize("kind", ["iid", "correlated", "dct", "circulant", "toeplitz"])
def test_problems_are_seeded_batched_and_normalised(kind):
    state = torch.get_rng_state()
    F, y, w = problems.draw(6, 10, 0.3, kind=kind, batch=(2, 3), shared=False, seed=7)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(
        y, problems.draw(6, 10, 0.3, kind=kind, batch=(2, 3), shared=False, seed=7).y
    )
    assert F.shape == (2, 3, 6, 10) and not torch.equal(F[0, 0], F[0, 1])
    assert ((w != 0).sum(-1) == 3).all()
    assert_close(F.square().sum(-2).mean(-1), 1.0)
    assert_close(y, (F @ w[..., None])[..., 0])


def test_matrices_have_their_structure():
    rows = problems.matrix(8, 8, "dct") @ torch.tensor(
        fft.dct(torch.eye(8).double().numpy(), norm="ortho")
    )
    assert_close(rows.sort().values, [0.0] * 7 + [1.0])
    circulant = problems.matrix(5, 8, "circulant")
    assert all(any(torch.equal(row, circulant[0].roll(k)) for k in range(8)) for row in circulant)
    toeplitz = problems.matrix(8, 8, "toeplitz")
    assert sum(torch.equal(a[1:], b[:-1]) for a in toeplitz for b in toeplitz) == 7
    assert len(toeplitz.unique()) == 15
    values = torch.linalg.svdvals(problems.matrix(100, 200, "correlated", rank=3))
    assert values[2] > 3 * values[3]


def test_metrics():
    truth, estimate = torch.tensor([[2.0, 0, 0, -1]]), torch.tensor([[1.0, 0.5, 0, -1]])
    assert problems.mse(estimate, truth).tolist() == [1.25 / 4]
    assert [x.item() for x in problems.mse_split(estimate, truth)] == [1 / 4, 0.25 / 4]
    assert problems.nmse_db(estimate, truth) == pytest.approx(10 * math.log10(1.25 / 5))
    assert_close(problems.pearson(estimate, truth), stats.pearsonr(estimate[0], truth[0])[0])
    with pytest.raises(ValueError, match="one shape"):
        problems.mse(estimate, truth.T)

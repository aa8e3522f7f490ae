"""Matrices with structure, against the truth and the exact sampler."""

import pytest
import torch

import torch_csep as csep
from benchmarks.matrices import STRUCTURED, planted, structured
from torch_csep import Status, problems

from ..oracles import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
HARD = "blur", "spike waveform", "over-complete DCT"


def errors(post, w):
    return (post.mean - w).abs().square().sum(-1)


def far_off(post, w):
    """The count of signals whose error is large, and over ten times what they claim."""
    error = errors(post, w)
    return ((error > 10 * post.variance.sum(-1)) & (error > 0.01 * w.abs().square().sum(-1))).sum()


@pytest.mark.parametrize("kind", STRUCTURED)
def test_the_default_is_near_the_sampler(kind):
    (F, y, w), (rho, noise_std) = planted(kind, 24), STRUCTURED[kind]
    post, exact = (
        csep.solve(F, y, csep.SpikeAndSlab(rho), noise_std, method=x) for x in ("auto", "gibbs")
    )
    assert errors(post, w).median() < (1.6 if kind in HARD else 1.15) * errors(exact, w).median()
    assert far_off(post, w) <= (3 if kind in HARD else 1)


@pytest.mark.parametrize("use", ["fit", "float64", "mask", "complex", "torch"])
def test_a_low_pass_matrix_with_other_options(use, monkeypatch):
    monkeypatch.setenv("TORCH_CSEP_KERNELS", "off" if use == "torch" else "")
    F, y, w = planted("low-pass", 16, n=128)
    if use == "float64":
        F, y = F.double(), y.double()
    if use == "complex":  # the steering vectors of an array of antennas
        F = torch.fft.fft(torch.eye(128))[:100] / 10
        w = w * torch.randn(w.shape, dtype=F.dtype).sgn()
        y = w @ F.T + 0.01 * torch.randn(16, 100, dtype=F.dtype)
    mask = torch.rand(y.shape) > 0.03 if use == "mask" else None
    prior = csep.SpikeAndSlab(0.1)
    post = csep.fit(F, y) if use == "fit" else csep.solve(F, y, prior, 0.01, mask=mask)
    assert far_off(post, w) == 0 and problems.nmse_db(post.mean, w) < -30


@pytest.mark.parametrize("kind", ["iid", "correlated", "dct", *STRUCTURED])
def test_only_a_random_matrix_gets_tied_sweeps(kind):
    F = planted(kind, 1).F if kind in STRUCTURED else problems.matrix(128, 256, kind).float()
    post = csep.solve(F, F[:, :200:10].sum(-1), csep.SpikeAndSlab(0.1), 0.01)
    assert post.route[0].startswith("set" if kind in STRUCTURED else "tied")


@pytest.mark.parametrize(("kind", "m", "rho"), [("blur", 64, 0.08), ("low-pass", 100, 0.15)])
def test_exact_is_true_where_neighbours_can_stand_in_for_a_column(kind, m, rho):
    F, w = structured(kind, m, 128), problems.signal(128, rho, batch=200)
    post = csep.solve(F.float(), (w @ F.T).float(), csep.SpikeAndSlab(rho))
    right = errors(post, w) <= 1e-3 * w.square().sum(-1)
    assert right[post.status == Status.EXACT].all() and right.double().mean() > 0.95


@pytest.mark.parametrize("kind", ["blocks", "iid", "tiny"])
def test_a_signal_alone_gets_the_answer_that_it_gets_in_a_batch(kind):
    F, y, _ = planted("blocks", 80)
    if kind != "blocks":
        size = (128, 256) if kind == "iid" else (16, 32)
        F, y, _ = (x.float() for x in problems.draw(*size, 0.1, 0.01, batch=80))
    together = csep.solve(F, y, csep.SpikeAndSlab(0.1), 0.01)
    for b in range(3):
        assert_close(csep.solve(F, y[b], csep.SpikeAndSlab(0.1), 0.01).mean, together.mean[b], 1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_very_faint_noise_in_double_precision(seed):
    F, y, w = problems.draw(128, 256, 0.1, 1e-9, batch=4, seed=seed)
    post = csep.solve(F, y, csep.SpikeAndSlab(0.1), 1e-9)  # a ScaleWarning would be an error
    assert (errors(post, w) < 3e-18 * (w != 0).sum(-1)).all()

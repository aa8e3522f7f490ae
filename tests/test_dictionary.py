"""Learning a dictionary, and codes with exact zeros."""

import itertools
import os
import sys

import pytest
import torch
import torch.distributed as dist
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.nn.functional import normalize
from torch.utils.data import DataLoader, TensorDataset

import torch_csep as csep
from torch_csep import learn_dictionary, problems
from torch_csep.estimators import SpikeAndSlabDictionary
from torch_csep.likelihoods import Clipped

from .oracles import assert_close, double, gaussian_posterior


def planted(count=6000, positive=False):
    generator = torch.Generator().manual_seed(0)
    F = normalize(torch.randn(24, 36, generator=generator), dim=0)
    w = torch.randn(count, 36, generator=generator) * (
        torch.rand(count, 36, generator=generator) < 0.08
    )
    return F, (w.abs() if positive else w) @ F.T + 0.03 * torch.randn(
        count, 24, generator=generator
    )


def found(F, learned):
    return float(((F.T @ torch.as_tensor(learned).float()).abs().amax(1) > 0.97).float().mean())


@pytest.mark.parametrize(
    ("slab", "kernels"),
    [("gaussian", ""), ("gaussian", "off"), ("nonnegative", ""), ("mixture", "")],
)
def test_it_finds_the_atoms_and_the_noise(slab, kernels, monkeypatch):
    monkeypatch.setenv("TORCH_CSEP_KERNELS", kernels)
    F, y = planted(positive=slab == "nonnegative")
    layer = learn_dictionary(y, 36, slab)
    assert found(F, layer.F) > 0.94 and 0.025 < layer.noise_std < 0.05
    assert layer.rho.shape == (36,) and 0.06 < layer.rho.mean() < 0.12
    assert problems.nmse_db(layer(y[:200]) @ layer.F.T, y[:200]) < -18


def test_units_rows_of_zeros_and_an_offset():
    (F, y), shift = planted(), torch.linspace(3, 9, 24)
    layer = learn_dictionary(torch.cat([1e-8 * (y + shift), 0 * y]), 36, offset=True)
    assert found(F, layer.F) > 0.94 and 0.025 < 1e8 * layer.noise_std < 0.05
    assert (1e8 * layer.offset - shift).abs().max() < 0.02
    fresh = csep.EPLayer(F, torch.full((36,), 0.1), torch.ones(36))
    fresh.load_state_dict(layer.state_dict())
    assert torch.equal(fresh(1e-8 * (y[:9] + shift)), layer(1e-8 * (y[:9] + shift)))


def test_a_data_loader_with_missing_entries():
    F, y = planted()
    y = y.where(torch.rand(y.shape) > 0.15, torch.nan)
    layer = learn_dictionary(DataLoader(TensorDataset(y, y[:, 0]), 100), 36, mask=torch.isfinite)
    assert found(F, layer.F) > 0.94 and layer.noise_std < 0.06


def test_a_stream_that_ends_early_is_named():
    with pytest.warns(csep.ConvergenceWarning, match="ran out after 10 steps"):
        learn_dictionary(iter(planted(2560)[1].split(256)), 36)


def test_a_start_and_a_given_noise_are_used():
    F, y = planted()
    layer = learn_dictionary(y.numpy(), 36, noise_std=0.03, init=5 * F)
    assert (F * layer.F).sum(0).min() > 0.99 and float(layer.noise_std) == pytest.approx(0.03)


def test_a_target_for_the_count_of_non_zeros():
    y = torch.randn(4000, 16) * torch.rand(4000, 1) * torch.linspace(0.3, 1, 16)
    post = learn_dictionary(y, 24, nonzeros=4)(y[:1000], return_posterior=True)
    assert float((post.sparse() != 0).sum() / 1000) == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize("noise_std", [None, 0.005])
def test_a_low_noise_neither_freezes_nor_scatters_the_atoms(noise_std):
    F, y, _ = problems.draw(32, 32, 0.1, 0.005, batch=6000, fixed_count=False, seed=3)
    layer = learn_dictionary(y, 32, noise_std=noise_std)
    assert found(normalize(F, dim=0).float(), layer.F) > 0.93 and layer.noise_std < 0.01


@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
def test_spare_atoms_are_no_twins_and_get_a_warning():
    F, y = planted()
    with pytest.warns(UserWarning, match="of the 56 atoms are hardly used"):
        layer = learn_dictionary(y, 56)
    assert found(F, layer.F) > 0.94 and (layer.F.T @ layer.F).abs().fill_diagonal_(0).max() <= 0.9
    assert (layer(y, return_posterior=True).inclusion.sum(0) > 0.3).all()


def test_an_interrupted_run_resumes_to_the_same_result(tmp_path):
    y, path, steps = planted()[1], tmp_path / "run.pt", []

    def interrupt(progress):
        if progress.sweep == 50:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        learn_dictionary(y, 36, checkpoint=path, callback=interrupt)
    resumed = learn_dictionary(y, 36, checkpoint=path, callback=steps.append)
    assert steps[0].sweep == 41 and torch.equal(resumed.F, learn_dictionary(y, 36).F)
    with pytest.raises(ValueError, match="another checkpoint"):
        learn_dictionary(y, 30, checkpoint=path)


def test_the_monitor_and_the_bar(tmp_path, capsys):
    with csep.TensorBoardMonitor(tmp_path) as monitor, pytest.warns(csep.ConvergenceWarning):
        learn_dictionary(planted()[1], 36, max_steps=8, callback=monitor, progress=True)
    log = EventAccumulator(str(tmp_path)).Reload()
    assert "8 steps" in capsys.readouterr().err
    assert [
        len(log.Scalars(f"ep/{x}")) for x in ("free_energy", "nonzeros", "noise_std", "idle")
    ] == [8] * 4


def learn_on_a_rank(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    F, own = planted()[0], torch.arange(36) % 2 == rank  # each rank sees only half of the atoms
    w = torch.randn(3000, 36) * (torch.rand(3000, 36) < 0.15) * own
    torch.save(learn_dictionary(w @ F.T + 0.03 * torch.randn(3000, 24), 36).F, f"{folder}/{rank}")
    dist.destroy_process_group()


@pytest.mark.slow
def test_two_ranks_learn_one_dictionary(tmp_path):
    torch.multiprocessing.spawn(learn_on_a_rank, (str(tmp_path),), 2)
    first, second = (torch.load(tmp_path / str(rank)) for rank in range(2))
    assert torch.equal(first, second) and found(planted()[0], first) > 0.85


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": torch.randn(20, 24)}, "only 20 different rows"),
        ({"y": torch.zeros(99, 24)}, "nothing to learn"),
        ({"y": torch.randn(24)}, "a signal in each row"),
        ({"y": torch.full((99, 24), torch.nan)}, "row 0 is not"),
        ({"y": [torch.randn(99, 24), torch.randn(99, 23)]}, "rows of 24 and of 23"),
        ({"atoms": 0}, "positive integer"),
        ({"nonzeros": 40}, "between 0 and atoms"),
        ({"init": torch.randn(36, 24)}, r"shape \(24, 36\)"),
    ],
)
def test_misuse_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        learn_dictionary(**{"y": torch.randn(99, 24), "atoms": 36} | change)


def test_the_transformer_learns_piece_by_piece():
    (F, y), model = planted(), SpikeAndSlabDictionary(36, transform_n_nonzero_coefs=6)
    for _ in range(14):
        model.partial_fit(y.numpy())
    codes = model.transform(y[:300].numpy())
    assert found(F, model.components_.T) > 0.9 and (codes != 0).sum(1).max() == 6
    assert problems.nmse_db(model.inverse_transform(codes), y[:300]) < -17


def test_sparse_is_the_mean_on_the_likeliest_support():
    F, y, _ = problems.draw(8, 8, 0.25, 0.03, batch=6)
    codes = csep.solve(F, y, csep.SpikeAndSlab(0.25), 0.03).sparse()
    gates = double(list(itertools.product([0, 1], repeat=8)))
    for row, code in zip(y, codes, strict=True):
        fits = [gaussian_posterior(F, row, 0 * g, g, 0.03**2) for g in gates]
        best = (torch.stack([x[2] for x in fits]) + gates.sum(1) * double(0.25).logit()).argmax()
        assert ((code != 0) == gates[best]).all()
        assert_close(code, fits[best][0])


ROUTES = {
    "tied": lambda F, y: (F, y, {"method": "tied"}),
    "full": lambda F, y: (F, y, {"method": "full"}),
    "operator": lambda F, y: (csep.Operator(lambda w: w @ F.T, lambda x: x @ F, F.shape), y, {}),
    "complex": lambda F, y: (1j * F, 1j * y, {}),
    "real signal": lambda F, y: (1j * F, 1j * y, {"real_signal": True}),
    "masked": lambda F, y: (F, y, {"mask": torch.rand(y.shape) > 0.1}),
    "clipped": lambda F, y: (F, y.clamp(-0.3, 0.3), {"likelihood": Clipped(-0.3, 0.3)}),
    "joint": lambda F, y: (F, y, {"joint": True}),
    "gibbs": lambda F, y: (F, y.detach(), {"method": "gibbs"}),
    "non-negative": lambda F, y: (F, y, {"prior": csep.NonNegativeSpikeAndSlab(0.06)}),
    "mixture": lambda F, y: (F, y, {"prior": csep.MixtureSpikeAndSlab(0.06, [0.5, 1.5])}),
    "discrete": lambda F, y: (F, y, {"prior": csep.Discrete([0, 1], [0.94, 0.06])}),
    "noiseless": lambda F, y: (F, y, {"noise_std": 0.0}),
}


@pytest.mark.parametrize("route", ROUTES)
def test_sparse_on_every_route(route):
    F, w = problems.matrix(40, 64), (torch.arange(64) % 16 == 0).double().expand(2, -1)
    leaf = (w @ F.T + 0.005 * torch.randn(2, 40) * (route != "noiseless")).requires_grad_()
    F, y, options = ROUTES[route](F, leaf)
    post = csep.solve(F, y, **{"prior": csep.SpikeAndSlab(0.06), "noise_std": 0.01} | options)
    codes = post.sparse()
    assert ((codes != 0) == (w != 0)).all() and problems.nmse_db(codes, w) < -28
    assert [(post.sparse(k) != 0).sum(-1).tolist() for k in (0, 3, 9)] == [[0, 0], [3, 3], [4, 4]]
    if route not in ("gibbs", "discrete"):
        ours, theirs = (
            torch.autograd.grad((x.real * w).sum(), leaf, retain_graph=True)[0]
            for x in (codes, post.mean)
        )
        assert problems.nmse_db(ours, theirs) < -12


def test_the_gradient_of_sparse_matches_finite_differences(noisy):
    leaves = [x.clone().requires_grad_() for x in (noisy[0], noisy[1][0], double(0.1))]
    assert torch.autograd.gradcheck(
        lambda F, y, noise: csep.solve(F, y, csep.SpikeAndSlab(0.1), noise).sparse(2),
        leaves,
        fast_mode=True,
    )

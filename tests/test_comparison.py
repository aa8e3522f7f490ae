"""`compare`, against enumeration and closed forms."""

import pyro
import pytest
import torch

import torch_csep as csep
from torch_csep import problems

from .oracles import assert_close
from .test_monitor import read, values

PRIOR = csep.SpikeAndSlab(0.2)
QUICK = {"steps": 20, "progress": False}


def test_on_orthogonal_columns_every_method_is_exact():
    F, noise = torch.eye(6).double(), torch.linspace(20, 50, 6).double()
    prior = csep.SpikeAndSlab(0.3, scale=100.0, loc=30.0)
    y = prior.sample((2, 6)).double() + noise * torch.randn(2, 6)
    exact = prior.tilt(y, noise**2)
    results = csep.compare(F, y, prior, noise, steps=400, progress=False)
    assert list(results) == ["ep", "mean_field", "gibbs"] and results["gibbs"].log_evidence is None
    for x in results.values():
        assert_close(x.mean / 100, exact.mean / 100, 0.03)
        assert_close(x.variance / 1e4, exact.variance / 1e4, 0.03)
        assert_close(x.inclusion, exact.inclusion, 0.05)
        assert x.seconds > 0
    evidence = prior.log_normalizer(y, noise**2).sum(-1)
    for name in ("ep", "mean_field"):
        assert (results[name].log_evidence - evidence).abs().max() < 0.05


@pytest.mark.slow
def test_the_horseshoe_comes_near_the_sampler():
    F, y, _ = (x.float() for x in problems.draw(12, 8, 0.25, 0.1, batch=2))
    results = csep.compare(F, y, PRIOR, 0.1, horseshoe=True, nuts=True, steps=160, progress=False)
    for name in ("horseshoe", "nuts"):
        x, exact = results[name], results["gibbs"]
        assert x.mean.dtype == torch.float32 and problems.nmse_db(x.mean, exact.mean) < -12
        assert (x.inclusion - exact.inclusion).abs().mean() < 0.2
    assert (results["horseshoe"].log_evidence - results["ep"].log_evidence).abs().max() < 6


def test_the_truth_changes_only_the_table_and_nothing_of_the_users_is_touched(noisy, capsys):
    pyro.param("loc", torch.ones(1))
    state = torch.get_rng_state()
    with torch.inference_mode():
        blind = csep.compare(noisy.F, noisy.y, PRIOR, 0.1, horseshoe=True, **QUICK)
    assert not capsys.readouterr().err
    told = csep.compare(noisy.F.numpy(), noisy.y, PRIOR, 0.1, w=noisy.w, horseshoe=True, steps=20)
    assert "mean_field" in capsys.readouterr().err
    assert all(torch.equal(x.mean, told[name].mean) for name, x in blind.items())
    assert "against the sampler" in str(blind) and "against the true w" in str(told)
    assert f"{problems.nmse_db(told['ep'].mean, noisy.w):.3f}" in str(told).splitlines()[2]
    assert torch.equal(state, torch.get_rng_state()) and list(pyro.get_param_store()) == ["loc"]


def test_each_method_is_a_run_with_a_shared_chart(noisy, tmp_path):
    results = csep.compare(noisy.F, noisy.y, PRIOR, 0.1, log_dir=tmp_path, **QUICK)
    assert {x.name for x in tmp_path.iterdir()} == set(results)
    for name in ("ep", "mean_field"):
        last = values(read(tmp_path / name), "compare/free_energy")[-1]
        assert last == pytest.approx(-results[name].log_evidence.mean().item(), rel=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise_std": 0.0}, "positive"),
        ({"prior": csep.NonNegativeSpikeAndSlab(0.1)}, "needs a SpikeAndSlab"),
        ({"y": torch.ones(20) * 1j}, "real"),
        ({"y": torch.ones(0, 20)}, "no signal"),
        ({"w": torch.ones(40)}, "shape"),
        ({"steps": 1}, "steps"),
    ],
)
def test_what_cannot_be_compared_is_named(noisy, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        csep.compare(**{"F": noisy.F, "y": noisy.y, "prior": PRIOR, "noise_std": 0.1} | change)

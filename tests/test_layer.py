"""EPLayer inside ordinary PyTorch training."""

import copy
import io
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_csep as csep
from torch_csep import problems

from .oracles import assert_close

EVERYTHING = ("rho", "scale", "noise_std", "F")
HERE = Path(__file__).parent


@pytest.fixture
def y(noisy):
    return noisy.y.float()


@pytest.fixture
def layer(noisy):
    return csep.EPLayer(noisy.F.float(), noise_std=0.1, learn=EVERYTHING)


def grads(layer, loss):
    return torch.cat([g.flatten() for g in torch.autograd.grad(loss, list(layer.parameters()))])


def reference(layer, y):
    return csep.solve(layer.F, y, csep.SpikeAndSlab(layer.rho, layer.scale), layer.noise_std).mean


@pytest.mark.parametrize("learn", [(), "rho", ("scale", "F"), EVERYTHING])
def test_state_and_natural_units(noisy, learn):
    layer = csep.EPLayer(noisy.F, rho=0.2, scale=2.0, noise_std=0.3, learn=learn)
    assert set(layer.state_dict()) == {"F", "rho_logit", "log_scale", "log_noise_std"}
    assert len(list(layer.parameters())) == (1 if learn == "rho" else len(learn))
    assert_close(torch.stack([layer.rho, layer.scale, layer.noise_std]), [0.2, 2.0, 0.3], 1e-12)
    assert "M=20, N=40, rho=0.2, scale=2, noise_std=0.3" in repr(layer)
    assert layer.F.data_ptr() != noisy.F.data_ptr()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"learn": ["sigma"]}, "not 'sigma'"),
        ({"learn": "noise_std"}, "positive to be learned"),
        ({"learn": "rho", "rho": 1.0}, "strictly between"),
        ({"rho": 2.0}, "between 0 and 1"),
        ({"rho": [0.1] * 3}, "does not broadcast"),
        ({"weights": [1.0]}, "mixture"),
        ({"method": "fast"}, "method must be"),
    ],
)
def test_bad_arguments(noisy, arguments, message):
    with pytest.raises(ValueError, match=message):
        csep.EPLayer(noisy.F, **arguments)


def test_the_default_is_noiseless_and_fits_in_sequential(clean):
    assert_close(nn.Sequential(nn.Identity(), csep.EPLayer(clean.F))(clean.y), clean.w)


@pytest.mark.parametrize("objective", ["free_energy", "supervised"])
def test_stock_optimisers_learn_rho(objective):
    F, y, w = problems.draw(30, 48, 0.125, 0.1, batch=32)
    layer = csep.EPLayer(F, rho=0.6, noise_std=0.1, learn="rho")
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.25, betas=(0.5, 0.8))
    for _ in range(20):
        optimizer.zero_grad()
        post = layer(y, return_posterior=True)
        (post.free_energy if objective == "free_energy" else (post.mean - w) ** 2).mean().backward()
        optimizer.step()
    assert layer.rho.item() == pytest.approx(0.125, abs=0.05)


def test_gradients_scale_with_the_loss(layer, y):
    base = grads(layer, layer(y).sum())
    torch.testing.assert_close(
        1e8 * grads(layer, 1e-8 * layer(y).sum()), base, rtol=1e-4, atol=1e-6
    )
    assert not grads(layer, 0 * layer(y).sum()).any()


def test_gradients_flow_from_a_fixed_point_and_in_eval_mode(layer, y):
    post = layer(y, return_posterior=True)
    base = grads(layer, post.mean.sum())
    assert_close(grads(layer, layer.eval()(y, init=post).sum()), base, 1e-2)


def test_second_derivatives_raise(layer, y):
    with pytest.raises(NotImplementedError, match="create_graph=True"):
        torch.autograd.grad(layer(y).sum(), layer.rho_logit, create_graph=True)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("learn", [EVERYTHING, "noise_std"])
def test_inference_and_then_training(noisy, y, mode, learn):
    layer = csep.EPLayer(noisy.F.float(), noise_std=0.1, learn=learn)
    with mode():
        quiet = layer(y * 1)
    assert not quiet.requires_grad and torch.equal(quiet, layer(y))
    assert grads(layer, layer(y).sum()).any()


def test_autocast_changes_nothing(layer, y):
    base = layer(y)
    with torch.autocast("cpu", torch.bfloat16):
        mean = layer(y)
        inside = grads(layer, mean.sum())
    assert torch.equal(mean, base) and torch.equal(inside, grads(layer, base.sum()))


def test_copies_and_saves_after_training_with_a_monitor(layer, y, tmp_path):
    with csep.TensorBoardMonitor(tmp_path) as layer.callback:
        layer(y).sum().backward()
        whole, state = io.BytesIO(), io.BytesIO()
        torch.save(layer, whole)
        torch.save(layer.state_dict(), state)
        fresh = csep.EPLayer(torch.ones(20, 40))
        fresh.load_state_dict(torch.load(io.BytesIO(state.getvalue()), weights_only=True))
        for other in (
            fresh,
            copy.deepcopy(layer),
            torch.load(io.BytesIO(whole.getvalue()), weights_only=False),
        ):
            assert other.callback is None and torch.equal(other(y), layer(y))
        assert layer.callback is not None


def test_a_fixed_matrix_is_factorised_once(layer, y, factorised):
    for _ in range(3):
        layer(y).sum().backward()
    assert factorised == [1]


@pytest.mark.parametrize("change", ["double", "load", "step", "in_place", "data"])
def test_the_factorisation_is_never_stale(layer, y, change):
    layer(y).sum().backward()
    if change == "double":
        layer, y = layer.double(), y.double()
    elif change == "load":
        layer.load_state_dict(layer.state_dict() | {"F": layer.F.detach().flip(1)})
    elif change == "step":
        torch.optim.Adam(layer.parameters(), lr=0.01).step()
    else:
        (layer.F.data if change == "data" else layer.F.detach())[:, 3] *= -1
    assert_close(layer(y), reference(layer, y), 1e-5)


def test_compiled_models_match_eager(layer, y):
    model = nn.Sequential(nn.Linear(20, 20), layer, nn.Linear(40, 2))
    eager, compiled = model(y), torch.compile(model, backend="aot_eager")(y)
    assert_close(compiled, eager)
    assert_close(grads(model, compiled.sum()), grads(model, eager.sum()))


def test_hooks_see_the_posterior(layer, y):
    seen = []
    layer.register_forward_hook(lambda module, inputs, output: seen.append(output))
    assert layer(y, return_posterior=True) is seen[0]


@pytest.mark.parametrize("slab", ["gaussian", "nonnegative", "mixture"])
def test_stored_state_dicts_still_open(slab):
    """The files are never rewritten: later releases must load them as they are."""
    stored = torch.load(HERE / "fixtures" / f"layer_v1_{slab}.pt", weights_only=True)
    scale = [1.0, 1.0] if slab == "mixture" else 1.0
    layer = csep.EPLayer(torch.ones(6, 10), scale=scale, slab=slab, learn=("rho", "scale"))
    layer.load_state_dict(stored["state_dict"])
    assert_close(layer.rho, 0.25)
    assert_close(layer(stored["y"]), stored["mean"], 1e-4)
    assert grads(layer, layer(stored["y"]).sum()).all()


@pytest.mark.slow
def test_distributed_gradients_match_one_process(tmp_path):
    command = [sys.executable, str(HERE / "ddp_worker.py"), str(tmp_path)]
    ranks = [subprocess.Popen([*command, str(rank)]) for rank in range(2)]
    try:
        assert [rank.wait(timeout=120) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    for rank in range(2):
        for shared, alone in torch.load(tmp_path / f"{rank}.pt"):
            assert alone.any()
            assert_close(shared, alone, 1e-7)

"""Modules inside a prior, global settings of torch, and Lightning."""

import subprocess
import sys
from dataclasses import dataclass

import pyro
import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader, TensorDataset

import torch_csep as csep
from torch_csep import problems
from torch_csep.likelihoods import Clipped

from ..oracles import assert_close, gaussian_posterior

PRIOR = csep.SpikeAndSlab(0.1)


class Width(nn.Module):
    def __init__(self):
        super().__init__()
        self.log = nn.Parameter(torch.tensor([-0.3, 0.1]).double())


@dataclass(frozen=True, slots=True)
class Held(csep.Prior):
    loc: float
    width: nn.Module

    def unit(self):
        return self.width.log.sum().exp().to(self.loc)

    def tilt(self, mean, var):
        share = self.unit() ** 2 / (var + self.unit() ** 2)
        return csep.Tilted(self.loc + share * (mean - self.loc), share * var, torch.ones_like(mean))

    def log_normalizer(self, mean, var):
        return torch.distributions.Normal(self.loc, (var + self.unit() ** 2).sqrt()).log_prob(mean)


def test_a_module_in_a_prior_with_slots_gets_its_gradient(noisy):
    (F, y, _), width = noisy, Width()
    mean = csep.solve(F, y[0], Held(0.2, width), 0.1).mean
    var = (2 * width.log.sum()).exp().expand(40)
    exact = gaussian_posterior(F, y[0], torch.full((40,), 0.2).double(), var, 0.01)[0]
    ours, theirs = (torch.autograd.grad(x.square().sum(), width.log)[0] for x in (mean, exact))
    assert_close(ours, theirs, 1e-4)
    assert width.log.grad is None


@pytest.mark.parametrize("kind", [csep.EPLayer, csep.UnrolledEPLayer])
def test_a_layer_trains_and_stores_a_module_in_its_prior(kind, noisy):
    F, y, w = noisy
    layer, fresh = (
        kind(F, noise_std=0.1, prior=Held(0.0, Width()), learn=x) for x in ("prior", ())
    )
    before = layer(y)
    (before - w).square().sum().backward()
    assert layer.prior.width.log.grad.all() and not fresh(y).requires_grad
    torch.optim.SGD(layer.prior_width.parameters(), 10.0).step()
    fresh.load_state_dict(layer.state_dict())
    assert torch.equal(fresh(y), layer(y)) and not torch.allclose(layer(y), before)


def test_limits_are_not_learned_and_survive_averaging(noisy):
    F, y = noisy[0], noisy[1].clamp_max(0.3)
    with pytest.raises(ValueError, match="cannot be learned"):
        csep.EPLayer(F, likelihood=Clipped(high=0.3), learn="likelihood")
    layer = csep.EPLayer(F, noise_std=0.1, likelihood=Clipped(high=0.3))
    average = AveragedModel(layer, use_buffers=True)
    for _ in range(3):
        average.update_parameters(layer)
    assert_close(average(y), layer(y))


class TenBits(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if (
            func.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.bmm)
            and args[0].dtype == torch.float32
        ):
            args = [(x.contiguous().view(torch.int32) & -(2**13)).view(torch.float32) for x in args]
        return func(*args, **(kwargs or {}))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "gibbs"])
def test_coarse_products_do_no_harm(method, without_kernels):
    F, y, w = problems.draw(96, 128, 0.05, 0.02, batch=2)
    torch.set_float32_matmul_precision("high")
    try:
        with TenBits():
            post = csep.solve(F, y, csep.SpikeAndSlab(0.05), 0.02, method=method)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert post.converged.all() and problems.nmse_db(post.mean, w) < -28


def test_predict_under_autocast(noisy):
    F, y = (x.float() for x in noisy[:2])
    post = csep.solve(F, y, PRIOR, 0.1)
    with torch.autocast("cpu"):
        assert [x.dtype for x in post.predict(F)] == [torch.float32] * 2


def test_a_noise_drawn_in_a_plate_of_m_signals_gets_a_warning(noisy):
    with pytest.warns(UserWarning, match="per_signal=True"), pyro.plate("signals", 20):
        csep.SparseLinearModel(
            noisy[0], PRIOR, pyro.sample("noise", pyro.distributions.HalfNormal(1.0))
        )


def test_the_import_leaves_validation_as_it_was():
    kind = "torch.distributions.Distribution"
    code = f"import torch; {kind}.set_default_validate_args(False); import torch_csep"
    subprocess.run([sys.executable, "-c", f"{code}; assert not {kind}._validate_args"], check=True)


def test_monitors_that_take_turns_have_one_file_each(noisy, tmp_path):
    monitors = [csep.TensorBoardMonitor(tmp_path / str(k), every=2) for k in range(4)]
    for monitor in 3 * monitors:
        csep.solve(*noisy[:2], PRIOR, 0.1, callback=monitor)
    assert len(list(tmp_path.glob("*/*"))) == 4
    for monitor in monitors:
        monitor.close()


@pytest.mark.parametrize("kind", [csep.EPLayer, csep.UnrolledEPLayer])
def test_lightning_trains_and_restores_a_layer(kind, tmp_path):
    import lightning

    F, y, w = (x.float() for x in problems.draw(30, 60, 0.1, 0.05, batch=64))

    class Decoder(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = kind(F, rho=0.5, noise_std=0.05, learn="rho")

        def training_step(self, batch):
            return (self.layer(batch[0]) - batch[1]).square().mean()

        def validation_step(self, batch):
            self.log("error", (self.layer(batch[0]) - batch[1]).square().mean())

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.3)

    model, data = Decoder(), DataLoader(TensorDataset(y, w), 16)
    options = {"logger": False, "enable_progress_bar": False, "precision": "bf16-mixed"}
    trainer = lightning.Trainer(
        max_epochs=3, accelerator="cpu", default_root_dir=tmp_path, **options
    )
    trainer.fit(model, data, data)
    restored = Decoder.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    assert restored.layer.rho == model.layer.rho < 0.2

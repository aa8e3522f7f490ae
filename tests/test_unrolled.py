"""UnrolledEPLayer against the engine, finite differences and torch's transforms."""

import copy
import io
from dataclasses import dataclass

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call, jacfwd, jacrev, vmap
from torch.utils._python_dispatch import TorchDispatchMode

import torch_csep as csep
from torch_csep import problems

from .matrices import gabor_atoms, measured
from .oracles import assert_close, gaussian_posterior


@pytest.mark.parametrize("kind", ["iid", "correlated", "dct"])
@pytest.mark.parametrize("slab", ["gaussian", "nonnegative", "mixture"])
def test_it_comes_close_to_converged_tied_ep(kind, slab):
    F, _, w = (x.float() for x in problems.draw(64, 128, 0.1, kind=kind, batch=32))
    y = w.abs() @ F.T + 0.02 * torch.randn(32, 64)
    scale = [0.5, 1.2] if slab == "mixture" else 1.0
    tied = csep.EPLayer(F, 0.1, scale, 0.02, slab=slab, method="tied")
    layer = csep.UnrolledEPLayer(F + 1, 0.5, scale, 1.0, slab=slab, sweeps=25)
    layer.load_state_dict(tied.state_dict())
    assert (problems.mse(layer(y), w.abs()) / problems.mse(tied(y), w.abs())).median() < 1.1


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("noise", [0.3, torch.linspace(0.1, 1, 12).double()])
def test_a_gaussian_prior_gives_ridge_regression(noise, dtype):
    F = torch.randn(12, 5, dtype=dtype)
    F, y = F / (F / torch.as_tensor(noise).view(-1, 1)).norm(dim=0), torch.randn(12, dtype=dtype)
    mean = gaussian_posterior(F, y, 0 * F[0], torch.ones(5).double(), noise**2)[0]
    assert_close(csep.UnrolledEPLayer(F, 1.0, 1.0, noise, sweeps=30)(y), mean)


@pytest.mark.parametrize("damping", [0.0, 0.2])
def test_noiseless_sweeps_stay_at_the_solution(damping):
    F, _, w = (x.float() for x in problems.draw(64, 128, 0.1, batch=16))
    F = torch.cat([F, F[:3], 0 * F[:1]])
    F[:, 5], w[:, 5] = 0, 0
    layer = csep.UnrolledEPLayer(F, 0.1, sweeps=60, damping=damping)
    assert problems.nmse_db(layer(w @ F.T), w) < -80


@pytest.mark.parametrize(("m", "n", "kind"), [(4, 7, "iid"), (4, 7, "dct"), (7, 4, "iid")])
def test_first_and_second_derivatives(m, n, kind):
    F, y, _ = problems.draw(m, n, 0.3, 0.2, kind, batch=2)
    learn = ("F", "rho", "scale", "noise_std", "damping")
    layer = csep.UnrolledEPLayer(F, 0.3, 1.0, 0.2, sweeps=3, learn=learn)
    names, values = zip(*layer.named_parameters(), strict=True)

    def call(y, *values):
        return functional_call(layer, dict(zip(names, values, strict=True)), y)

    inputs = y.requires_grad_(), *values
    assert gradcheck(call, inputs, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(call, inputs, fast_mode=True)


@pytest.mark.slow
@pytest.mark.parametrize("learn", [(), ("F", "rho")])
@pytest.mark.parametrize("slab", ["gaussian", "nonnegative"])
def test_transforms(learn, slab, noisy):
    F, y, _ = (x.float() for x in noisy)
    layer = csep.UnrolledEPLayer(F, noise_std=0.1, sweeps=3, learn=learn, slab=slab)
    expected = layer(y)
    torch.compiler.reset()
    assert_close(torch.compile(layer, fullgraph=True, backend="aot_eager")(y), expected, 1e-4)
    assert_close(torch.export.export(layer, (y,)).module()(y), expected, 1e-4)
    assert_close(torch.jit.trace(layer, y.flip(0))(y), expected, 1e-4)
    assert_close(vmap(layer)(y), expected, 1e-4)
    assert_close(jacfwd(layer)(y[0]), jacrev(layer)(y[0]), 1e-3)


@pytest.mark.parametrize("learn", [(), ("F",)])
def test_no_double_precision_and_no_wait(learn, noisy):
    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            seen.add((func.__name__.split(".")[0], getattr(result, "dtype", None)))
            return result

    F, y, seen = noisy.F.float(), noisy.y.float(), set()
    layer = csep.UnrolledEPLayer(F, noise_std=0.1, slab="nonnegative", learn=learn)
    with Watch():
        layer(y)
    names, dtypes = map(set, zip(*seen, strict=True))
    assert "mm" in names and not names & {"_local_scalar_dense", "nonzero", "equal"}
    assert torch.float64 not in dtypes


def test_the_stored_spectrum_is_never_stale(noisy):
    F, y, _ = noisy
    layer, expected = (csep.UnrolledEPLayer(x, noise_std=0.1) for x in (F.flip(1), F))
    assert_close(functional_call(layer, {"F": F}, y), expected(y))
    layer.F.copy_(F)
    file = io.BytesIO()
    torch.save(layer, file)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for same in (layer, copy.deepcopy(layer), loaded):
        assert_close(same(y), expected(y))
    assert_close(layer.float()(y.float()), expected(y), 1e-3)
    layer.F.data.mul_(2)
    with pytest.raises(RuntimeError, match="load_state_dict"):
        layer(y.float())


def test_training_the_damping_helps():
    F, y, w = (x.float() for x in problems.draw(32, 64, 0.1, 0.03, batch=128))
    layer = csep.UnrolledEPLayer(F, 0.1, 1.0, 0.03, sweeps=5, damping=0.8, learn="damping")
    optimizer, before = torch.optim.Adam(layer.parameters(), 0.3), problems.nmse_db(layer(y), w)
    for _ in range(15):
        optimizer.zero_grad()
        (layer(y) - w).square().mean().backward()
        optimizer.step()
    assert problems.nmse_db(layer(y), w) < before - 6 and len(layer.damping.unique()) == 5


def test_similar_columns_get_more_damping():
    F = problems.matrix(128, 258).unfold(1, 3, 1).mean(-1) * 3**0.5
    w = problems.signal(256, 0.05, batch=16)
    y = w @ F.T + 0.05 * torch.randn(16, 128)
    layer = csep.UnrolledEPLayer(F, 0.05, 1.0, 0.05, sweeps=20)
    assert layer.damping.min() > 0.5 and problems.nmse_db(layer(y), w) < -15


def test_a_prior_of_ones_own(noisy):
    @dataclass
    class Normal(csep.Prior):
        var: torch.Tensor

        def unit(self):
            return self.var.sqrt()

        def tilt(self, mean, var):
            share = self.var / (self.var + var)
            return csep.Tilted(share * mean, share * var, torch.ones_like(var))

        def log_normalizer(self, mean, var):
            raise AssertionError("the layer needs no free energy")

    F, y, _ = noisy
    layer = csep.UnrolledEPLayer(F, noise_std=0.1, prior=Normal(1.0), learn="prior")
    assert_close(layer(y), csep.UnrolledEPLayer(F, 1.0, 1.0, 0.1)(y))
    layer(y).square().sum().backward()
    assert layer.prior_var.grad > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sweeps": 0}, "sweeps"),
        ({"damping": [0.1, 0.2]}, "one number or 12"),
        ({"damping": 1.0}, "below 1"),
        ({"damping": 0.0, "learn": "damping"}, "positive to be learned"),
        ({"noise_std": torch.ones(3, 20)}, "use EPLayer"),
        ({"F": torch.ones(2, 20, 40)}, "use EPLayer"),
        ({"F": csep.operators.RandomHartley(20, 40)}, "use EPLayer"),
        ({"F": torch.ones(21, 40)}, r"y must be \(..., 21\)"),
    ],
)
def test_misuse_is_named(options, message, noisy):
    with pytest.raises(ValueError, match=message):
        csep.UnrolledEPLayer(**{"F": noisy.F} | options)(noisy.y)


def test_a_signal_that_diverges_fits_y_no_worse_than_zero_does():
    F = gabor_atoms()
    y, _ = measured(F, 0.02, 0.05, 64)
    mean = csep.UnrolledEPLayer(F, 0.003, noise_std=0.05, sweeps=20, damping=0.0)(y)
    allowed = y.square().sum(-1).clamp_min(0.05**2 * 5 * len(F))
    assert ((y - mean @ F.T).square().sum(-1) <= 1.01 * allowed).all()

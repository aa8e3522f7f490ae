"""The layer and the solver under PyTorch's everyday tools."""

import copy
import gc
import pickle
import subprocess
import sys
import weakref

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.optim.swa_utils import AveragedModel
from torch.utils.checkpoint import checkpoint

import torch_csep as csep
from torch_csep import problems
from torch_csep.operators import RandomHartley, SubsampledFourier, Wavelet

from ..oracles import assert_close

PRIOR = csep.SpikeAndSlab(0.1)
LAYERS = pytest.mark.parametrize("kind", [csep.EPLayer, csep.UnrolledEPLayer])


def dual(layer, y):
    with forward_ad.dual_level():
        return layer(forward_ad.make_dual(y, torch.ones_like(y)))


TOOLS = {
    "forward": dual,
    "jvp": lambda layer, y: torch.func.jvp(layer, (y,), (y,)),
    "grad": lambda layer, y: torch.func.grad(lambda x: layer(x).sum())(y),
    "jacrev": lambda layer, y: torch.func.jacrev(layer)(y),
    "vmap": lambda layer, y: torch.vmap(layer)(y),
    "vectorize": lambda layer, y: torch.autograd.functional.jacobian(layer, y, vectorize=True),
    "trace": lambda layer, y: torch.jit.trace(layer, y),
    "export": lambda layer, y: torch.export.export(layer, (y,), strict=False),
}


@pytest.mark.parametrize("tool", TOOLS)
def test_what_cannot_work_names_the_unrolled_layer(tool, noisy):
    with pytest.raises(NotImplementedError, match="UnrolledEPLayer"):
        TOOLS[tool](csep.EPLayer(noisy.F, noise_std=0.1), noisy.y)


def test_a_constant_is_decoded_inside_a_transform(noisy):
    layer = csep.EPLayer(noisy.F, noise_std=0.1)
    slope = torch.func.grad(lambda x: (x * layer(noisy.y)).sum())(torch.ones(3, 40).double())
    assert_close(slope, layer(noisy.y))


@LAYERS
def test_averaged_models_keep_exact_values(kind, clean):
    layer = kind(clean.F, rho=[1.0, 0.0] + [0.1] * 38)
    averaged = AveragedModel(layer, use_buffers=True)
    for _ in range(3):
        averaged.update_parameters(layer)
    y = clean.F[:, [0, 5]].sum(1)
    assert_close(averaged(y), layer(y))
    assert layer.noise_std == 0 and layer.prior.logits[:2].tolist() == [torch.inf, -torch.inf]
    old = layer.state_dict() | {"log_noise_std": torch.tensor(-torch.inf)}
    layer.load_state_dict(old)
    assert layer.log_noise_std.isfinite() and layer.noise_std == 0


@LAYERS
def test_construction_on_meta_and_in_a_dtype(kind, noisy):
    source = kind(noisy.F, 0.2, noise_std=0.1, learn="rho", dtype=torch.float32)
    with torch.device("meta"):
        lazy = kind(torch.empty(20, 40), learn="rho")
    assert all(x.is_meta for x in lazy.state_dict().values()) and "N=40" in repr(lazy)
    for layer in (lazy.to_empty(device="cpu"), nn.utils.skip_init(kind, noisy.F.float())):
        layer.load_state_dict(source.state_dict())
        assert_close(layer(noisy.y.float()), source(noisy.y.float()))
    assert {x.dtype for x in source.state_dict().values()} == {torch.float32}


def test_a_wavelet_survives_to_empty_and_refuses_another_state():
    def build(name, **options):
        return csep.EPLayer(RandomHartley(32, 64) @ Wavelet(64, name, 2), noise_std=0.3, **options)

    source, layer, y = build("db4"), build("db4", device="meta"), torch.randn(32)
    layer.to_empty(device="cpu").load_state_dict(source.state_dict())
    assert torch.equal(layer.F.bands, source.F.bands) and torch.equal(layer(y), source(y))
    with pytest.raises(RuntimeError, match="another Wavelet"):
        build("haar").load_state_dict(source.state_dict())
    layer.load_state_dict({k: x for k, x in source.state_dict().items() if "extra" not in k})


@LAYERS
def test_a_bfloat16_model_runs(kind, noisy):
    model = nn.Sequential(kind(noisy.F, noise_std=0.1, learn="rho"), nn.Linear(40, 2)).bfloat16()
    model(noisy.y.bfloat16()).sum().backward()
    assert model[0].rho_logit.grad.isfinite()
    assert problems.nmse_db(model[0](noisy.y.bfloat16()).double(), noisy.w) < -10


def test_backward_frees_what_the_forward_pass_kept(noisy):
    post = csep.solve(noisy.F, noisy.y.clone().requires_grad_(), PRIOR, 0.1)
    joint, loss = post._internals.covariance, post.mean.sum()
    kept = [weakref.ref(x) for x in (joint.cache, joint.task.F.untyped_storage())]
    del post, joint
    assert all(x() is not None for x in kept)
    loss.backward()
    gc.collect()
    assert all(x() is None for x in kept)


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing(reentrant, noisy):
    layer, grads = csep.EPLayer(noisy.F, noise_std=0.1), []
    for call in (layer, lambda y: checkpoint(layer, y, use_reentrant=reentrant)):
        call(y := noisy.y.clone().requires_grad_()).square().sum().backward()
        grads.append(y.grad)
    assert_close(*grads)


def test_an_old_posterior_keeps_its_prior(noisy):
    layer, rho = csep.EPLayer(noisy.F, noise_std=0.1, learn="rho"), nn.Parameter(torch.tensor(0.1))
    posts = (
        layer(noisy.y, return_posterior=True),
        csep.solve(*noisy[:2], csep.SpikeAndSlab(rho), 0.1),
    )
    sum(post.free_energy.sum() for post in posts).backward()
    torch.optim.Adam([layer.rho_logit, rho], 0.05).step()
    assert rho != 0.1 and all(abs(post.prior.rho - 0.1) < 1e-6 for post in posts)


@pytest.mark.parametrize("noise_std", [0.0, 0.1])
def test_backward_inside_inference_mode(noise_std, clean):
    y = clean.y.clone().requires_grad_()
    loss = csep.solve(clean.F, y, PRIOR, noise_std).mean.square().sum()
    (expected,) = torch.autograd.grad(loss, y, retain_graph=True)
    with torch.inference_mode():
        loss.backward()
    assert expected.any() and torch.equal(y.grad, expected)


def test_a_posterior_from_a_complex_operator_pickles():
    F = SubsampledFourier(torch.arange(32) % 3 > 0)
    post = csep.solve(F, F(problems.signal(32, 0.1)), PRIOR, 0.05, real_signal=True)
    assert_close(
        pickle.loads(pickle.dumps(post)).predict(torch.eye(32))[1], post.predict(torch.eye(32))[1]
    )


@pytest.mark.parametrize("name", ["sym8", "sym20", "coif5", "db20"])
def test_wavelets_are_orthonormal_to_rounding(name):
    basis = Wavelet(128, name, 2)(torch.eye(128).double())
    assert_close(basis @ basis.T, torch.eye(128), 5e-15)


def test_a_wavelet_that_is_not_orthonormal_says_so():
    with pytest.warns(UserWarning, match="orthonormal only to"):
        Wavelet(128, "dmey", 1)


def test_an_operator_is_examined_once_and_again_when_it_changes(noisy):
    F, calls = noisy.F.clone(), []
    operator = csep.Operator(lambda w: calls.append(len(w)) or w @ F.T, lambda y: y @ F, F.shape)
    layer = csep.EPLayer(operator, noise_std=0.1)
    first = layer(noisy.y)
    assert max(calls) > 3
    calls.clear()
    assert torch.equal(layer(noisy.y), first) and max(calls) == 3
    F *= 2
    assert_close(layer(noisy.y), copy.deepcopy(layer)(noisy.y))
    assert "_checked" not in vars(copy.deepcopy(operator))


def test_the_compiler_is_not_imported():
    code = "import sys, torch_csep as c; c.fit(*c.problems.draw(9, 9, 0.2)[:2]); "
    code += "sys.exit('torch._dynamo' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_statuses_print_their_names(noisy):
    post = csep.solve(noisy.F, noisy.w @ noisy.F.T, PRIOR, [[0.0], [0.1], [0.0]])
    for status in (post.status, copy.deepcopy(post).status):
        assert str(status) == "[EXACT, CONVERGED, EXACT]" and status.tolist() == [0, 1, 0]
    assert f"{post.status[1]} {post.status[1]:d}" == "CONVERGED 1"
    assert type(post.status + 1) is type(pickle.loads(pickle.dumps(post.status))) is torch.Tensor


def test_a_progress_bar_on_request(noisy, capsys):
    plain = csep.fit(*noisy[:2])
    assert not capsys.readouterr().err
    assert torch.equal(csep.fit(*noisy[:2], progress=True).mean, plain.mean)
    assert "done=100%" in capsys.readouterr().err

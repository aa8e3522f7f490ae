"""Both layers inside the tools that large models are built and trained with."""

import copy
import functools
import pickle
import warnings

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_csep as csep
from torch_csep import problems
from torch_csep.operators import RandomHartley

from ..oracles import assert_close

LAYERS = pytest.mark.parametrize("kind", [csep.EPLayer, csep.UnrolledEPLayer])
VALUES = {"rho": 0.2, "scale": 2.0, "noise_std": 0.05}


@pytest.fixture
def drawn():
    return [x.float() for x in problems.draw(64, 128, 0.1, 0.05, batch=6)]


@pytest.fixture
def one_process(tmp_path):
    dist.init_process_group("gloo", init_method=f"file://{tmp_path}/store", rank=0, world_size=1)
    yield
    dist.destroy_process_group()


@LAYERS
@pytest.mark.parametrize("shape", [(), (6, 1), (64,)])
def test_a_call_brings_its_own_values(kind, shape, drawn):
    F, y, w = drawn
    logits, noise = torch.randn(6, 128) - 2, 0.05 + 0.02 * torch.rand(shape)
    trained = kind(F, logits.sigmoid(), 1.5, noise, learn=("rho", "noise_std"))
    (trained(y) - w).square().sum().backward()
    prior = csep.SpikeAndSlab(logits=logits.requires_grad_(), scale=1.5)
    mean = kind(F)(y, prior=prior, noise_std=noise.requires_grad_())
    (mean - w).square().sum().backward()
    assert_close(mean, trained(y), 1e-3)
    assert_close(logits.grad, trained.rho_logit.grad, 1e-3)
    assert_close(noise.grad * noise, trained.log_noise_std.grad, 2e-3)


@LAYERS
def test_a_call_may_bring_only_one_value_and_any_prior(kind, drawn):
    F, y, _ = drawn
    expected = kind(F, 0.1, [0.5, 2.0], 0.05, slab="mixture")(y)
    prior = csep.MixtureSpikeAndSlab(0.1, [0.5, 2.0])
    assert_close(kind(F, noise_std=0.05)(y, prior=prior), expected, 1e-3)
    assert_close(kind(F, 0.1, [0.5, 2.0], slab="mixture")(y, noise_std=0.05), expected, 1e-3)
    with pytest.raises(ValueError, match="broadcast"):
        kind(F)(y, prior=csep.SpikeAndSlab(torch.full((6,), 0.1)))
    with pytest.raises(ValueError, match="noise_std"):
        kind(F)(y, noise_std=torch.ones(6))


def test_values_for_a_call_compile_whole(drawn):
    F, y, _ = drawn
    layer, logits = csep.UnrolledEPLayer(F, sweeps=2), torch.randn(6, 128) - 2
    values = {"prior": csep.SpikeAndSlab(logits=logits), "noise_std": torch.full((6, 1), 0.05)}
    compiled = torch.compile(layer, backend="eager", fullgraph=True)
    assert_close(compiled(y, **values), layer(y, **values), 1e-5)


@LAYERS
def test_a_graph_that_the_constructor_cuts_gets_a_warning(kind, drawn):
    F, rho = nn.Parameter(drawn[0]), torch.zeros((), requires_grad=True).sigmoid()
    for name, arguments in (("F", (F,)), ("rho", (F.detach(), rho))):
        with pytest.warns(UserWarning, match=rf"{name} requires a gradient.*learn.*prior="):
            kind(*arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        kind(F, rho, learn=("F", "rho"))


@LAYERS
@pytest.mark.parametrize("size", [20, 64])
def test_an_overflow_under_autocast_makes_a_scaler_skip_the_step(kind, size):
    F, y, w = (x.float() for x in problems.draw(size, 2 * size, 0.1, 0.05, batch=4))
    layer = kind(F, 0.1, 1.0, 0.05, learn=("rho", "noise_std", "F"))
    expected, before, y = layer(y.half()), layer.rho.item(), y.half()
    optimiser, scaler = torch.optim.SGD(layer.parameters(), 1.0), torch.amp.GradScaler("cpu")
    y[0, 0] = torch.inf
    with torch.autocast("cpu", torch.float16):
        mean = layer(y)
    assert mean[0].isnan().all()
    assert_close(mean[1:], expected[1:], 1e-4)
    scaler.scale((mean - w).square().mean()).backward()
    scaler.step(optimiser)
    scaler.update()
    assert layer.rho == before and scaler.get_scale() < 2**16


def test_an_overflow_shows_in_the_posterior_and_is_an_error_elsewhere(drawn):
    F, y, _ = drawn
    layer, y[0, 0], y[1, 1] = csep.EPLayer(F, noise_std=0.05), torch.inf, torch.nan
    with torch.autocast("cpu", torch.bfloat16):
        post = layer(y, mask=torch.arange(64) != 1, return_posterior=True)
    assert post.free_energy.isnan().tolist() == [True] + 5 * [False]
    assert post.status[0] == csep.Status.UNCONVERGED
    with pytest.raises(ValueError, match="y must be finite"):
        layer(y)


@LAYERS
def test_half_precision_is_handed_on_only_in_a_model_of_that_precision(kind, drawn):
    F, y, w = drawn
    torch.set_default_dtype(torch.bfloat16)
    try:
        layer = kind(F, 0.1, 1.0, 0.05, offset=torch.zeros(64).float())
    finally:
        torch.set_default_dtype(torch.float32)
    mean = layer(y.bfloat16())
    assert mean.dtype == torch.bfloat16 and problems.nmse_db(mean.float(), w) < -20
    assert kind(F, 0.1, 1.0, 0.05)(y.bfloat16()).dtype == torch.float32


@LAYERS
@pytest.mark.slow
def test_a_sharded_model_in_bfloat16_from_meta(kind, drawn, one_process):
    fsdp = pytest.importorskip("torch.distributed.fsdp._fully_shard")
    F, y, _ = drawn
    with torch.device("meta"):
        layer = kind(F.numpy(), [0.1], 1.0, 0.05, learn="rho")
        model = nn.Sequential(layer, nn.Linear(128, 2))
    mesh = dist.device_mesh.init_device_mesh("cpu", (1,))
    fsdp.fully_shard(model, mesh=mesh, mp_policy=fsdp.MixedPrecisionPolicy(torch.bfloat16))
    for module in model.to_empty(device="cpu"):
        module.reset_parameters()
    model(y).sum().backward()
    assert layer.rho_logit.full_tensor().sigmoid().item() == pytest.approx(0.1)
    assert layer.rho_logit.grad.full_tensor().abs() > 0


@LAYERS
def test_selective_checkpointing_gives_the_ordinary_gradient(kind, drawn):
    contexts = torch.utils.checkpoint.create_selective_checkpoint_contexts
    F, y, w = drawn
    aten = torch.ops.aten
    saved = functools.partial(contexts, [aten.mm.default, aten.addmm.default, aten.bmm.default])
    grads = []
    for wrap in (False, True):
        model = nn.Sequential(kind(F, 0.1, 1.0, 0.05, learn="rho"), nn.Linear(128, 128, False))
        nn.init.eye_(model[1].weight)
        x = y.clone().requires_grad_()
        mean = checkpoint(model, x, use_reentrant=False, context_fn=saved) if wrap else model(x)
        (mean - w).square().sum().backward()
        grads.append((x.grad, model[0].rho_logit.grad))
    for plain, checkpointed in zip(*grads, strict=True):
        assert_close(plain, checkpointed, 1e-5)


def test_the_unrolled_layer_takes_an_offset(drawn):
    F, y, _ = drawn
    offset = torch.linspace(-2, 2, 64)
    layer = csep.UnrolledEPLayer(F, noise_std=0.05, offset=offset)
    assert_close(layer(y + offset), csep.UnrolledEPLayer(F, noise_std=0.05)(y), 1e-4)
    assert torch.equal(layer.state_dict()["offset"], offset)


@LAYERS
def test_reset_parameters_restores_what_was_given(kind, drawn):
    F, y, _ = drawn
    options = VALUES | {"learn": ("rho", "scale"), "offset": [0.01] * 64}
    expected = kind(F, **options)(y)
    with torch.device("meta"):
        lazy, unknown = kind(F.numpy(), **options), kind(torch.empty(64, 128), **options)
    for layer in (lazy, pickle.loads(pickle.dumps(kind(F, **options)))):
        for x in layer.to_empty(device="cpu").state_dict().values():
            x.fill_(3.0)
        layer.reset_parameters()
        assert_close(layer(y), expected, 1e-5)
    unknown.to_empty(device="cpu").reset_parameters()
    assert unknown.F.isnan().all() and unknown.rho.item() == pytest.approx(0.2)


def test_reset_parameters_restores_an_operator(drawn):
    F, y = RandomHartley(64, 128), drawn[1]
    layer = csep.EPLayer(F, noise_std=0.5, device="meta").to_empty(device="cpu")
    layer.reset_parameters()
    assert_close(layer(y), csep.EPLayer(F, noise_std=0.5)(y))


@LAYERS
def test_a_state_loads_inside_inference_mode_and_then_outside(kind, drawn):
    F, y, _ = drawn
    source = kind(F, **VALUES, offset=torch.full((64,), 0.01))
    layer = kind(-F, noise_std=1.0, learn="scale")
    with torch.inference_mode():
        layer.load_state_dict(copy.deepcopy(source.state_dict()))
    layer.load_state_dict(source.state_dict())
    layer(y).sum().backward()
    assert_close(layer(y), source(y))


@pytest.mark.parametrize("backend", ["eager", pytest.param("aot_eager", marks=pytest.mark.slow)])
def test_a_compiled_unrolled_layer_follows_a_change_of_its_matrix(backend, drawn):
    F, y, _ = drawn
    layer = csep.UnrolledEPLayer(F, noise_std=0.05, sweeps=2)
    compiled = torch.compile(layer, backend=backend, fullgraph=True)
    compiled(y)
    layer.F.copy_(F.flip(1))
    assert_close(compiled(y), csep.UnrolledEPLayer(F.flip(1), noise_std=0.05, sweeps=2)(y), 1e-5)


def test_the_layer_compiles_with_any_backend(drawn):
    F, y, _ = drawn
    layer = csep.EPLayer(F, noise_std=0.05)
    assert torch.equal(torch.compile(layer, backend="aot_eager")(y), layer(y))

"""The GPU's kernels against the torch code: on a GPU if there is one, else in the interpreter."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_csep as csep
from torch_csep import Status, ep, problems
from torch_csep._call import session
from torch_csep.ep import trial

from ..interop.test_waits import Waits
from ..oracles import assert_close
from .test_kernels import both, using

solvers = pytest.importorskip("torch_csep.ep.kernels.gpu.solvers", exc_type=ImportError)
pytestmark = pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
each_solver = pytest.mark.parametrize(
    "solver", ["tied", pytest.param("set", marks=pytest.mark.slow)]
)


def problem(solver, m=56, n=64, batch=3):
    """F, y and a positive w, for which this solver comes first."""
    F = problems.matrix(m, n)
    F = F if solver == "tied" else (F + F.roll(1, -1)) / 2**0.5
    w = problems.signal(n, 0.12, batch=batch, seed=1).abs()
    return tuple(x.float().to(DEVICE) for x in (F, w @ F.T + 0.05 * torch.randn(batch, m), w))


def warm_layer(solver, **options):
    F, y, w = problem(solver, batch=2)
    layer = csep.EPLayer(F, 0.12, noise_std=0.05, **options)
    layer(y[:1])
    return layer, y, w


def priors(n, batch):
    rho, scale = (0.1 + x * torch.rand(batch, n, device=DEVICE) for x in (0.1, 1.0))
    return {
        "gaussian": csep.SpikeAndSlab(rho[0], 1 + scale[:, :1], 0.2),
        "nonnegative": csep.NonNegativeSpikeAndSlab(rho[:, :1], 1 + scale[0], -0.3),
        "mixture": csep.MixtureSpikeAndSlab(rho, [0.3, 1.5], [2, 1]),
    }


@pytest.mark.parametrize(
    ("solver", "slab", "m", "n"),
    [
        ("tied", "gaussian", 70, 130),
        ("tied", "nonnegative", 56, 64),
        ("tied", "mixture", 90, 50),
        ("set", "gaussian", 70, 130),
        ("set", "nonnegative", 56, 64),
        ("set", "mixture", 90, 50),
    ],
)
def test_a_fixed_count_of_sweeps_is_that_of_torch(solver, slab, m, n):
    F, y, _ = problem(solver, m, n, batch=2)
    F = F * torch.linspace(0.5, 2, n, device=DEVICE)
    prior, noise = priors(n, 2)[slab], torch.tensor([[0.05], [0.08]], device=DEVICE)
    sweeps = 3 if solver == "tied" else 7
    ours, theirs = both("triton", lambda: csep.solve(F, y, prior, noise, max_iter=sweeps))
    assert ours.route[0] == f"{solver}, triton" and theirs.route[0] == solver
    assert ours.iterations.equal(theirs.iterations) and ours.status.equal(theirs.status)
    for name in ("mean", "variance", "inclusion"):
        assert_close(getattr(ours, name), getattr(theirs, name), 5e-3)
    assert_close(ours.free_energy, theirs.free_energy, 0.01)


@each_solver
@pytest.mark.parametrize("slab", ["gaussian", "nonnegative"])
def test_the_gradients_are_those_of_torch(solver, slab):
    learn = ("rho", "scale", "noise_std", "F")[: 4 if solver == "tied" else 3]

    def gradients():
        torch.manual_seed(0)
        layer, y, w = warm_layer(solver, slab=slab, learn=learn)
        loss = (layer(y.requires_grad_()) - w).square().sum()
        return torch.autograd.grad(loss, [y, *layer.parameters()])

    for ours, theirs in zip(*both("triton", gradients), strict=True):
        assert (ours - theirs).norm() < 0.15 * theirs.norm() + 1e-3


@each_solver
def test_a_training_step_waits_once(solver):
    with using("triton"):
        layer, y, w = warm_layer(solver, learn=("rho", "noise_std"))
        with Waits() as waits:
            (layer(y) - w).square().sum().backward()
    assert waits.count == 1 and layer.rho_logit.grad.abs() > 0


def test_that_wait_still_brings_the_errors_and_a_changed_matrix():
    with using("triton"):
        layer, y, _ = warm_layer("tied")
        mean = layer(y)
        with pytest.raises(ValueError, match="y must be finite"):
            layer(y * torch.nan)
        layer.F.data.neg_()
        assert_close(layer(y), -mean, 1e-3)


def test_while_a_graph_is_recorded_nothing_waits_and_a_bad_input_gives_nan(monkeypatch):
    with using("triton"):
        layer, y, _ = warm_layer("tied")
        expected, y[0, 0] = layer(y), torch.inf
        monkeypatch.setattr(session, "is_recording", lambda _: True)
        with Waits() as waits:
            post = layer(y, return_posterior=True)
        with pytest.raises(RuntimeError, match="cannot be captured in a CUDA graph"):
            layer(y[1:], mask=y[1:] > 0)
    assert not waits.count and post.mean[0].isnan().all() and post.status[0] == Status.UNCONVERGED
    assert_close(post.mean[1:], expected[1:])


@pytest.mark.skipif(DEVICE == "cpu", reason="needs a GPU")
@pytest.mark.parametrize("solver", ["tied", "set"])
def test_a_cuda_graph_repeats_the_call(solver):
    layer, y, _ = warm_layer(solver)
    expected, given, graph = layer(y), torch.zeros_like(y), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        mean = layer(given)
    given.copy_(y)
    graph.replay()
    assert_close(mean, expected)


def test_the_pyro_model_runs_on_them():
    F, y, _ = problem("tied")

    def density():
        rho = torch.tensor(0.2, device=DEVICE, requires_grad=True)
        model = csep.SparseLinearModel(F, csep.SpikeAndSlab(rho), 0.05, smooth=False)
        value = model.log_prob(y).sum()
        return torch.stack([value, *torch.autograd.grad(value, rho)])

    assert_close(*both("triton", density), 0.02)


@pytest.mark.slow
def test_a_network_trains_on_them():
    F, y, w = problem("tied", batch=16)
    with using("triton"):
        network = nn.Sequential(csep.EPLayer(F, 0.5, noise_std=0.3, learn=("rho", "noise_std")))
        optimizer, losses = torch.optim.Adam(network.parameters(), lr=0.2), []
        for _ in range(6):
            optimizer.zero_grad()
            losses.append((network(y) - w).square().mean())
            losses[-1].backward()
            optimizer.step()
        assert network[0](y, return_posterior=True).route == ("tied, triton",)
    assert losses[-1] < losses[0] / 2


@pytest.fixture
def untried():
    """A device whose kernels have not had their trial."""
    ep.kernels.TRUSTED.clear()
    with using("triton"):
        yield torch.empty(0, device=DEVICE).device
    ep.kernels.TRUSTED.clear()


@pytest.mark.slow
def test_they_pass_their_trial(untried):
    assert trial.is_trusted(untried, ep.GaussianSlab)


@pytest.mark.parametrize("fault", ["raises", "is wrong"])
def test_a_kernel_that_fails_its_trial_is_not_used(untried, fault, monkeypatch):
    real = solvers.triton_tied

    def faulty(y, *rest):
        if fault == "raises":
            raise RuntimeError("no C compiler")
        return real(1.2 * y, *rest)

    monkeypatch.setattr(solvers, "triton_tied", faulty)
    with pytest.warns(UserWarning, match="failed their trial"):
        assert not trial.is_trusted(untried, ep.GaussianSlab)
    assert csep.solve(*problem("tied")[:2], csep.SpikeAndSlab(0.12), 0.05).route[0] == "tied"


def test_what_kernels_says():
    with using("triton"):
        assert csep.kernels() == "triton"
    assert csep.kernels("cuda") == ("triton" if DEVICE == "cuda" else "off")


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ["80", "90"])
def test_they_compile_and_fit_the_shared_memory_of_any_card(architecture):
    command = [sys.executable, "-m", "tests.ep.compile_triton", architecture]
    environment = {name: x for name, x in os.environ.items() if name != "TRITON_INTERPRET"}
    output = subprocess.check_output(command, env=environment, cwd=Path(__file__).parents[2])
    needs = dict(line.split() for line in output.decode().splitlines())
    assert needs.keys() == {"sweep_tied", "sweep_tied_back", "anneal_set", "anneal_set_back"}
    most = 99 if architecture == "80" else 227  # sm_86 and sm_89 have less than sm_80
    assert max(map(int, needs.values())) <= most * 1024

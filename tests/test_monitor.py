"""Callbacks, and the event files that TensorBoardMonitor writes."""

import copy
import math
import threading

import fsspec
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.checkpoint import checkpoint
from torch.utils.tensorboard import SummaryWriter

import torch_csep as csep
from torch_csep._interop import event_files
from torch_csep.ep.solvers import sweeps

PRIOR = csep.SpikeAndSlab(0.1)


def read(directory):
    events = EventAccumulator(
        str(directory), {"scalars": 0, "histograms": 0}, purge_orphaned_data=False
    )
    return events.Reload()


def values(events, tag):
    return [event.value for event in events.Scalars(tag)]


def test_a_plain_function_sees_every_sweep_of_every_phase(noisy):
    seen = []
    post = csep.solve(noisy.F, noisy.y[0], PRIOR, 0.1, callback=seen.append)
    assert [p.sweep for p in seen] == list(range(1, post.iterations + 1))
    assert (seen[0].phase, seen[-1].phase, seen[-1].finished) == ("tied", "full", 1.0)
    assert all(math.isfinite(p.free_energy) for p in seen)
    assert seen[-1].residual == post.residual.item()
    assert seen[-1].free_energy == pytest.approx(post.free_energy.item())


def test_nothing_is_computed_without_a_callback_or_on_skipped_calls(noisy, tmp_path, monkeypatch):
    with csep.TensorBoardMonitor(tmp_path, every=3) as monitor:
        layer = csep.EPLayer(noisy.F, noise_std=0.1, callback=monitor)
        layer(noisy.y)
        with monkeypatch.context() as patch:
            patch.setattr(sweeps, "free_energy", None)
            csep.fit(noisy.F, noisy.y)
            layer(noisy.y)
            layer(noisy.y)
        layer(noisy.y)
    assert [event.step for event in read(tmp_path).Scalars("ep_call/sweeps")] == [0, 3]


@pytest.mark.parametrize("method", ["auto", "tied"])
def test_fit_is_traced_and_unchanged(noisy, tmp_path, method):
    with csep.TensorBoardMonitor(tmp_path) as monitor:
        post = csep.fit(noisy.F, noisy.y, shared=True, method=method, callback=monitor)
        events = read(tmp_path)  # before closing
    plain = csep.fit(noisy.F, noisy.y, shared=True, method=method)
    assert torch.equal(post.mean, plain.mean) and torch.equal(post.free_energy, plain.free_energy)
    for tag, value in [
        ("rho", post.prior.rho),
        ("scale", post.prior.scale),
        ("noise_std", post.noise_std),
    ]:
        assert values(events, f"ep/{tag}")[-1] == pytest.approx(value.item(), rel=0.01)
        assert values(events, f"ep_call/{tag}") == [pytest.approx(value.item())]
    assert values(events, "ep/residual")[-1] <= 3e-3 < values(events, "ep/residual")[0]
    assert values(events, "ep/free_energy")[-1] == pytest.approx(
        post.free_energy.mean().item(), abs=1e-3
    )
    assert values(events, "ep/finished")[-1] == 1
    assert values(events, "ep_call/converged") == [post.converged.sum()]
    assert events.Histograms("ep_call/inclusion")[0].histogram_value.num == 120


def test_steps_never_repeat(noisy, tmp_path):
    first = csep.TensorBoardMonitor(tmp_path)
    monitors = [first, first, csep.TensorBoardMonitor(tmp_path), first, copy.deepcopy(first)]
    for monitor in monitors:
        csep.solve(noisy.F, noisy.y, PRIOR, 0.1, callback=monitor)
        monitor.close()
    del first, monitor, monitors
    with csep.TensorBoardMonitor(tmp_path) as later:  # has only the files to go by
        csep.solve(noisy.F, noisy.y, PRIOR, 0.1, callback=later)
    events = read(tmp_path)
    assert len(events.Scalars("ep_call/sweeps")) == 6
    for tag in events.Tags()["scalars"]:
        steps = [event.step for event in events.Scalars(tag)]
        assert len(steps) == len(set(steps))


def test_the_users_writer_is_used_and_left_open(noisy, tmp_path):
    with SummaryWriter(tmp_path) as writer:
        with csep.TensorBoardMonitor(writer, prefix="decoder") as monitor:
            csep.solve(noisy.F, noisy.y, PRIOR, 0.1, callback=monitor)
        assert writer.file_writer is not None
        assert len(list(tmp_path.iterdir())) == 1 and values(read(tmp_path), "decoder/residual")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [math.nan, math.inf, 1e21, 1e300, 1e-60, 0.0])
def test_odd_values_are_logged(tmp_path, value):
    with csep.TensorBoardMonitor(tmp_path) as monitor:
        monitor(csep.Progress("full", 1, value, -value, 0.0, {"rho": value}))
    assert len(values(read(tmp_path), "ep/rho")) == 1


@pytest.mark.parametrize(("c", "batch"), [(1e21, 3), (1e-60, 3), (1.0, 0)])
def test_extreme_problems_are_traced_and_unchanged(noisy, tmp_path, c, batch):
    problem = noisy.F, c * noisy.y[:batch], csep.SpikeAndSlab(0.1, c), 0.1 * c
    with csep.TensorBoardMonitor(tmp_path) as monitor:
        post = csep.solve(*problem, callback=monitor)
    assert torch.equal(post.mean, csep.solve(*problem).mean)
    assert values(read(tmp_path), "ep_call/converged") == [batch]


def test_a_url_is_passed_on(noisy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    url = f"memory://{tmp_path.name}"
    for _ in range(2):
        with csep.TensorBoardMonitor(url) as monitor:
            csep.solve(noisy.F, noisy.y, PRIOR, 0.1, callback=monitor)
        del monitor
    assert not list(tmp_path.iterdir())
    fsspec.filesystem("memory").get(f"/{tmp_path.name}/", f"{tmp_path}/", recursive=True)
    assert sorted(event.step for event in read(tmp_path).Scalars("ep_call/sweeps")) == [0, 1]


def test_monitors_made_inline_leak_nothing(noisy, tmp_path):
    threads = threading.active_count()
    for folder in "aaaaabcdef":
        monitor = csep.TensorBoardMonitor(tmp_path / folder)
        csep.solve(noisy.F, noisy.y, PRIOR, 0.1, callback=monitor)
    assert threading.active_count() <= threads + 2 and len(list((tmp_path / "a").iterdir())) == 1
    assert [event.step for event in read(tmp_path / "a").Scalars("ep_call/sweeps")] == [*range(5)]


def test_a_second_run_keeps_the_spacing(noisy, tmp_path):
    for _ in range(2):
        with csep.TensorBoardMonitor(tmp_path, every=5) as monitor:
            for _ in range(10):
                csep.solve(noisy.F, noisy.y, PRIOR, 0.1, callback=monitor)
        del monitor
    assert sorted(event.step for event in read(tmp_path).Scalars("ep_call/sweeps")) == [
        0,
        5,
        10,
        15,
    ]
    with SummaryWriter(tmp_path) as writer:
        for step in range(300):
            writer.add_scalar("deep/residual", 1.0, 1000 + step)
    sweeps = len(values(read(tmp_path), "ep/residual"))
    assert event_files.next_steps(str(tmp_path), ["ep/residual", "other"]) == [sweeps, 0]


def test_the_sampler_is_traced(noisy, tmp_path):
    with csep.TensorBoardMonitor(tmp_path) as monitor:
        post = csep.solve(noisy.F, noisy.y, PRIOR, 0.1, method="gibbs", draws=16, callback=monitor)
    events = read(tmp_path)
    assert values(events, "ep/phase")[-1] == 3 and values(events, "ep_call/sampled") == [3]
    assert values(events, "ep_call/r_hat") == [pytest.approx(post.r_hat.max().item())]


@pytest.mark.parametrize("every", [1, 4])
def test_a_layers_steps_are_those_of_training(tmp_path, every):
    F, y, w = (x.float() for x in csep.problems.draw(64, 128, 0.1, 0.05, batch=4))
    with csep.TensorBoardMonitor(tmp_path, every=every) as monitor:
        layer = csep.EPLayer(F, 0.1, 1.0, 0.05, learn="rho", callback=monitor)
        for step in range(12):
            mean = checkpoint(layer.train(), y, use_reentrant=False) if step > 1 else layer(y)
            (mean - w).square().sum().backward()
            with torch.no_grad():
                layer(y[:2]), layer(y[:2])
            layer.eval()(y[:2])
            layer.train()
    events = read(tmp_path)
    for tag, count in (("ep_call/converged", 4), ("ep_eval/converged", 2)):
        logged = [(x.step, x.value) for x in events.Scalars(tag)]
        assert logged == [(step, count) for step in range(0, 12, every)]


def test_a_few_calls_of_a_layer_are_runs_of_their_own(noisy, tmp_path):
    with csep.TensorBoardMonitor(tmp_path) as monitor:
        layer = csep.EPLayer(noisy.F, noise_std=0.1, callback=monitor)
        for _ in range(12):
            post = layer(noisy.y[0], return_posterior=True)
    runs = sorted(x.name for x in tmp_path.iterdir() if x.is_dir())
    assert runs == ["ep_call_10"]
    for run in (tmp_path, tmp_path / runs[0]):
        assert [x.step for x in read(run).Scalars("ep/residual")] == [*range(post.iterations)]


def test_the_use_of_a_dictionary_is_logged(tmp_path):
    F = csep.problems.matrix(40, 20)
    w = torch.randn(16, 20).double().sign() * (torch.arange(20) < 15)
    with csep.TensorBoardMonitor(tmp_path) as monitor:
        csep.EPLayer(F, 0.5, noise_std=0.01, callback=monitor)(w @ F.T)
    events = read(tmp_path)
    assert values(events, "ep_call/nonzeros") == [pytest.approx(15, abs=0.2)]
    assert values(events, "ep_call/idle") == [0.25] and values(events, "ep_call/seconds")[0] > 0

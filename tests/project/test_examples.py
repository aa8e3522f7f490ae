"""Every example runs in its quick mode, and gives the result that it is meant to show."""

import os
import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import pyro
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs an example. Returns a reader of the numbers on the first line that has a given text."""

    def example(name):
        monkeypatch.syspath_prepend(EXAMPLES)
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path)])
        with pyro.validation_enabled():
            runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert (tmp_path / f"{name}.png").stat().st_size > 1000
        printed = capsys.readouterr().out
        return lambda text: [
            float(x) for x in re.findall(r"-?\d+\.?\d*", printed.split(text)[1].splitlines()[0])
        ]

    return example


def test_quickstart(run):
    after = run("quickstart")
    assert after("error")[0] < min(-18.5, after("hindsight")[0] - 4)
    assert 80 < after("covers")[0] < 99 and after("noisy copies")[0] < -15


def test_learn_rho(run):
    assert run("learn_rho")("true rho") == pytest.approx([0.125] * 3, abs=0.025)


def test_digits(run):
    untrained, trained = run("digits")("| layer")
    assert trained < min(-7, untrained - 3)


def test_camera(run):
    after = run("camera")
    assert all(after(f"| {name} |")[0] < 0 for name in ("EP", "EP, tied", "LISTA", "TopK, 16"))


def test_language_model(tmp_path):
    pytest.importorskip("transformers")
    command = [sys.executable, EXAMPLES / "language_model.py", "--quick", "--out", tmp_path]
    subprocess.run(command, check=True, capture_output=True)
    left = re.findall(r"([\d.]+)% \| \d+%", (tmp_path / "language_model.md").read_text())
    assert float(left[3]) < float(left[0]) < 80


def test_selection(run):
    after = run("selection")
    assert after("sets hold")[0] == 3 and len(after("at least one of")) < 10


def test_damaged(run):
    after = run("damaged")
    for damage in ("clipped", "outliers"):
        assert after(f"{damage}, modelled")[0] > max(21, after(f"{damage}, ignored")[0] + 5)


def test_pyro_comparison(run):
    after = run("pyro_comparison")
    exact = after("small | Sampler")[0]
    assert exact < -6 and after("small | EP")[0] == pytest.approx(exact, abs=1.5)
    assert after("iid | Mean field, NumPy")[0] < -5


def test_digits_under_torchrun(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    loopback = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    command = [*launch, EXAMPLES / "digits.py", "--quick", "--out", tmp_path]
    done = subprocess.run(command, env=loopback, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("saved") == 1

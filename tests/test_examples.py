"""Every example runs in its quick mode, and so does the code in the README and the docs."""

import os
import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import pyro
import pytest

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
CODE = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if CODE.search(page.read_text())
]


@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("quickstart", r"error -\d.* dB\nlearned rho 0\.\d"),
        ("learn_rho", r"by descent 0\.3\d+, by fit 0\.1"),
        ("digits", r"layer +-\d"),
        ("image", r"EP +\d+\.\d dB"),
        ("pyro_comparison", r"\| exact \| -\d"),
    ],
)
def test_example(name, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path)])
    with pyro.validation_enabled():
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)
    assert (tmp_path / f"{name}.png").stat().st_size > 1000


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_documented_code(page, tmp_path, monkeypatch):
    """The blocks of a page run in order, as one program, with their own assertions."""
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "page.py"
    script.write_text("\n".join(CODE.findall(page.read_text())))
    assert "assert " in script.read_text()
    runpy.run_path(str(script))

"""The baselines are sound, and the benchmarks run."""

import json

import numpy as np
import pytest

from benchmarks import baselines, harness, peers, priors, scaling
from benchmarks.paper import __main__ as paper
from benchmarks.paper import experiments
from torch_csep import problems

DECODERS = baselines.PAPER_BASELINES | {
    "Algorithm 1": lambda F, y, k: baselines.algorithm_1(F, y, 0.05)
}


@pytest.mark.parametrize("name", DECODERS)
@pytest.mark.parametrize("seed", range(3))
def test_each_baseline_recovers_an_easy_problem(name, seed):
    F, y, w = (x.numpy() for x in problems.draw(80, 160, 0.05, seed=seed))
    np.testing.assert_allclose(DECODERS[name](F, y, 8), w, atol=1e-4)


def test_the_paper_runs_and_resumes(tmp_path, monkeypatch):
    arguments = ["--size", "tiny", "--out", str(tmp_path)]
    paper.main(arguments)
    assert {path.stem for path in tmp_path.glob("tiny/*.png")} == set(paper.NAMES)
    path = tmp_path / "tiny" / "pearson.json"
    before = json.loads(path.read_text())
    path.write_text(json.dumps(dict(list(before.items())[:-1])))
    calls, draw = [], problems.draw
    monkeypatch.setattr(
        experiments.problems, "draw", lambda *a, **k: calls.append(1) or draw(*a, **k)
    )
    paper.main(["pearson", *arguments])
    assert len(calls) == 1
    assert [row["mse"] for row in json.loads(path.read_text()).values()] == [
        row["mse"] for row in before.values()
    ]


@pytest.mark.parametrize("module", [peers, priors, scaling])
def test_every_table_prints(module, capsys):
    harness.main(None, module.TABLES, ["--quick"])
    printed = capsys.readouterr().out
    assert printed.count("\n|---") == len(module.TABLES) and "nan" not in printed

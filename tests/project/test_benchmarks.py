"""The baselines are sound, and the benchmarks run."""

import json

import numpy as np
import pytest

from benchmarks import (
    baselines,
    dictionary,
    harness,
    hunt,
    images,
    peers,
    priors,
    publish,
    speed,
    structure,
    tables,
)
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(
    "module",
    [dictionary, hunt, images, peers, priors, speed, structure, tables],
)
def test_every_table_is_printed_and_published(module, capsys, tmp_path):
    harness.main(None, module.TABLES, ["--quick", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert printed.count("\n|---") == len(module.TABLES) and "nan" not in printed
    page = tmp_path / "README.md"
    markers = [f"<!-- table: {x.__name__} -->\nstale\n<!-- end -->\n" for x in module.TABLES]
    page.write_text("".join(markers) + "<!-- table: other -->\nkept\n<!-- end -->")
    publish.publish(tmp_path / "quick", tmp_path)
    rows = [line for line in page.read_text().splitlines() if line.startswith("|")]
    assert rows == [line for line in printed.splitlines() if line.startswith("|")]
    assert "stale" not in page.read_text() and "kept" in page.read_text()

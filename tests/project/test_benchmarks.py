"""The baselines are sound, and the benchmarks run."""

import json

import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso

from benchmarks import (
    baselines,
    cliffs,
    deep,
    dictionary,
    harness,
    hunt,
    hunt_media,
    images,
    networks,
    peers,
    priors,
    publish,
    scaling,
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


@pytest.mark.parametrize("positive", [False, True])
def test_fista_reaches_the_lasso(positive):
    F, y, _ = problems.draw(20, 40, 0.1, 0.05)
    alpha = 0.1 * float((y @ F).abs().max()) / len(F)
    lasso = Lasso(alpha, fit_intercept=False, positive=positive, tol=1e-12, max_iter=10**5).fit(
        F, y
    )
    found = networks.FISTA(F, positive, whiten=False)(y[None], 0.1, 2000)[0]
    np.testing.assert_allclose(found, lasso.coef_, atol=1e-6)


def test_lista_learns():
    F, y, w = problems.draw(20, 40, 0.1, 0.01, batch=600)
    network = networks.LISTA(F, False, y, 6)
    before = problems.nmse_db(network(y[500:]), w[500:])
    network.fit(lambda x: torch.dist(x(y[:500]), w[:500]), 60)
    assert problems.nmse_db(network(y[500:]), w[500:]) < min(-15, before - 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "module",
    [cliffs, deep, dictionary, hunt, hunt_media, images, peers, priors, scaling, structure, tables],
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

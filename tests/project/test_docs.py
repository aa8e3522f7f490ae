"""The code in the docs runs, and what they show or claim holds."""

import doctest
import re
from pathlib import Path

import pytest
import torch

import torch_csep as csep
from benchmarks.pages import rerun
from torch_csep import estimators, problems

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NUMBER = re.compile(r"-?\d+\.?\d*")


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [x for x in PAGES if "```python" in x.read_text()],
    ids=lambda x: str(x.relative_to(ROOT)),
)
def test_a_page_runs_and_prints_what_it_shows(path):
    page = path.read_text()
    assert "assert " in page or "```text" in page
    fresh = rerun(page)
    assert NUMBER.sub("", fresh) == NUMBER.sub("", page)
    shown, printed = (list(map(float, NUMBER.findall(x))) for x in (page, fresh))
    assert printed == pytest.approx(shown, rel=0.08, abs=0.011)


def test_every_table_is_filled_in():
    for path in PAGES:
        for table in re.findall(r"<!-- table: .*?<!-- end -->", path.read_text(), re.DOTALL):
            assert "|---" in table, path


EXAMPLES = {
    test.name: test
    for name in csep.__all__
    for found in [getattr(csep, name), estimators]
    for test in doctest.DocTestFinder().find(found, extraglobs={"csep": csep, "torch": torch})
    if test.examples
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_docstring_example(name):
    assert not doctest.DocTestRunner().run(EXAMPLES[name]).failed


def combinations():
    section = (ROOT / "docs/choosing.md").read_text().split("## What goes together")[1]
    header, _, *rows = (
        [cell.strip(' `"') for cell in line.split("|")[1:-1]]
        for line in section.splitlines()
        if line.startswith("|")
    )
    return [(row[0], *cell) for row in rows for cell in zip(header[1:], row[1:], strict=True)]


def decode(entry, F, y, noise_std=0.05, slab="gaussian", own=None, **options):
    family = csep.SpikeAndSlab if slab == "gaussian" else csep.NonNegativeSpikeAndSlab
    prior, given = own or family(0.1), {"prior": own} if own else {"slab": slab}
    if entry.endswith("Layer"):
        call = {"mask": options.pop("mask")} if "mask" in options else {}
        return getattr(csep, entry)(F, noise_std=noise_std, **given, **options)(y, **call)
    if entry == "fit":
        return csep.fit(F, y, noise_std=noise_std, **given, **options).mean
    if entry == "SparseLinearModel":
        return csep.SparseLinearModel(F, prior, noise_std, **options).posterior(y).mean
    extra = {"gibbs": {"method": "gibbs", "draws": 8}, "restarts": {"restarts": 1}}.get(entry, {})
    return csep.solve(F, y, prior, noise_std, **options, **extra).mean


@pytest.mark.parametrize(("feature", "entry", "claim"), combinations())
def test_what_goes_together(feature, entry, claim):
    F = problems.matrix(24, 32)
    w = (problems.signal(32, 0.1) != 0).double().expand(2, -1)
    y = w @ F.T
    options = {
        "An operator": {"F": csep.Operator(lambda x: x @ F.T, lambda x: x @ F, F.shape)},
        "Complex data": {"F": 1j * F, "y": 1j * y},
        "No noise": {"noise_std": 0.0},
        "mask": {"mask": torch.arange(24) > 0},
        "likelihood": {"likelihood": csep.likelihoods.Clipped(-9, 9)},
        "joint": {"joint": True},
        "The other two slabs": {"slab": "nonnegative"},
        "Discrete`, or your own prior": {"own": csep.Discrete([0, 1], [0.9, 0.1])},
        "Gradients": {"y": y.clone().requires_grad_()},
    }[feature]
    if claim == "no":
        with pytest.raises((TypeError, ValueError, NotImplementedError)):
            decode(entry, **{"F": F, "y": y} | options)
        return
    mean = decode(entry, **{"F": F, "y": y} | options)
    assert problems.nmse_db(mean, w) < -20
    assert mean.requires_grad == (feature == "Gradients")

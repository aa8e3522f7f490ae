"""Imports run one way."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import torch_csep

ROOT = Path(torch_csep.__file__).parent
ENGINE = [
    "linalg",
    "factors",
    "state",
    "gaussian",
    "loop",
    "support",
    "lifting",
    "core",
    "steps",
    "compiled",
    "policy",
    "run",
    "checks",
    "search",
    "learning",
    "rivals",
    "sampling",
    "gradients",
    "covariance",
    "unrolled",
]


def imports():
    """Each module of the package, and those that it imports."""
    files = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path
        for path in ROOT.rglob("*.py")
    }
    graph = {name.removesuffix(".__init__"): set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                targets = {x if (x := f"{base}.{a.name}") in graph else base for a in node.names}
                graph[name.removesuffix(".__init__")] |= targets & graph.keys()
    return graph


def test_imports_run_one_way():
    graph = imports()
    TopologicalSorter(graph).prepare()
    for source, target in ((a.split("."), b.split(".")) for a in graph for b in graph[a]):
        if source[1:2] != ["ep"]:
            assert target[1:2] != ["ep"] or len(target) == 2, (source, target)
        elif len(source) > 2:
            assert target[1] == "ep", (source, target)
            assert ENGINE.index(target[2]) <= ENGINE.index(source[2]), (source, target)

"""Imports run one way."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import torch_csep

ROOT = Path(torch_csep.__file__).parent
ORDER = """
    linalg factors problem result gaussian verdict kernels.cpu.factors prepared annealing loop
    support lifting stage kernels solvers routes follow checks solve learning rivals launch
    sampling gradients covariance unrolled trial
"""
ENGINE = ORDER.split()


def layer_of(module):
    name = ".".join(module[2:])
    return ENGINE.index(name if name in ENGINE else module[2])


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
            assert layer_of(target) <= layer_of(source), (source, target)

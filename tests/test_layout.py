"""Imports point down the layers only, and heavy libraries stay in their own folders."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    ["cli"],
    ["flows"],
    ["tasks"],
    ["analysis"],
    ["readers", "reports", "tracking"],
    ["data"],
    ["estimators"],
    ["structures"],
    ["schemas"],
]
DEPTH = {folder: depth for depth, layer in enumerate(LAYERS) for folder in layer}
OWNERS = {"mlflow": {"tracking"}, "prefect": {"flows", "tasks"}, "matplotlib": {"reports"}}


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from ((path, [*node.module.split("."), a.name]) for a in node.names)


@pytest.mark.parametrize("folder", DEPTH)
def test_imports_point_down(folder):
    for path, (top, *rest) in imports(folder):
        assert folder in OWNERS.get(top, {folder}), f"{path} imports {top}"
        if top == "polyrate" and rest[0] != folder:
            assert DEPTH[rest[0]] > DEPTH[folder], f"{path} imports {rest[0]}"


@pytest.mark.parametrize("depth", [2, 9], ids=["sub-packages", "files"])
def test_there_is_no_circle_of_imports(depth):
    graph = {}
    for folder in DEPTH:
        for path, (top, *rest) in imports(folder):
            source = path.relative_to(ROOT).with_suffix("").parts
            while rest and not any(
                ROOT.joinpath(*rest).with_suffix(s).exists() for s in (".py", "")
            ):
                rest.pop()
            if ROOT.joinpath(*rest).is_dir():
                rest.append("__init__")
            if top == "polyrate" and source[:depth] != tuple(rest[:depth]):
                graph.setdefault(source[:depth], set()).add(tuple(rest[:depth]))
    assert len(list(TopologicalSorter(graph).static_order())) > 50  # a circle raises CycleError


def test_only_one_folder_touches_the_compilers_internals():
    for path, name in (found for folder in DEPTH for found in imports(folder)):
        if name[0] == "llvmlite" or name[:2] in (["numba", "core"], ["numba", "extending"]):
            assert path.parent == ROOT / "estimators/compiled/lowering", path

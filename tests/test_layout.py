"""Imports point down the layers only, and heavy libraries stay in their own folders."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    ["cli"],
    ["flows"],
    ["tasks"],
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

"""The page on the Python API names what exists, and its examples give right answers."""

import importlib
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from polyrate.data.examples import write_example

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "python-api.md").read_text(encoding="utf-8")
FLOW, *FILTERS = re.findall(r"```python\n(.*?)```", PAGE, re.S)
PUBLIC = {
    module: re.findall(r"`(\w+)`", names)
    for module, names in re.findall(r"^\| `(polyrate[\w.]+)` \| (.*) \|$", PAGE, re.M)
}


def true_stiffness(folder):
    return json.loads((folder / "frame/truth/parameters.json").read_text(encoding="utf-8"))["k_1"]


def test_the_public_names_exist_and_the_manual_imports_no_others():
    for module, names in PUBLIC.items():
        loaded = importlib.import_module(module)
        assert all(hasattr(loaded, name) for name in names)
        assert not hasattr(loaded, "__path__") or set(loaded.__all__) == set(names)
    manual = "".join(page.read_text(encoding="utf-8") for page in DOCS.glob("*.md"))
    for module, names in re.findall(r"^from (polyrate\S+) import (.*)$", manual, re.M):
        assert set(names.split(", ")) <= set(PUBLIC[module])


def test_the_flow_example(pages, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(FLOW, names := {})
    found = names["summary"].parameters["k_1"].value
    assert found == pytest.approx(true_stiffness(tmp_path), rel=0.005)


def test_the_filter_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_example("two-storey", "frame")
    exec("\n".join(FILTERS), names := {})
    track, bounded, frame, model = (names[n] for n in ("track", "bounded", "frame", "model"))
    assert abs(track.means[-1, 2] - 0.8) < 3 * track.sd[-1, 2] < 0.005
    assert bounded.means[:, 2].min() >= 0.75
    assert bounded.means[-1, 2] == pytest.approx(0.8, abs=0.005)

    assert frame.active.any()
    assert np.all(frame.means @ names["row"] < 1e-8)
    assert frame.means[-1, 0] == pytest.approx(true_stiffness(tmp_path), rel=0.01)
    truth = pd.read_parquet("frame/truth/states.parquet")
    true = np.interp(frame.time, truth["time"], truth[f"u_{model.dofs[0]}"])
    for found in (names["displacements"][:, 0], names["fusion"].displacement):
        assert np.linalg.norm(found - true) < 0.1 * np.linalg.norm(true)

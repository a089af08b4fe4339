"""The examples of the library's page and of the README run as they are written."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S))


def test_the_examples(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(examples("docs/library.md"), names := {})
    assert re.findall(r"^(?:good|doubtful)$", capsys.readouterr().out, re.M) == ["good"] * 2
    assert names["result"].parameters["value"]["k_1"] == pytest.approx(1e4, rel=0.01)
    row, states = names["rows"].iloc[-1], names["states"]
    same = states[(states["time"] - row["time"]).abs() < 1e-6]
    assert same["u_2"].item() == pytest.approx(row["u_2"], abs=3 * row["u_2_sd"])

    names["another_record"] = "later"
    exec(examples("README.md"), names)
    assert names["later"].verdict == "good"

"""The examples in docs/archives-and-teams.md."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from typer.main import get_command

from polyrate.cli.main import app

PAGE = (Path(__file__).parents[2] / "docs/archives-and-teams.md").read_text(encoding="utf-8")
COMMANDS = [shlex.split(line) for line in re.findall(r"^(?:\$ )?polyrate (.*)", PAGE, re.M)]


@pytest.mark.parametrize("words", COMMANDS, ids=" ".join)
def test_each_command_takes_its_arguments(words):
    name, *arguments = words
    context = get_command(app).commands[name].make_context(name, arguments)
    assert set(words[1:2]) <= {str(value) for value in context.params.values()}


def test_the_python_example(pages, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for words in COMMANDS:
        if words[0] == "example":
            app(words, standalone_mode=False)
    # Less data says the same, sooner.
    with open("truss/study.toml", "a", encoding="utf-8") as study:
        study.write("\n[record]\nwindow = [0.0, 2.0]\n")
    for day in ("01", "02", "03"):
        shutil.rmtree(f"tower/records/day-{day}")
    found = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.S)[1], found)
    assert found["summary"].verdict == "good"
    assert len(found["comparison"].ranking) == 3
    assert [(c.record, c.parameter) for c in found["trend"].changes] == [("day-09", "k_2")]

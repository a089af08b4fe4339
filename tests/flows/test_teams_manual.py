"""The examples in docs/teams.md and docs/archives.md."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from small_frame import write_record, write_study
from typer.main import get_command

from polyrate.cli.main import app
from polyrate.data.examples import write_example
from polyrate.flows import reprocess_archive

DOCS = Path(__file__).parents[2] / "docs"
PAGE = "".join((DOCS / name).read_text(encoding="utf-8") for name in ("teams.md", "archives.md"))
COMMANDS = [shlex.split(line) for line in re.findall(r"^(?:\$ )?polyrate (.*)", PAGE, re.M)]


@pytest.mark.parametrize("words", COMMANDS, ids=" ".join)
def test_each_command_takes_its_arguments(words):
    name, *arguments = words
    context = get_command(app).commands[name].make_context(name, arguments)
    assert set(words[1:2]) <= {str(value) for value in context.params.values()}


@pytest.mark.slow
def test_the_python_example(pages, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for words in COMMANDS:
        if words[0] == "example":
            app(words, standalone_mode=False)
    # Less data says the same, sooner.
    with open("truss/study.toml", "a", encoding="utf-8") as study:
        study.write("\n[record]\nwindow = [0.0, 1.0]\n")
    shutil.rmtree("tower")
    write_study(Path("tower"), "tower")
    write_record(Path("tower/records/day-01.parquet"))
    found = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.S)[1], found)
    assert found["summary"].verdict == "good"
    assert len(found["comparison"].ranking) == 3
    assert (found["trend"].processed, found["trend"].changes) == (["day-01"], [])


@pytest.mark.slow
def test_the_archive_example_has_its_change_found(pages, tmp_path):
    example = write_example("archive", tmp_path)
    trend = reprocess_archive(example.study, example.archive, tmp_path / "trend")
    assert [(c.record, c.parameter) for c in trend.changes] == [("day-09", "k_2")]

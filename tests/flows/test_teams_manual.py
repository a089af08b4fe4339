"""The examples in docs/teams.md and docs/archives.md."""

import re
import shlex
from pathlib import Path

import pytest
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
def test_the_archive_example_has_its_change_found(pages, tmp_path):
    example = write_example("archive", tmp_path)
    trend = reprocess_archive(example.study, example.archive, tmp_path / "trend")
    assert [(c.record, c.parameter) for c in trend.changes] == [("day-09", "k_2")]

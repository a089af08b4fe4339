from pathlib import PureWindowsPath

import pytest

from polyrate.cli import commands


@pytest.mark.parametrize(
    ("platform", "line"),
    [
        ("win32", r'run C:\tower\study.toml "R&D" "my records"'),
        ("linux", r"run 'C:\tower\study.toml' 'R&D' 'my records'"),
    ],
)
def test_a_printed_command_is_quoted_for_the_systems_shell(monkeypatch, platform, line):
    monkeypatch.setattr("sys.platform", platform)
    words = ["run", PureWindowsPath("C:/tower/study.toml"), "R&D", "my records"]
    assert commands.command_line(words) == line

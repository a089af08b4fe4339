import json

from one_storey import table

from polyrate.cli.inspect import inspect_file


def test_the_table_shows_what_was_understood(tmp_path, capsys):
    (tmp_path / "a.csv").write_text(
        table("t;[bold]acc (g);note", row="{};{};ok").replace("2.0", "")
    )
    inspect_file(tmp_path / "a.csv", as_json=False)
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].endswith("delimited text, 1 channel")
    assert lines[-1].split() == ["[bold]acc", "7", "100", "g", "column", "'t'"]


def test_a_file_without_header_or_time(tmp_path, capsys):
    (tmp_path / "a.dat").write_text(table("", row="{1} {0}"))
    inspect_file(tmp_path / "a.dat", as_json=True)
    printed = capsys.readouterr()
    expected = [{"column": n, "samples": 8, "rate": None, "unit": None} for n in (1, 2)]
    assert json.loads(printed.out) == expected
    assert "`rate`" in printed.err

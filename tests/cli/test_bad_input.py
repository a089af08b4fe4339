"""Bad input exits 2 with a message, before any server starts or any folder is made."""

import subprocess
import sys

import pytest
from servers import free_port, polyrate
from small_frame import write_case, write_record

from polyrate.cli.main import app
from polyrate.schemas.errors import InputError

CASES = {
    "run nowhere.toml": "nowhere.toml",
    "run study.toml --record nowhere": "nowhere",
    "run study.toml --configuration fast": "no configuration 'fast'",
    "run floor.toml": "acc_2",
    "run unscored.toml": "missing.parquet",
    "run column.toml": "camera_9",
    "run study.toml --out data.parquet": "data.parquet",
    "run study.toml --out data.parquet/below": "data.parquet",
    "run study.toml --out truth": "states.parquet is in the way",
    "check column.toml": "camera_9",
    "compare study.toml": "--drop-each",
    "compare idle.toml": "'strain_*' matches nothing",
    "reprocess floor.toml records": "acc_2",
    "reprocess study.toml nowhere": "nowhere",
    "reprocess study.toml empty": "no records",
    "reprocess study.toml records --workers 0": "--workers",
    "reprocess study.toml records --dask 127.0.0.1:CLOSED": "no scheduler answers",
    "schedule study.toml records --cron often": "--cron",
    "schedule study.toml records --cron 0_0_31_2_*": "--cron",
    "schedule study.toml records --cron *_*_*_*_* --timezone Mars": "--timezone",
    "example dam out": "two-storey",
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    text = write_case(tmp_path, "bad").read_text()
    (tmp_path / "floor.toml").write_text(text.replace("at = 2", "at = 7"))
    (tmp_path / "column.toml").write_text(text.replace("camera", "camera_9"))
    (tmp_path / "unscored.toml").write_text(text.replace("states.parquet", "missing.parquet"))
    (tmp_path / "idle.toml").write_text(text + '[configurations.a]\nsensors = ["strain_*"]')
    (tmp_path / "empty").mkdir()
    write_record(tmp_path / "records/one.parquet")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("line", CASES)
def test_it_is_refused_before_anything_starts(folder, monkeypatch, line):
    before = set(folder.rglob("*"))
    monkeypatch.setattr("polyrate.flows.servers.connect.Service.__init__", None)
    monkeypatch.setattr("polyrate.flows.launch.uploader", None)
    words = [w.replace("_", " ").replace("CLOSED", str(free_port())) for w in line.split()]
    with pytest.raises(InputError) as refusal:
        app(words)
    assert CASES[line] in str(refusal.value)
    assert set(folder.rglob("*")) == before


def test_the_status_is_2_and_the_message_is_plain(folder):
    done = polyrate("run", "[red]study.toml")
    assert (done.returncode, done.stdout) == (2, "")
    assert "[red]study.toml" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        ("--help", {"prefect", "mlflow", "numba", "numpy"}),
        ("check study.toml", {"prefect", "mlflow"}),
    ],
)
def test_light_commands_import_no_heavy_library(folder, arguments, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "polyrate.cli.main", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & unwanted


def test_check_shows_channels_rates_and_frequencies(folder, capsys):
    app(["check", "study.toml"], standalone_mode=False)
    lines = capsys.readouterr().out.splitlines()
    assert ["camera", "displacement", "150", "25"] in [line.split()[:4] for line in lines]
    # The roots of w^4 - 3100 w^2 + 990000.
    assert "Starting frequencies: 3.026, 8.329 Hz" in lines

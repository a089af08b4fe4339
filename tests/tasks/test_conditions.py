import numpy as np
import pandas as pd
import pytest
from small_frame import write_record, write_study
from typer.testing import CliRunner

from polyrate.cli.main import app
from polyrate.readers.ingest.conditions import ConditionSeries
from polyrate.readers.study import load_study
from polyrate.schemas.errors import InputError
from polyrate.tasks.ingest import ingest, read_record
from polyrate.tasks.ingest import write_record as store

START = '[files."data.parquet"]\nstart = 2025-03-04T12:30:00\n'


def read(folder, keys, weather, more=""):
    write_record(folder / "day/data.parquet", seconds=1)
    (folder / "day/weather.csv").write_text(weather, encoding="utf-8")
    study = write_study(folder, "air", f"{more}[conditions]\nair = {{ {keys} }}\n")
    return ingest(load_study(study), folder / "day")


@pytest.mark.parametrize(
    ("keys", "weather", "mean"),
    [
        ('unit = "degC"', "time,air\n0,4\n60,6\n", 5),
        ("", "time,air (°F)\n0,40\n60,42\n", 5),
        ("", "time,air [K]\n0,278.15\n", 5),
        ('unit = "°C", scale = 0.1, offset = 2.0', "time,air\n0,70\n60,\n", 5),
        ('column = ["a", "b"]', "time,a [degC],b [degF]\n0,0,50\n", 5),
        ('column = "a", minus = "b"', "time,a [K],b [K]\n0,280,275\n", 5),
    ],
)
def test_a_temperature_is_read_in_celsius(tmp_path, keys, weather, mean):
    record = read(tmp_path, ", ".join(filter(None, ['type = "temperature"', keys])), weather)
    assert (record.conditions, record.warnings) == ({"air": pytest.approx(mean)}, [])
    store(record, tmp_path / "record.parquet")
    assert read_record(tmp_path / "record.parquet").conditions == record.conditions


@pytest.mark.parametrize(
    ("keys", "weather", "words"),
    [
        ("", "time,air\n0,41\n", "states no unit"),
        (', unit = "degC"', "time,air [degF]\n0,41\n", "contradicts"),
        (', unit = "degC"', "time,air\n0,278\n", "is no weather"),
        (', unit = "degC"', "time,air [mV]\n0,27\n", "no unit of temperature"),
        (', unit = "degC"', "time,wind\n0,2\n", "no column 'air'"),
        (', unit = "degC"', "time,air\n2025-01-01,2\n2025-07-01,20\n", "the record has no date"),
        (', file = "../absent.csv"', "time,air\n0,2\n", "There is no file"),
    ],
)
def test_a_doubtful_condition_is_left_out_of_a_record_and_refused_by_check(
    tmp_path, keys, weather, words
):
    record = read(tmp_path, 'type = "temperature"' + keys, weather)
    assert record.conditions == {}
    assert words in record.warnings[-1]
    arguments = ["check", str(tmp_path / "study.toml"), "--record", str(tmp_path / "day")]
    error = CliRunner().invoke(app, arguments).exception
    assert isinstance(error, InputError) and words in str(error)


def test_a_dated_record_takes_its_own_hour(tmp_path):
    weather = "time,air\n2025-03-04 11:00,50\n2025-03-04 12:00,4\n2025-03-04 13:00,6\n"
    record = read(tmp_path, 'type = "other"', weather, START)
    assert record.start == pd.Timestamp("2025-03-04 12:30").timestamp()
    assert (record.conditions, record.warnings) == ({"air": pytest.approx(5, abs=0.01)}, [])


def test_check_looks_a_record_up_in_the_archives_file(tmp_path):
    write_record(tmp_path / "all/2025-03-04/data.parquet", seconds=1)
    (tmp_path / "weather.csv").write_text("date;air [°C]\n2025-03-03;9\n2025-03-04;4,5\n", "utf-8")
    keys = '[conditions]\nair = { type = "temperature", file = "../weather.csv" }\n'
    study, record = write_study(tmp_path / "study", "air", keys), tmp_path / "all/2025-03-04"
    done = CliRunner().invoke(app, ["check", str(study), "--record", str(record)])
    assert ["air", "4.5", "degC"] in [line.split() for line in done.stdout.splitlines()]


def test_the_archives_file_does_not_hide_a_fault_in_a_records_own(tmp_path):
    (tmp_path / "weather.csv").write_text("time,air [degC]\n2025-03-04,4\n2025-03-05,6\n")
    keys = 'type = "temperature", file = "weather.csv"'
    (warning,) = read(tmp_path, keys, "time,air [mV]\n0,27\n").warnings
    assert "no unit of temperature" in warning
    (tmp_path / "day/weather.csv").unlink()
    assert not ingest(load_study(tmp_path / "study.toml"), tmp_path / "day").warnings


def test_a_mean_is_interpolated_between_readings_but_not_across_a_gap(tmp_path):
    hours = np.array([0, 1, 2, 3, 30, 31.0])
    readings = ConditionSeries(3600 * hours, hours, True, tmp_path)
    spans = 3600 * np.array([[0, 2], [1.2, 1.4], [3, 3], [10, 11], [-5, -4], [32, 33]])
    np.testing.assert_allclose(readings.means(*spans.T), [0.5, 1.3, 3, np.nan, np.nan, np.nan])


@pytest.mark.parametrize("keys", ['unit = "mm"', "noise = 0.1", 'delay = "estimate"'])
def test_a_key_that_cannot_apply_is_refused(tmp_path, keys):
    study = write_study(tmp_path, "air", f'[conditions.air]\ntype = "temperature"\n{keys}\n')
    with pytest.raises(InputError, match=f"conditions.air.{keys.split()[0]}"):
        load_study(study)

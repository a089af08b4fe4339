"""Real loggers' files, against the readings listed with them and values copied from their text."""

import json

import pytest

from polyrate.cli.inspect import inspect_file
from polyrate.readers.formats import open_tables
from polyrate.readers.tables.columns import find_columns
from polyrate.readers.time.series import read_series
from polyrate.schemas.study import FileSpec

# channels in all; then one of them, with its samples, rate, unit and first value
READINGS = {
    "formats/toa5_hourly.dat": (6, "BattV", 3, 1 / 3600, "Volts", 13.23),
    "formats/toa5_10hz.dat": (10, "Ux", 2000, 10, "m/s", 1.016),
    "formats/catman.txt": (13, "DMS_1 CH=4", 10398, 5, "\xb5m/m", 0.3768),
    "formats/short.lvm": (2, "Response (Trigger)", 10, 25600, "m/s^2", 1.204792),
    "formats/long_single_header_multi_ch.lvm": (3, "F", 16384, 1 / 0.000977, "g", 0.05253),
    "formats/raw1.tdms": (7, "Second Chan", 2000, 50000, "Volts", None),
    "formats/binary_58b.uff": (4, "MPS set1 Dof1", 222400, 3200, "m/s2", None),
    "formats/displacement.mat": (1, "x", 2501, 250, None, None),
    "formats/phyphox.csv": (4, "Linear Acceleration x", 3017, 100, "m/s^2", 7.391191218e-3),
    "formats/tracker.txt": (3, "x", 4177, 30, None, 0.21892569),
    "formats/DS1054Z-A.csv": (4, "CH1", 1200, 2e9, "Volt", 3.28),
    "ground_motions/IELC180.AT2": (1, "acceleration", 4000, 100, "g", -0.006403182),
    "ground_motions/RSN1690_SYL090.AT2": (1, "acceleration", 1000, 50, "g", -0.6867131e-4),
    "ground_motions/RSN6_ELC180.AT2": (1, "acceleration", 5372, 100, "g", 0.9984852e-3),
    "ground_motions/elcentro_chopra.csv": (1, "acc", 1560, 50, "g", 0),
    "berkeley_frame/floor0.csv": (10, "Euler_X", 12117, 120, None, -0.914304078),
}


@pytest.mark.parametrize("name", READINGS)
def test_read_as_listed(shared, capsys, name):
    path = shared / "records" / name
    count, column, samples, rate, unit, first = READINGS[name]
    inspect_file(path, as_json=True)
    listed = json.loads(capsys.readouterr().out)
    assert len(listed) == count
    assert {
        "column": column,
        "samples": samples,
        "rate": pytest.approx(rate, 1e-3),
        "unit": unit,
    } in listed
    if first is not None:
        ((table, index),) = find_columns(open_tables(path, FileSpec()), column)
        assert read_series(table, [index], FileSpec(), [])[index].values[0] == pytest.approx(first)


def test_catmans_marker_is_no_value(shared, capsys):
    inspect_file(shared / "records/formats/catman.txt", as_json=True)
    samples = {c["column"]: c["samples"] for c in json.loads(capsys.readouterr().out)}
    assert samples["NMA_5 CH=47"] == 0

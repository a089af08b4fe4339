"""What the study's keys do to a channel, and the stored form of a record."""

import json
from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from one_storey import TIMES, VALUES, assert_channel, read, refusal, study_in, table

from polyrate.readers import store
from polyrate.readers.ingest.record import record_files
from polyrate.readers.study import load_study
from polyrate.schemas.errors import InputError
from polyrate.schemas.manifest import MANIFEST, Manifest
from polyrate.schemas.record import Record
from polyrate.tasks.ingest import ingest, read_record, write_record

G = 9.80665


@pytest.mark.parametrize(
    ("label", "keys", "factor"),
    [
        ("acc", 'scale = -2, unit = "g"', -2 * G),
        ("acc (g)", "scale = -1", -G),
        ("acc (m/s2)", 'unit = "m/s^2"', 1),
        ("acc (g)", 'scale = 9.81, unit = "m/s^2"', 9.81),
        ("acc (V)", 'scale = 0.5, unit = "g"', 0.5 * G),
        ("acc (V)", 'scale = 1, unit = "g"', G),
        ("acc (counts)", "scale = 0.001", 0.001),
        ("acc (north)", 'unit = "gal"', 0.01),
        ("acc (g)", 'type = "velocity", scale = 2, unit = "mm/s"', 0.002),
        ("x_mm", 'type = "displacement", column = "x_mm"', 0.001),
        ("x_mm", 'type = "displacement", column = "x_mm", scale = 0.001', 0.001),
    ],
)
def test_units_of_file_and_study(tmp_path, label, keys, factor):
    record = read(tmp_path, table(f"time,{label}"), acc=keys)
    assert_channel(record.channels["acc"], values=VALUES * factor)


@pytest.mark.parametrize(
    ("label", "keys", "words"),
    [
        ("acc (g)", 'unit = "m/s^2"', "is g, which contradicts sensors.acc.unit"),
        ("acc (g)", 'unit = "m/s^2", scale = -1', "contradicts"),
        ("acc (mm)", "", "no unit of acceleration"),
        ("acc (V)", 'unit = "g"', "sensors.acc.scale, in g per V"),
        ("acc (north)", "", "State it with sensors.acc.unit"),
        ("acc", 'unit = "mm"', "sensors.acc.unit: 'mm' is no unit of acceleration"),
        ("acc", 'unit = "gee"', "'gee' is not a known unit"),
        ("acc", "scale = 1e308", "sensors.acc.scale: should be less"),
        ("accel", "", "no column 'acc' for sensors.acc. Did you mean 'accel'?"),
        (
            "acc",
            'file = "b.csv"',
            "no file matches 'b.csv' (sensors.acc.file). Did you mean 'a.csv'?",
        ),
        ("acc", "column = 1", "is taken as the time"),
        ("acc", "column = 3", "no column 3"),
    ],
)
def test_a_mismatch_of_file_and_study_is_named(tmp_path, label, keys, words):
    assert words in refusal(tmp_path, table(f"time,{label}"), acc=keys)


def test_likely_slips_are_told(tmp_path):
    more = '[files."*.cvs"]\nrate = 5'
    notes = read(
        tmp_path, table("time,acc (g)"), more, acc="scale = 9.81", b='column = "acc"'
    ).warnings
    assert "matches no file" in notes[0] and "same column" in notes[1] and "again" in notes[2]


def test_a_rotation_is_in_radians(tmp_path):
    (tmp_path / "a.csv").write_text(table("time,tilt (deg)"))
    (tmp_path / "s.toml").write_text(
        'structure = { type = "beam", length = 1, elements = 2, supports = { 0 = "fixed" }, '
        'mass_per_length = 1, EI = 1 }\nsensors.tilt = { type = "displacement", at = "2_rz" }'
    )
    tilt = ingest(load_study(tmp_path / "s.toml"), tmp_path).channels["tilt"]
    assert_channel(tilt, values=np.radians(VALUES))
    assert tilt.unit == "rad"


def test_columns_are_averaged_where_all_have_a_value(tmp_path):
    content = "time,north,south\n0,1,3\n0.1,2,\n0.2,3,7\n0.3,4,8\n0.4,5,9\n"
    channel = read(tmp_path, content, acc='column = ["north", 3]').channels["acc"]
    assert_channel(channel, [0, 0.2, 0.3, 0.4], [2, 5, 6, 7])


def test_minus_from_another_file_at_another_rate_bridges_no_gap(tmp_path):
    fast, slow = np.delete(np.arange(100), range(40, 50)) / 100, np.arange(36) / 30
    files = {
        "a.csv": table("time,laser", slow, 7 + slow),
        "b.csv": table("time,table", fast, 3 * fast),
    }
    keys = 'type = "displacement", unit = "mm", minus = "table"'
    laser = read(tmp_path, files, laser=keys).channels["laser"]
    kept = slow[(slow < 0.39) | ((slow >= 0.5) & (slow < 0.99))]
    assert_channel(laser, kept, (7 - 2 * kept) / 1000)
    np.testing.assert_allclose(laser.base, 3 * kept / 1000)


@pytest.mark.parametrize(
    ("keys", "offset"),
    [
        ("", VALUES[:5].mean()),
        ('offset = "estimate"', VALUES[:5].mean()),
        ("offset = 2", 2),
        ('offset = "mean"', VALUES[5:7].mean()),
    ],
)
def test_offset_from_a_quiet_stretch_outside_the_window(tmp_path, keys, offset):
    more = "[record]\nquiet = [0, 0.04]\nwindow = [0.05, 0.06]"
    channel = read(tmp_path, table(times=TIMES + 100), more, acc=keys).channels["acc"]
    assert_channel(channel, TIMES[5:7], VALUES[5:7] - offset)
    assert channel.offset == pytest.approx(offset)


@pytest.mark.parametrize(
    ("values", "until", "noise"),
    [
        ([1, 3] * 20, 0.19, pytest.approx((20 / 19) ** 0.5)),
        ([1, 3] * 20, 0.18, None),
        ([0.1] * 40, 0.3, None),
    ],
)
def test_quiet_noise_needs_enough_samples_that_vary(tmp_path, values, until, noise):
    content = table(times=np.arange(40) / 100, values=values)
    assert (
        read(tmp_path, content, f"[record]\nquiet = [0, {until}]").channels["acc"].quiet_noise
        == noise
    )


def test_a_channel_that_starts_after_the_quiet_stretch(tmp_path):
    files = {"a.csv": table(), "b.csv": table("time,b", TIMES + 0.05)}
    record = read(tmp_path, files, "[record]\nquiet = [0, 0.04]", acc="", b="")
    assert_channel(record.channels["b"], TIMES + 0.05)
    assert "no samples of sensors.b" in record.warnings[0]


def test_delay_does_not_move_a_minus_from_another_logger(tmp_path):
    files = {"a.csv": table(times=TIMES + 0.02, values=VALUES + 1), "b.csv": table("time,base")}
    record = read(tmp_path, files, acc='minus = "base", delay = 0.02')
    assert_channel(record.channels["acc"], values=np.ones(8))


def test_without_a_quiet_stretch_nothing_is_taken_off(tmp_path):
    channel = read(tmp_path, table(), acc='offset = "estimate", rate = 10').channels["acc"]
    assert_channel(channel)
    assert channel.quiet_noise is None


@pytest.mark.parametrize("key", ["window", "quiet"])
def test_a_stretch_beyond_the_record(tmp_path, key):
    message = refusal(tmp_path, table(), f"[record]\n{key} = [5, 6]")
    assert f"record.{key} holds no samples of sensors.acc, which runs from 0 to 0.07 s" in message


def test_delay_moves_its_own_channel_only(tmp_path):
    files = {"a.csv": table(), "b.csv": table("time,b", TIMES + 50), "c.csv": table("time,c")}
    channels = read(tmp_path, files, acc="", b="delay = 50", c="delay = 0.015").channels
    assert_channel(channels["acc"])
    assert_channel(channels["b"])
    assert_channel(channels["c"], TIMES - 0.015)


def test_other_files_in_the_folder_do_not_confuse(tmp_path):
    others = [".hidden.csv", "~$a.csv", "README.txt", "truth.csv", "ours.csv", "old/a.csv", "a.bak"]
    files = dict.fromkeys(others, table(values=-VALUES)) | {"A.CSV": table(), "notes.txt": "Windy."}
    files[MANIFEST] = Manifest(files=["ours.csv"]).model_dump_json()
    more = '[reference]\nstates = "truth.csv"'
    assert_channel(read(tmp_path, files, more).channels["acc"])
    listed = record_files(study_in(tmp_path, more), tmp_path)
    assert [file.name for file in listed] == ["A.CSV", "notes.txt"]
    assert_channel(read(tmp_path, acc=r"file = 'old\*.csv'").channels["acc"], values=-VALUES)


def test_a_record_of_one_file(tmp_path):
    (file := tmp_path / "monday.csv").write_text(table())
    assert_channel(ingest(study_in(tmp_path, acc='file = "data.csv"'), file).channels["acc"])
    study = study_in(tmp_path, acc='file = "m*.csv"', b='file = "b.csv", column = "acc"')
    with pytest.raises(InputError, match=r"no file matches 'b\.csv'"):
        ingest(study, file)


def test_the_digest_follows_content_and_nothing_else(tmp_path):
    first = read(tmp_path, table()).digest
    (tmp_path / "a.csv").rename(tmp_path / "b.csv")
    assert read(tmp_path, {"unused.csv": table("time,x")}).digest == first
    assert read(tmp_path, {"b.csv": table().replace("3.5", "3.6")}).digest != first


@pytest.fixture
def record(tmp_path):
    content = table("time,acc,x,base", row="{},{},5,1").replace("3.5", "")
    more = "[record]\nquiet = [0, 1]"
    return read(tmp_path, content, more, acc="", x='type = "displacement", minus = "base"')


def test_a_stored_record_comes_back_whole_and_any_tool_reads_it(record, tmp_path, monkeypatch):
    monkeypatch.setattr(store, "GROUP", 3)
    write_record(record, file := tmp_path / "r.parquet")
    np.testing.assert_equal(asdict(read_record(file)), asdict(record))
    rows = pd.read_parquet(file)
    assert list(rows.columns) == ["channel", "time", "value", "unit", "base"]
    assert rows[rows.channel == "x"].unit.tolist() == ["m"] * 8


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"time": TIMES[::-1]}, "time fails 'increasing'"),
        ({"values": VALUES * np.inf}, "value fails 'finite'"),
        ({"values": np.arange(8)}, "value fails"),
        ({"unit": "mm"}, "unit fails"),
    ],
)
def test_an_invalid_record_is_not_stored(record, tmp_path, fault, words):
    with pytest.raises(InputError, match=words):
        write_record(Record({"x": replace(record.channels["x"], **fault)}), tmp_path / "r.parquet")
    assert not list(tmp_path.glob("*r.parquet*"))


def test_a_later_format_is_refused(record, tmp_path):
    write_record(record, file := tmp_path / "r.parquet")
    later = pq.read_table(file).replace_schema_metadata({store.KEY: json.dumps({"format": 2})})
    pq.write_table(later, file)
    with pytest.raises(InputError, match="Upgrade polyrate"):
        read_record(file)


def test_the_four_storey_case_against_its_truth(case):
    study = load_study(case("frame4"))
    laser = ingest(study, study.path.parent).channels["laser_4"]
    truth = pd.read_parquet(study.path.parent / study.reference.states)
    expected = np.interp(laser.time, truth.time, truth.u_4)
    assert np.std(laser.values - expected) == pytest.approx(laser.quiet_noise, rel=0.2)
    assert abs(np.mean(laser.values - expected)) < laser.quiet_noise

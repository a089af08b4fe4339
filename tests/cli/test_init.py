"""`polyrate init` drafts a study that passes `check` once its marks are filled in."""

import re
import tomllib
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from polyrate.cli.main import app
from polyrate.estimators.signals.quiet import quiet_stretch
from polyrate.flows.run import job_for
from polyrate.schemas.errors import InputError
from polyrate.tasks.draft.guess import guess

TIME = np.arange(2000) / 100
MARK = "FILL IN"
STRUCTURE = {"mass": "[1.0]", "stiffness": "[350.0]"}


def shaking(seed=0, start=3.0, end=np.inf):
    """A 3 Hz mode that is driven between two times, with a little noise."""
    rng, pole = np.random.default_rng(seed), np.exp(6 * np.pi * (-0.05 + 1j) / 100)
    force = rng.normal(size=len(TIME)) * (start < TIME) * (end > TIME)
    motion = signal.lfilter([0.05], np.poly([pole, pole.conjugate()]).real, force)
    return motion + rng.normal(0, 0.01, len(TIME))


def write(file, columns, **options):
    file.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(columns).to_csv(file, index=False, float_format="%.6g", **options)


@pytest.fixture
def init(tmp_path, monkeypatch, capsys):
    """Gives the study as parsed, and what was printed."""
    monkeypatch.chdir(tmp_path)

    def run(*words, study="study.toml"):
        app(["init", *words], standalone_mode=False)
        text = (tmp_path / study).read_text(encoding="utf-8")
        return tomllib.loads(text), text, capsys.readouterr().out

    return run


def fill_and_check(study, *options, **values):
    """Replaces the marks alone, each by its key. Gives the channels that are then read."""
    values = {"type": '"acceleration"', "at": "1", "unit": '"g"'} | STRUCTURE | values
    text = study.read_text(encoding="utf-8").replace(f'\ntype = "{MARK}"', '\ntype = "shear_frame"')
    text = re.sub(rf'(\w+) = \[?"{MARK}"\]?', lambda m: f"{m[1]} = {values.get(m[1])}", text)
    study.write_text(text, encoding="utf-8")
    app(["check", str(study), *options], standalone_mode=False)
    return job_for(study, options[-1] if options else None).record.channels


def test_a_loggers_folder(init, tmp_path):
    columns = {"time (s)": TIME, "Table (g)": shaking(1), "Roof (V)": shaking(2)}
    columns |= {"lvdt_mm": shaking(3), "Air (degF)": 68 + 0 * TIME, "BattV (V)": 12 - TIME / 99}
    write(tmp_path / "logger.csv", columns | {"n": np.arange(2000), "spare": 0 * TIME})
    (tmp_path / "broken.parquet").write_bytes(b"PAR1 and no more")
    study, text, printed = init(".")
    assert study["inputs"] == {"Table": {"type": "ground_acceleration", "file": "logger.csv"}}
    assert {name: sensor["type"] for name, sensor in study["sensors"].items()} == {
        "Roof": MARK,
        "lvdt_mm": "displacement",
    }
    assert study["conditions"]["Air"]["type"] == "temperature"
    assert study["record"]["quiet"] == pytest.approx([0, 2.8], abs=0.25)
    assert re.findall(r"^# (\w+) = .*left out", text, re.M) == ["BattV", "n", "spare"]
    assert "100 Hz, g; type guessed from the name" in text
    assert "# Not read: broken.parquet: " in text
    assert str(tmp_path) not in text
    assert printed.endswith("polyrate check study.toml\n")

    with pytest.raises(InputError) as refusal:
        app(["run", "study.toml"], standalone_mode=False)
    listed = re.findall(r"line (\d+): (\S+)", str(refusal.value))
    assert len(listed) == 8
    for line, key in listed:
        assert re.search(rf'{key.split(".")[-1]} = \[?"{MARK}"', text.split("\n")[int(line) - 1])
    channels = fill_and_check(tmp_path / "study.toml", scale="2.0")
    assert channels["Roof"].values.std() == pytest.approx(2 * 9.80665 * shaking(2).std(), rel=1e-3)
    assert channels["lvdt_mm"].values.std() == pytest.approx(1e-3 * shaking(3).std(), rel=1e-3)


def test_each_line_reads_its_own_column_whatever_the_names(init, tmp_path):
    names = ["x", "Höhe 层", 'a "b" \\ #c', "a.b", "a b"]
    files = ["left/m[1].csv", "left/deep/o'k.csv", "right/m[1].csv"]
    for i, file in enumerate(files):
        columns = {f"{name} (g)": (5 * i + j + 1) * shaking() for j, name in enumerate(names)}
        write(tmp_path / file, {"t": TIME} | columns)
    _, _, printed = init(".")
    assert "have the same columns" in printed
    channels = fill_and_check(tmp_path / "study.toml", file=f'"{files[0]}"', column='"x"')
    sizes = [round(c.values.std() / channels["ground"].values.std()) for c in channels.values()]
    assert sorted(sizes) == [1, *range(1, 16)]


def test_a_file_without_header_or_time(init, tmp_path):
    write(tmp_path / "bare.txt", {"a": shaking(1), "b": shaking(2)}, header=False, sep="\t")
    write(tmp_path / "other.csv", {"t": TIME, "acc (g)": shaking()})
    study, _, _ = init("bare.txt")
    assert study["files"] == {"bare.txt": {"rate": MARK}}
    channels = fill_and_check(tmp_path / "study.toml", rate="50", column="1")
    assert list(channels) == ["ground", "column_1", "column_2"]
    assert channels["column_2"].time[-1] == pytest.approx(1999 / 50)


def test_a_zip_with_the_study_elsewhere(init, tmp_path):
    with zipfile.ZipFile(tmp_path / "test 1.zip", "w") as packed:
        for i in (1, 2):
            table = pd.DataFrame({"t": TIME, "acc (g)": i * shaking(start=0) + 1})
            packed.writestr(f"floor{i}.csv", table.to_csv(index=False))
    study, _, printed = init("test 1.zip", "--out", "work", study="work/study.toml")
    assert (study["name"], study["record"]) == ("test 1", {})
    assert "--record" in printed
    ground = {"file": '"test 1.zip/floor1.csv"', "column": '"acc"'}
    channels = fill_and_check(tmp_path / "work/study.toml", "--record", "test 1.zip", **ground)
    assert [round(c.values.mean(), 9) for c in channels.values()] == [0, 0, 0]
    first, _, second = (c.values.std() for c in channels.values())
    assert second == pytest.approx(2 * first)


def test_hundreds_of_channels_are_a_line_each_and_no_flood(init, tmp_path):
    values = np.random.default_rng(0).normal(size=(100, 200))
    table = pd.DataFrame(values, columns=[f"acc_{i} (g)" for i in range(200)])
    table.assign(time=TIME[:100]).to_parquet(tmp_path / "many.parquet")
    study, text, _ = init(".")
    assert len(study["sensors"]) == 200
    with pytest.raises(InputError, match="and 160 more"):
        app(["check", "study.toml"], standalone_mode=False)
    (tmp_path / "study.toml").write_text(re.sub(r"(?m)^acc_(?!7 )\d+ = .*\n", "", text))
    assert list(fill_and_check(tmp_path / "study.toml", column='"acc_3"')) == ["ground", "acc_7"]


def test_of_an_archive_only_the_first_record_is_drafted(init, tmp_path):
    for day in (1, 2, 10):
        write(tmp_path / f"day-{day}/a.csv", {"t": TIME, "acc (g)": shaking(day)})
    study, _, printed = init(".")
    assert [sensor["file"] for sensor in study["sensors"].values()] == ["day-1/a.csv"]
    assert "further records: day-2/a.csv, day-10/a.csv" in printed
    assert list(fill_and_check(tmp_path / "study.toml")) == ["acc"]


def test_what_cannot_be_drafted_or_written(init, tmp_path):
    with pytest.raises(InputError, match="found no data"):
        init(".")
    write(tmp_path / "a.csv", {"t": TIME, "acc (g)": shaking()})
    with pytest.raises(InputError, match=r"Cannot write .* --out"):
        init(".", "--out", "a.csv/below.toml")
    (tmp_path / "study.toml").write_text("mine")
    with pytest.raises(InputError, match="never overwritten"):
        init(".")
    assert (tmp_path / "study.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("column", "unit", "kind", "needs"),
    [
        ("disp", "gal", "acceleration", ()),
        ("ch1", "µm/m", "axial_strain", ()),
        ("tilt x", "mm/m", "tilt", ()),
        ("F", "kN", "force", ()),
        ("AccX", "counts", "acceleration", ("scale", "unit")),
        ("acc_g", None, "acceleration", ("unit",)),
        ("table_lvdt", None, "displacement", ("unit",)),
        ("WindSpeed", "m/s", "other", ()),
        ("RelHumid", "%", "other", ()),
        ("RECORD", "RN", "other", ("unit",)),
        (3, None, None, ("unit",)),
    ],
)
def test_the_type_is_guessed_from_the_unit_first(column, unit, kind, needs):
    assert (guess(column, unit).type, guess(column, unit).needs) == (kind, needs)


def test_a_quiet_stretch_is_one_of_noise_alone_in_every_channel():
    def found(*channels):
        return quiet_stretch([(TIME, values) for values in channels])

    assert found(shaking(start=8), shaking(start=4)) == pytest.approx((0, 3.8, False), abs=0.25)
    assert found(shaking(start=-1, end=5)).late
    assert found(shaking(start=-1)) is None
    assert found(shaking(start=8) + 0.1 * shaking(1, start=-1)) is None
    assert found(shaking(start=99)) is None
    assert found(shaking() * (TIME > 3)) is None

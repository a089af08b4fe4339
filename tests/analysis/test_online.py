"""The online filter, against the truth, against a run, and against itself in other chunks."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import own_models
import pandas as pd
import pytest
from logged import chunks, logged, relative_rms, streamed
from rig import STIFFNESS, TIME
from servers import until

from polyrate.analysis import fit, load_calibration
from polyrate.schemas.errors import InputError

STUDY, TABLES, TRUTH = logged(seed=1, seconds=20)
TENTHS = np.arange(0.1, 20, 0.1)


@pytest.fixture(scope="module")
def calibration():
    return fit(STUDY, logged(seed=0)[1]).calibration


@pytest.fixture(scope="module")
def whole(calibration):
    return streamed(calibration.filter(), [TABLES])


def errors(states, column="u_3"):
    truth = TRUTH["uva".index(column[0])][:, int(column[2]) - 1]
    truth = np.interp(states["time"], TIME, truth)
    return relative_rms(states[column], truth), (states[column] - truth) / states[f"{column}_sd"]


def assert_same(states, expected):
    assert list(states) == list(expected) and len(states) == len(expected)
    assert ((states - expected).abs().max() <= 1e-8 * expected.abs().max()).all()


def test_it_follows_a_later_record_as_a_run_does(calibration, whole):
    run = calibration.apply(TABLES).states()
    assert list(whole) == list(run) and whole["time"].tolist() == pytest.approx(run["time"])
    for column in ("u_1", "u_3", "v_2"):
        error, z = errors(whole, column)
        assert error < 0.02 and np.mean(abs(z) < 2) > 0.9
        assert relative_rms(whole[column], run[column]) < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_the_chunks_change_nothing(calibration, whole, seed):
    """Each logger cuts its rows in its own places, down to single rows and none."""
    rng = np.random.default_rng(seed)
    edges = np.sort(rng.uniform(0, 20, 60 * 3**seed))
    own = [chunks([table], np.sort(edges + rng.uniform(0, 0.5, len(edges)))) for table in TABLES]
    parts = (part for pair in zip(*own, strict=True) for part in pair)
    online = calibration.filter()
    assert_same(streamed(online, parts), whole)
    assert online.warnings == []


def test_a_row_rests_on_nothing_later(calibration, whole):
    spoilt = [t.mask(np.outer(t["time"] > 10, t.columns != "time"), 9.0) for t in TABLES]
    states = calibration.filter().update([table[table["time"] < 10.1] for table in spoilt])
    assert_same(states[states["time"] <= 10], whole[whole["time"] <= 10])


def test_it_resumes_from_a_file_and_from_a_pickle(calibration, whole, tmp_path):
    early, middle, late = chunks(TABLES, [7.013, 13.3])
    online = calibration.filter()
    rows = [online.update(early)]
    online.save(tmp_path / "filter.json")
    calibration.save(tmp_path / "frame.json")
    online = load_calibration(tmp_path / "frame.json").filter(resume=tmp_path / "filter.json")
    rows.append(online.update(middle))
    rows.append(streamed(pickle.loads(pickle.dumps(online)), [late]))
    assert_same(pd.concat(rows, ignore_index=True), whole)
    with pytest.raises(InputError, match="another calibration"):
        fit(STUDY, TABLES).calibration.filter(resume=tmp_path / "filter.json")


@pytest.mark.parametrize("silent", [0, 1], ids=["fast", "slow"])
def test_it_goes_on_without_a_silent_logger_and_takes_it_back(calibration, silent):
    tables = list(TABLES)
    tables[silent] = tables[silent][~tables[silent]["time"].between(6, 13)]
    online, rows, sizes = calibration.filter(patience=1.0), [], []
    for edge, part in zip(TENTHS, chunks(tables, TENTHS), strict=False):
        rows.append(online.update(part))
        sizes.append(len(pickle.dumps(online)))
        assert edge < 1 or max(r["time"].max() for r in rows[-15:] if len(r)) > edge - 1.3
    states = pd.concat(rows)
    assert all("fell silent" in text for text in online.warnings) and online.warnings
    assert np.mean(abs(errors(states[states["time"].between(6, 13)])[1]) < 3) > 0.9
    assert errors(states[states["time"] > 15])[0] < 0.02
    assert max(sizes) < sizes[10] + 40_000 and sizes[-1] < sizes[10] + 1000


def test_it_starts_afresh_after_a_long_break(calibration):
    online = calibration.filter()
    streamed(online, [logged(seed=5, seconds=5)[1]])
    states = streamed(online, [[t.assign(time=t["time"] + 86400) for t in TABLES]])
    assert len(states) == len(TABLES[0])
    assert errors(states.assign(time=states["time"] - 86400))[0] < 0.02


def test_dates_and_units_are_read_as_in_a_record(calibration, whole):
    def dressed(table):
        dates = pd.Timestamp("2026-05-01 12:00:00.25") + pd.to_timedelta(table["time"], "s")
        table = table.set_index(dates).drop(columns="time")
        return (1e3 * table).add_suffix(" [mm]") if "camera" in table else table

    parts = ([dressed(table) for table in part] for part in chunks(TABLES, np.arange(1, 20)))
    states = streamed(calibration.filter(), parts)
    assert relative_rms(states["u_3"], whole["u_3"]) < 1e-5


def test_another_logger_may_have_the_column_that_is_subtracted(whole):
    """The camera sees the ground's motion too, which the fast logger has in a column of its own."""

    def absolute(tables):
        fast, slow = tables
        base = 0.01 * np.sin(3 * fast["time"])
        seen = slow["camera"] + np.interp(slow["time"], fast["time"], base)
        return [fast.assign(base=1e3 * base), slow.assign(camera=1e3 * seen)]

    camera = STUDY["sensors"]["camera"] | {"minus": "base", "unit": "mm"}
    study = STUDY | {"sensors": STUDY["sensors"] | {"camera": camera}}
    calibration, tables = fit(study, absolute(logged(seed=0)[1])).calibration, absolute(TABLES)
    states = streamed(calibration.filter(), [tables])
    assert relative_rms(states["u_3"], whole["u_3"]) < 1e-3
    backwards = (part[::-1] for part in chunks(tables, TENTHS + 0.013))
    assert_same(streamed(calibration.filter(), backwards), states)


def test_a_bad_table_is_refused_and_nothing_is_lost(calibration, whole):
    early, late = chunks(TABLES, [5])
    online = calibration.filter()
    rows = online.update(early)
    for bad, words in [
        (late[1][::-1], "does not increase"),
        (late[1].assign(camera="x"), "must hold numbers"),
        (late[1].rename(columns={"camera": "other"}), "none of the study's channels"),
        (3, "tables"),
    ]:
        with pytest.raises(InputError, match=words):
            online.update([late[0], bad])
    again = streamed(online, [early, late])  # rows that are sent twice count once
    assert_same(pd.concat([rows, again], ignore_index=True), whole)
    with pytest.raises(InputError, match="calibrated at 200 Hz"):
        calibration.filter().update(TABLES[0].assign(time=1e3 * TABLES[0]["time"]))


def test_a_changed_structure_is_told_and_followed(calibration):
    _, tables, (u, *_) = logged(seed=2, stiffness=STIFFNESS * [1, 0.8, 1])
    online = calibration.filter()
    states = streamed(online, [tables])
    assert any("no longer fits" in text for text in online.warnings)
    assert np.mean(abs(states["u_2"] - u[:, 1]) < 3 * states["u_2_sd"]) > 0.9
    assert online.parameters["value"]["k_2"] == pytest.approx(0.8 * STIFFNESS[1], rel=0.01)
    assert_same(streamed(calibration.filter(), chunks(tables, TENTHS)), states)


def test_the_papers_frame_online_is_within_two_percent_of_a_run(case):
    study = case("shear2_30hz")
    result = fit(study)
    tables = [pd.read_parquet(file) for file in sorted(study.parent.glob("*.parquet"))]
    run, states = result.states(), streamed(result.calibration.filter(), [tables])
    for column in ("u_1", "u_2", "v_1", "v_2", "a_1", "a_2"):
        assert relative_rms(states[column], run[column]) < 0.02


def test_a_model_of_the_users_own_is_followed_too(tmp_path):
    own_models.write_record(tmp_path / "data.parquet")
    calibration = fit(own_models.study_with(tmp_path)).calibration
    truth = own_models.write_record(tmp_path / "later/data.parquet", seed=1)
    table = pd.read_parquet(tmp_path / "later/data.parquet")
    states = streamed(calibration.filter(), chunks([table], np.arange(40)))
    assert relative_rms(states["position"], truth["position"]) < 0.02
    assert np.mean(abs(states["speed"] - truth["speed"]) < 2 * states["speed_sd"]) > 0.85
    assert calibration.apply(table).verdict == "good"
    own_models.write_record(tmp_path / "later/data.parquet", seed=2, k=3.6)
    assert "k fell by 10" in calibration.apply(tmp_path / "later").summary.warnings[0]


def test_the_example_follows_growing_files(calibration, whole, tmp_path):
    calibration.save(tmp_path / "frame.json")
    files, out = [tmp_path / "fast.csv", tmp_path / "slow.csv"], tmp_path / "states.csv"
    texts = [table.to_csv(index=False) for table in TABLES]
    for file, text in zip(files, texts, strict=True):
        file.write_text(text[: len(text) // 2])  # which ends within a line
    script = Path(__file__).parents[2] / "examples/follow.py"
    command = [sys.executable, "-P", script, tmp_path / "frame.json", *files]
    with out.open("w") as stdout, subprocess.Popen(command, stdout=stdout) as process:
        try:
            until(lambda: process.poll() or out.read_text().count("\n") > 1500)
            for file, text in zip(files, texts, strict=True):
                with file.open("a") as growing:
                    growing.write(text[len(text) // 2 :])
            until(lambda: process.poll() or out.read_text().count("\n") > len(whole))
        finally:
            process.terminate()
    assert_same(pd.read_csv(out), whole)

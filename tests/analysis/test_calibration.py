"""A calibration: pooled from records, saved, and applied to a later record."""

import hashlib
import json

import numpy as np
import pandas as pd
import pytest
from logged import codes, logged
from rig import STIFFNESS, worst_z

from polyrate.analysis import fit, load_calibration
from polyrate.analysis.saved import Saved
from polyrate.readers.study import study_from
from polyrate.schemas.errors import InputError

STUDY, K = logged()[0], ["k_1", "k_2", "k_3"]


def record(seed, stiffness=STIFFNESS, **factors):
    tables = logged(seed, stiffness, seconds=12)[1]
    return [table * [factors.get(name, 1) for name in table] for table in tables]


@pytest.fixture(scope="module")
def pooled():
    return fit(STUDY, records=[record(seed) for seed in range(4)])


@pytest.fixture(scope="module")
def file(pooled, tmp_path_factory):
    file = tmp_path_factory.mktemp("calibration") / "frame.json"
    pooled.calibration.save(file)
    return file


def test_records_that_agree_narrow_the_intervals(pooled):
    assert pooled.verdict == "good" and worst_z(pooled.summary) < 3
    alone = pd.DataFrame([one.sd for one in pooled.summary.records.values()])[K]
    # The allowance for model error is the same in all records, so it does not average out.
    independent = (alone**-2).sum() ** -0.5
    assert pooled.parameters["sd"][K].between(0.9 * independent, alone.median()).all()


def test_records_that_disagree_report_their_scatter_and_widen_the_interval():
    factors = 1 + 0.03 * np.array([-1.2, 0.4, 1.5, -0.7, 0.0])
    records = [record(seed, STIFFNESS * [1, x, 1]) for seed, x in enumerate(factors)]
    result = fit(STUDY, records=records)
    found, scatter = result.parameters, factors.std(ddof=1)
    assert found["scatter"]["k_2"] / STIFFNESS[1] == pytest.approx(scatter, rel=0.3)
    assert found["sd"]["k_2"] / STIFFNESS[1] == pytest.approx(scatter / 5**0.5, rel=0.3)
    assert found["sd"]["k_1"] / STIFFNESS[0] < 0.002 and worst_z(result.summary) < 3
    assert any("k_2" in text and "scatter" in text for text in result.summary.warnings)


def test_a_record_that_fails_is_left_out_and_named():
    result = fit(STUDY, records={"a": record(0), "b": record(1, camera=1e3), "c": record(2)})
    assert result.summary.records["b"].verdict == "failed" and result.verdict == "doubtful"
    assert any("b" in text and "too large" in text for text in result.summary.warnings)
    assert worst_z(result.summary) < 3


def test_a_saved_calibration_is_the_same_again(pooled, file, tmp_path):
    loaded = load_calibration(file)
    assert loaded.sha256 == pooled.calibration.sha256
    assert loaded.sha256 == hashlib.sha256(file.read_bytes()).hexdigest()
    later = loaded.apply(record(9))
    assert later.summary.parameters == pooled.calibration.apply(record(9)).summary.parameters
    assert (later.verdict, later.summary.warnings, later.summary.events) == ("good", [], [])
    later.write(tmp_path / "out")
    assert loaded.sha256 in (tmp_path / "out/provenance.json").read_text()


@pytest.mark.parametrize(("storey", "loss"), [(0, 0.1), (1, 0.2), (2, 0.1), (1, 0.5)])
def test_a_loss_is_named_and_the_motion_is_that_of_the_changed_structure(file, storey, loss):
    stiffness = STIFFNESS * (1 - loss * (np.arange(3) == storey))
    _, tables, (u, *_) = logged(20 + storey, stiffness, seconds=12)
    result = load_calibration(file).apply(tables)
    (event,) = result.summary.events
    assert (event.parameter, codes(result)) == (K[storey], ["changed_since_calibration"])
    assert event.percent == pytest.approx(-100 * loss, abs=0.5)
    assert worst_z(result.summary, stiffness) < 3
    drift, found = (u[:, 1] - u[:, 0])[: len(tables[0])], result.summary.outputs["drift_2"]
    assert abs(found.peak - abs(drift).max()) < 3 * found.peak_sd < 0.03 * found.peak


@pytest.mark.parametrize("factors", [{"camera": 1.2}, {"acc_1": -1}, {"acc_3": 0.9}], ids=str)
def test_a_sensor_that_changed_is_not_taken_for_damage(file, factors):
    result = load_calibration(file).apply(record(30, **factors))
    assert result.verdict != "good" and not result.summary.events
    assert next(iter(factors)) in result.summary.warnings[0]


def test_gains_and_clocks_that_were_left_open_are_carried_over():
    def skewed(seed):
        fast, slow = record(seed, camera=-40.0)
        return [fast, slow.assign(time=slow["time"] + 0.3)]

    camera = STUDY["sensors"]["camera"] | {"gain": "estimate", "delay": "estimate"}
    study = STUDY | {"sensors": STUDY["sensors"] | {"camera": camera}}
    calibration = fit(study, records=[skewed(0), skewed(1)]).calibration
    later = calibration.apply(skewed(2))
    assert (later.verdict, later.summary.events) == ("good", [])
    assert later.summary.sensors["camera"].gain == pytest.approx(-40, rel=0.01)
    assert later.summary.sensors["camera"].delay == pytest.approx(0.3, abs=0.001)


DAMAGE = {
    "cut": lambda text: text[: len(text) // 2],
    "empty": lambda text: "",
    "a digit": lambda text: text.replace("12.0", "13.0"),
    "another file": lambda text: json.dumps({"verdict": "good"}),
    "a list": lambda text: "[1]",
    "newer": lambda text: json.dumps(json.loads(text) | {"format": 99}),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_refused(file, tmp_path, damage):
    (tmp_path / "bad.json").write_text(DAMAGE[damage](file.read_text()))
    with pytest.raises(InputError, match=r"bad\.json"):
        load_calibration(tmp_path / "bad.json")


def test_saving_replaces_no_other_file(pooled, tmp_path):
    (tmp_path / "mine.json").write_text("{}")
    with pytest.raises(InputError, match="in the way"):
        pooled.calibration.save(tmp_path / "mine.json")
    assert (tmp_path / "mine.json").read_text() == "{}"


def test_a_calibration_of_another_study_is_refused(file, tmp_path):
    def check(**changes):
        Saved.read(file).check_is_of(study_from(STUDY | changes, tmp_path / "study.toml"))

    check(outputs={}, name="renamed", estimation={"smooth": True})
    with pytest.raises(InputError, match=r"another study.*structure\.mass"):
        check(structure=STUDY["structure"] | {"mass": [1.0, 1.0, 1.0]})
    with pytest.raises(InputError, match=r"sensors\.camera\.at"):
        check(sensors=STUDY["sensors"] | {"camera": {"type": "displacement", "at": 3}})


@pytest.mark.slow
def test_eight_records_of_an_archive_in_unmeasured_wind(case):
    study = case("archive", 21)
    records = sorted((study.parent / "records").iterdir())
    truth = pd.DataFrame(json.loads((study.parent / "truth/parameters.json").read_text()))
    sound, changed = truth.iloc[:, 0], truth.iloc[:, -1]
    result = fit(study, records=records[:8])
    found = result.parameters.loc[truth.index]
    alone = pd.DataFrame([one.sd for one in result.summary.records.values()])[truth.index]
    assert (2 * found["sd"] < alone.median()).all()
    assert ((found["value"] - sound).abs() < 3 * found["sd"]).all()
    (event,) = result.calibration.apply(records[-1]).summary.events
    assert event.parameter == (changed / sound).idxmin()

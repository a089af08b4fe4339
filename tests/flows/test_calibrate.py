"""`polyrate calibrate`, and `--calibration` in a run and in an archive."""

from hashlib import sha256

import pytest
from small_frame import read_json, write_record, write_study
from typer.testing import CliRunner

from polyrate.analysis import fit
from polyrate.cli.main import app
from polyrate.flows import reprocess_archive, run_study
from polyrate.readers.study import load_study
from polyrate.schemas.errors import InputError


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


@pytest.fixture(scope="module")
def calibrated(pages, tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrated")
    study, records = write_study(folder, "calibrated"), folder / "archive"
    for day, k_2 in enumerate([1e4, 1e4, 8e3]):
        write_record(records / f"day-{day}.parquet", seed=day, stiffness=(1e4, k_2))
    first = [records / f"day-{day}.parquet" for day in (0, 1)]
    done = command("calibrate", study, *first, "--out", folder / "frame.json")
    assert done.exit_code == 0, done.output
    return study, folder / "frame.json", first


def test_it_saves_what_the_library_does_and_logs_the_run(calibrated, mlflow_runs):
    study, file, records = calibrated
    result = fit(study, records=records)
    assert result.calibration.sha256 == sha256(file.read_bytes()).hexdigest()
    run = mlflow_runs("calibrated")[-1]
    assert run["status"] == "FINISHED"
    assert run["metrics"]["estimate/k_2"] == result.parameters["value"]["k_2"]


def test_a_run_applies_it_and_its_hash_is_in_the_provenance(calibrated, mlflow_runs, tmp_path):
    study, file, _ = calibrated
    later, digest = study.parent / "archive/day-2.parquet", sha256(file.read_bytes()).hexdigest()
    done = command("run", study, "--record", later, "--calibration", file, "--out", tmp_path)
    assert done.exit_code == 0 and "k_2 fell by" in done.output
    summary = read_json(tmp_path / "summary.json")
    assert summary["events"][0]["percent"] == pytest.approx(-20, abs=1)
    (run,) = (run for run in mlflow_runs("calibrated") if run["run_id"] == summary["run_id"])
    assert summary["calibration"] == run["tags"]["calibration_sha256"] == digest


def test_another_study_is_refused_before_anything_is_written(calibrated, tmp_path):
    study, file, records = calibrated
    other = tmp_path / "study.toml"
    other.write_text(study.read_text().replace("[10.0, 10.0]", "[10.0, 12.0]"))
    options = "--calibration", file, "--out", tmp_path / "out"
    for arguments in (
        ["run", other, "--record", records[0]],
        ["reprocess", other, records[0].parent],
    ):
        done = command(*arguments, *options)
        assert isinstance(done.exception, InputError) and "another study" in str(done.exception)
    assert not (tmp_path / "out").exists()


def test_an_archive_is_done_again_when_its_calibration_changes(calibrated, tmp_path, monkeypatch):
    monkeypatch.setattr("polyrate.tasks.archive.ledger.SETTLE_SECONDS", 0)
    study, file, records = calibrated

    def last_summary(calibration):
        reprocess_archive(study, records[0].parent, tmp_path / "out", 1, calibration=calibration)
        (path,) = tmp_path.glob("out/records/day-2*/summary.json")
        return read_json(path)

    first = last_summary(file)
    assert [event["parameter"] for event in first["events"]] == ["k_2"]
    assert last_summary(file)["run_id"] == first["run_id"]
    other = fit(study, records[0]).calibration
    other.save(tmp_path / "other.json")
    assert last_summary(tmp_path / "other.json")["calibration"] == other.sha256


def test_run_study_takes_a_study_that_was_changed_in_memory(calibrated, tmp_path):
    study = load_study(calibrated[0])
    study.estimation.parameters = ["k_1"]
    summary = run_study(study, calibrated[2][0], out=tmp_path)
    assert list(summary.parameters) == ["k_1"]
    assert summary.parameters == fit(study, calibrated[2][0]).summary.parameters

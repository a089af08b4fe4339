import errno
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256

import own_models
import pandas as pd
import psutil
import pytest
from servers import free_port, listens, post, started, until
from small_frame import read_json, write_record, write_study
from typer.testing import CliRunner

from polyrate.cli.main import app
from polyrate.flows import reprocess_archive
from polyrate.tasks import job
from polyrate.tasks.output.folders import is_whole


@pytest.fixture(autouse=True)
def quick_second_look(monkeypatch):
    monkeypatch.setattr("polyrate.tasks.archive.ledger.SETTLE_SECONDS", 0)


def write_archive(folder, name, count):
    for day in range(1, count + 1):
        write_record(folder / f"archive/day-{day}.parquet", seed=day)
    return write_study(folder, name), folder / "archive", folder / "out"


def assert_one_finished_run_each(runs, out, names):
    stored = {name: read_json(out / "records" / name / "summary.json")["run_id"] for name in names}
    logged = [(run["run_name"], run["run_id"]) for run in runs if run["run_name"] != "trend"]
    assert sorted(logged) == sorted(stored.items())
    assert {run["status"] for run in runs} == {"FINISHED"}
    assert sorted(path.name for path in (out / "records").iterdir()) == names
    assert all(is_whole(out / "records" / name) for name in names)


def test_an_archive_over_several_calls(pages, mlflow_runs, tmp_path):
    study, archive, out = write_archive(tmp_path, "months", 5)
    study.write_text(study.read_text() + '[reference]\nstates = "of/another/record.parquet"\n')
    for day in (6, 7, 8):
        write_record(archive / f"day-{day}/data.parquet", seed=day, stiffness=(1e4, 9e3))
    (archive / "day-9.csv").write_text("time,other\n0,1\n1,2\n")
    days = [f"day-{day}" for day in range(1, 9)]

    first = reprocess_archive(study, archive, out)
    assert (first.processed, first.skipped, first.failed) == (days, [], ["day-9"])
    assert "day-9.csv" in first.reasons["day-9"]
    (change,) = read_json(out / "summary.json")["changes"]
    assert (change["record"], change["parameter"], change["kind"]) == ("day-6", "k_2", "step")
    assert -11 < change["interval"][0] < change["percent"] < change["interval"][1] < -9
    trend = pd.read_parquet(out / "trend.parquet").set_index(["parameter", "record"])["value"]
    assert list(trend["k_2"]) == pytest.approx([1e4] * 5 + [9e3] * 3, rel=0.02)
    assert trend["frequency_1", "day-1"] == pytest.approx(3.1105, rel=0.01)
    statuses = sorted(run["status"] for run in mlflow_runs("months"))
    assert statuses == ["FAILED"] + ["FINISHED"] * 9

    again = reprocess_archive(str(study), str(archive), str(out))
    assert (again.processed, again.skipped, again.failed) == ([], days, ["day-9"])
    assert (again.run_id, again.changes) == (first.run_id, first.changes)
    assert len(mlflow_runs("months")) == 10

    write_record(archive / "day-2.parquet", seed=22)
    (archive / "day-9.csv").unlink()
    last = reprocess_archive(study, archive, out)
    assert (last.processed, last.failed) == (["day-2"], [])

    wanted = {"filter": {"event": {"name": ["polyrate.change.detected"]}}}

    def announced():  # the server is shared with other tests
        events = post(f"{pages['prefect']}/events/filter", wanted)["events"]
        return [e["payload"] for e in events if e["resource"]["prefect.resource.name"] == "months"]

    (payload,) = until(announced)
    assert payload.items() >= change.items()


def test_a_passing_fault_is_retried_and_bad_input_is_not(pages, tmp_path, monkeypatch):
    study, archive, out = write_archive(tmp_path, "faults", 1)
    (archive / "bad.parquet").write_text("not Parquet")
    reads, ingest = [], job.ingest

    def flaky(study, path):
        reads.append(path.stem)
        if reads == ["bad", "day-1"]:
            raise OSError(errno.EIO, "Input/output error")
        return ingest(study, path)

    monkeypatch.setattr(job, "ingest", flaky)
    done = CliRunner().invoke(app, ["reprocess", str(study), str(archive), "--out", str(out)])
    assert reads == ["bad", "day-1", "day-1"]
    assert done.exit_code == 1
    assert "1 processed, 0 skipped, 1 failed" in done.stdout


def test_a_killed_command_is_finished_by_one_that_was_waiting(mlflow_runs, tmp_path):
    study, archive, out = write_archive(tmp_path, "killed", 3)
    with started("polyrate.cli.main", "reprocess", study, archive, "--out", out) as first:
        until(lambda: (out / ".polyrate-work").exists())
        with ThreadPoolExecutor() as pool:
            second = pool.submit(reprocess_archive, study, archive, out)
            until((out / "records/day-1").exists)
            first.kill()
    result = second.result()
    assert "day-1" in result.skipped
    assert "day-3" in result.processed
    assert_one_finished_run_each(mlflow_runs("killed"), out, ["day-1", "day-2", "day-3"])


def test_a_local_cluster_runs_a_users_model_and_a_change_to_it_counts(mlflow_runs, tmp_path):
    study, archive, out = own_models.study_with(tmp_path).path, tmp_path / "days", tmp_path / "out"
    for day in (1, 2):
        own_models.write_record(archive / f"day-{day}.parquet", seed=day, steps=200)
    before, file = psutil.Process().children(recursive=True), tmp_path / "duffing.py"
    assert reprocess_archive(study, archive, out, workers=2).processed == ["day-1", "day-2"]
    assert_one_finished_run_each(runs := mlflow_runs("duffing"), out, ["day-1", "day-2"])
    assert len(set(psutil.Process().children(recursive=True)) - set(before)) <= 1  # the uploader
    assert {run["tags"]["model_sha256"] for run in runs} == {sha256(file.read_bytes()).hexdigest()}

    (archive / "day-2.parquet").unlink()
    assert reprocess_archive(study, archive, out).skipped == ["day-1"]
    file.write_text(file.read_text().replace("p.k *", "2 * p.k *"))
    assert reprocess_archive(study, archive, out).processed == ["day-1"]
    k = read_json(out / "records/day-1/summary.json")["parameters"]["k"]["value"]
    assert k == pytest.approx(2.0, rel=0.02)


def test_an_existing_cluster_that_loses_a_worker(mlflow_runs, tmp_path):
    study, archive, out = write_archive(tmp_path, "team cluster", 3)
    port, local = free_port(), ["--host", "127.0.0.1", "--no-dashboard"]
    local += ["--dashboard-address", "127.0.0.1:0"]
    address = f"tcp://127.0.0.1:{port}"
    worker = "dask", "worker", address, *local, "--nthreads", 1, "--no-nanny"
    with started("dask", "scheduler", "--port", port, *local), ThreadPoolExecutor() as pool:
        until(lambda: listens(port))
        with started(*worker) as doomed:  # alone at first, so the record that is begun is its own
            running = pool.submit(reprocess_archive, study, archive, out, dask=address)
            until(lambda: running.done() or list(out.glob(".polyrate-work/*/ingested.parquet")))
            with started(*worker):
                doomed.kill()
                assert running.result().processed == ["day-1", "day-2", "day-3"]
    assert_one_finished_run_each(mlflow_runs("team cluster"), out, ["day-1", "day-2", "day-3"])


def test_a_tick_picks_up_a_new_record(pages, tmp_path):
    study, archive, out = write_archive(tmp_path, "scheduled", 1)
    (archive / "day-1.parquet").unlink()
    command = "schedule", study, archive, "--cron", "* * * * * */5", "--out", out
    with started("polyrate.cli.main", *command, stdout=subprocess.PIPE) as serving:
        line = next(line for line in serving.stdout if "is served at" in line)
        write_record(tmp_path / "day-2.parquet", seed=2)
        shutil.move(tmp_path / "day-2.parquet", archive)
        until(lambda: (out / "records/day-2").exists())
        api = re.search(r"http://[\d.:]+\d", line)[0] + "/api"
        (deployment,) = post(f"{api}/deployments/filter", {})
        assert deployment["global_concurrency_limit"]["limit"] == 1
        assert deployment["concurrency_options"]["collision_strategy"] == "CANCEL_NEW"
    assert read_json(out / "records/day-2/summary.json")["verdict"] == "good"


def test_a_record_that_changes_while_it_is_processed_waits(pages, tmp_path, monkeypatch):
    study, archive, out = write_archive(tmp_path, "growing", 1)
    ingest = job.ingest

    def then_more_arrives(study, path):
        record = ingest(study, path)
        write_record(path, seconds=7)
        return record

    monkeypatch.setattr(job, "ingest", then_more_arrives)
    result = reprocess_archive(study, archive, out)
    assert (result.processed, result.failed, result.waiting) == ([], [], ["day-1"])
    assert not (out / "records").exists()

import errno
import json
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256

import own_models
import pandas as pd
import psutil
import pytest
from prefect.client.orchestration import SyncPrefectClient
from servers import free_port, listens, post, started, until
from small_frame import read_json, write_record, write_study
from typer.testing import CliRunner

from polyrate.cli.main import app
from polyrate.flows import reprocess_archive
from polyrate.tasks import job
from polyrate.tasks.archive.ledger import Archive
from polyrate.tracking.folders import is_whole
from polyrate.tracking.links import get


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


def losing_events(client, method, path, request=SyncPrefectClient.request, **options):
    return None if path == "/events" else request(client, method, path, **options)


def test_an_archive_over_several_calls(pages, mlflow_runs, tmp_path, monkeypatch):
    study, archive, out = write_archive(tmp_path, "months", 5)
    study.write_text(study.read_text() + '[reference]\nstates = "of/another/record.parquet"\n')
    for day in (6, 7, 8):
        write_record(archive / f"day-{day}/data.parquet", seed=day, stiffness=(1e4, 9e3))
    (archive / "day-9.csv").write_text("time,other\n0,1\n1,2\n")
    days = [f"day-{day}" for day in range(1, 9)]

    wanted = {"filter": {"event": {"name": ["polyrate.change.detected"]}}}

    def announced():  # the server is shared with other tests
        events = post(f"{pages['prefect']}/events/filter", wanted)["events"]
        return [e["payload"] for e in events if e["resource"]["prefect.resource.name"] == "months"]

    with monkeypatch.context() as patch:  # the server takes the event, and never stores it
        patch.setattr("polyrate.tasks.archive.alarms.STORE_SECONDS", 0)
        patch.setattr(SyncPrefectClient, "request", losing_events)
        first = reprocess_archive(study, archive, out, keep="summary")
    notes = read_json(out / ".polyrate-archive.json")
    assert (announced(), notes["announced"], len(notes["pending"])) == ([], [], 1)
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

    index = (out / ".polyrate-index.json").stat()
    again = reprocess_archive(str(study), str(archive), str(out), keep="summary")
    assert (again.processed, again.skipped, again.failed) == ([], days, ["day-9"])
    assert (again.run_id, again.changes) == (first.run_id, first.changes)
    assert len(mlflow_runs("months")) == 10
    assert (out / ".polyrate-index.json").stat().st_mtime_ns == index.st_mtime_ns

    write_record(archive / "day-2.parquet", seed=22)
    (archive / "day-9.csv").unlink()
    last = reprocess_archive(study, archive, out, keep="summary")
    assert (last.processed, last.failed) == (["day-2"], [])
    assert last.run_id != first.run_id  # a point of the trend has changed
    (payload,) = announced()
    assert payload.items() >= change.items()


def test_summaries_alone_from_a_warm_start(pages, mlflow_runs, tmp_path, monkeypatch):
    monkeypatch.setattr("polyrate.tasks.archive.ledger.WARM_FROM", 2)
    more = '[conditions]\nair = { type = "temperature", file = "weather.csv" }\n'
    study, archive, out = write_study(tmp_path, "lean", more), tmp_path / "all", tmp_path / "out"
    days = [f"2025-01-0{day}" for day in (1, 2, 3)]
    for day in days[:2]:
        write_record(archive / f"{day}.parquet", seed=int(day[-1]))
    (archive / "weather.csv").write_text("date,air [degC]\n2025-01-01,3\n2025-01-02,5\n")
    first = reprocess_archive(study, archive, out, keep="summary")
    assert read_json(out / ".polyrate-archive.json")["start"]
    kept = {file.name for file in (out / "records" / days[1]).iterdir()}
    assert kept == {"summary.json", "provenance.json", ".polyrate.json"}

    write_record(archive / f"{days[2]}.parquet", seed=3)
    with (archive / "weather.csv").open("a") as file:
        file.write("2025-01-03,8\n")
    second = reprocess_archive(study, archive, out, keep="summary")
    assert (second.processed, second.run_id) == (days[2:], first.run_id)
    assert_one_finished_run_each(mlflow_runs("lean"), out, days)
    trend = pd.read_parquet(out / "trend.parquet").query("parameter == 'k_1'")
    assert list(trend["condition_air"]) == [3, 5, 8]
    query = f"run_id={first.run_id}&metric_key=trend/k_1&max_results=9"
    points = json.loads(get(f"{pages['mlflow']}/api/2.0/mlflow/metrics/get-history?{query}"))
    assert [(p["step"], p["value"]) for p in points["metrics"]] == [*enumerate(trend["value"], 1)]

    # All files are made when they are asked for, and a lost result is noticed despite the index.
    (out / "records" / days[0] / "provenance.json").unlink()
    assert list(Archive(study, archive, out, summary_only=True).ledger.jobs) == days[:1]
    assert list(Archive(study, archive, out).ledger.jobs) == days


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
    assert list(Archive(study, archive, out).ledger.results) == ["day-1"]
    file.write_text(file.read_text().replace("p.k *", "2 * p.k *"))
    assert reprocess_archive(study, archive, out).processed == ["day-1"]
    k = read_json(out / "records/day-1/summary.json")["parameters"]["k"]["value"]
    assert k == pytest.approx(2.0, rel=0.02)


@pytest.mark.slow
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


def test_a_tick_picks_up_a_new_record(no_deployment_left, tmp_path):
    study, archive, out = write_archive(tmp_path, "scheduled", 1)
    (archive / "day-1.parquet").unlink()
    command = "schedule", study, archive, "--cron", "* * * * * */5", "--out", out
    env = {"PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    with started("polyrate.cli.main", *command, env=env, stdout=subprocess.PIPE) as serving:
        line = next(line for line in serving.stdout if "is served at" in line)
        write_record(tmp_path / "day-2.parquet", seed=2)
        shutil.move(tmp_path / "day-2.parquet", archive)
        until(lambda: (out / "records/day-2").exists())
        api = re.search(r"http://[\d.:]+\d", line)[0] + "/api"
        ours = {"deployments": {"name": {"like_": "scheduled-"}}}
        (deployment,) = post(f"{api}/deployments/filter", ours)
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

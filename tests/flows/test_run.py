import errno
import os
import sqlite3
import subprocess
import sys
from contextlib import closing

import psutil
import pytest
from servers import closed_proxies, free_port, polyrate, post, until
from small_frame import read_json, write_case
from typer.testing import CliRunner

from polyrate.cli.main import app
from polyrate.flows import run_study
from polyrate.flows.servers.connect import reporting_to
from polyrate.schemas.errors import EstimationError, InputError
from polyrate.tracking.folders import OutputError
from polyrate.tracking.links import get


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def demo(pages, tmp_path_factory):
    out = tmp_path_factory.mktemp("demo")
    return polyrate("demo", "--out", out, cwd=tmp_path_factory.mktemp("elsewhere")), out


def test_the_demo_leads_with_the_verdict_and_has_no_chatter(demo):
    done, out = demo
    assert done.returncode == 0, done.stderr
    assert done.stdout.split("\n\n")[1].startswith("Verdict: good")
    for word in ("INFO", "WARNING", "Warning", "Traceback", "prefect", "Keep `polyrate ui`"):
        assert word not in done.stdout + done.stderr
    for name in ("summary.json", "report.html", "states.parquet", "example/study.toml"):
        assert (out / name).is_file()


def test_mlflow_has_the_run_with_its_curves_and_files(demo, pages, mlflow_runs):
    summary = read_json(demo[1] / "summary.json")
    (run,) = [r for r in mlflow_runs("two-storey") if r["run_id"] == summary["run_id"]]
    assert (run["status"], run["tags"]["verdict"]) == ("FINISHED", "good")
    assert f"/#/experiments/{run['experiment_id']}/runs/{run['run_id']}" in demo[0].stdout
    assert len(run["tags"]["data_sha256"]) == 64
    assert run["params"]["structure.mass"] == "[10.0, 10.0]"
    assert run["metrics"]["estimate/k_1"] == summary["parameters"]["k_1"]["value"]
    assert run["metrics"]["rms_error_percent/u_1"] == summary["errors"]["u_1"]
    server, which = pages["mlflow"], f"run_id={run['run_id']}"
    curve = get(f"{server}/api/2.0/mlflow/metrics/get-history?{which}&metric_key=estimate/k_1")
    assert curve.count(b'"step"') == 100
    for name in ("summary.json", "report.html", "states.parquet"):
        assert get(f"{server}/get-artifact?{which}&path={name}") == (demo[1] / name).read_bytes()


def test_prefect_has_the_pipeline(demo, pages):
    def steps():
        tasks = post(f"{pages['prefect']}/task_runs/filter", {})
        return {t["name"].rpartition("-")[0] for t in tasks if t["state_type"] == "COMPLETED"}

    assert until(lambda: steps() >= {"ingest", "align", "estimate", "evaluate", "report", "track"})


def test_a_plain_script_needs_no_set_up_ignores_anothers_and_leaves_no_process(tmp_path):
    write_case(tmp_path, "script")
    theirs, elsewhere = f"sqlite+aiosqlite:///{tmp_path}/theirs.db", f"127.0.0.1:{free_port()}"
    (tmp_path / ".env").write_text(
        f"PREFECT_API_URL=http://{elsewhere}/api\nPREFECT_API_DATABASE_CONNECTION_URL={theirs}\n"
    )
    (tmp_path / "prefect.toml").write_text(f'server.database.connection_url = "{theirs}"')
    (tmp_path / "profiles.toml").write_text(
        f'active = "a"\nprofiles.a.PREFECT_SERVER_DATABASE_CONNECTION_URL = "{theirs}"'
    )
    (tmp_path / "script.py").write_text(
        "import os, psutil\n"
        "from polyrate.flows import run_study\n"
        "print(run_study('study.toml').run_id, os.environ['PREFECT_SERVER_ANALYTICS_ENABLED'])\n"
        "print(*[child.pid for child in psutil.Process().children()])\n"
        "from polyrate.flows.servers.connect import team_prefect\n"
        "assert team_prefect() is None  # nor for the next call, now that Prefect is imported\n"
    )
    env = {k: v for k, v in os.environ.items() if not k.startswith(("PREFECT", "DO_NOT", "MLFLOW"))}
    env["POLYRATE_HOME"] = str(tmp_path / "a new home, 100%")
    env["PREFECT_SERVER_DATABASE_CONNECTION_URL"] = theirs
    env["PREFECT_PROFILES_PATH"] = str(tmp_path / "profiles.toml")
    env |= closed_proxies()  # the task runs below reach the server as events, by a websocket
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    (notice,) = done.stderr.splitlines()
    assert f"{elsewhere}/api, which is not used" in notice
    assert not (tmp_path / "theirs.db").exists()
    run_id, analytics, *children = done.stdout.split()
    assert read_json(tmp_path / "polyrate-script/summary.json")["run_id"] == run_id
    assert analytics == "false"
    assert children and not any(psutil.pid_exists(int(pid)) for pid in children)
    assert (tmp_path / "a new home, 100%/mlflow.db").exists()
    with closing(sqlite3.connect(tmp_path / "a new home, 100%/prefect/prefect.db")) as store:
        assert store.execute("select state_name from task_run").fetchall() == [("Completed",)] * 6


def test_results_can_go_into_the_studys_own_folder_twice(pages, tmp_path):
    study = write_case(tmp_path, "own folder")
    theirs = contents(tmp_path)
    first, second = run_study(study, out=tmp_path), run_study(str(study), out=str(tmp_path))
    assert first.parameters["k_1"].value == second.parameters["k_1"].value
    assert second.parameters["k_1"].value == pytest.approx(1e4, rel=0.01)
    assert first.run_id != second.run_id
    assert theirs.items() <= contents(tmp_path).items()
    with pytest.raises(InputError, match=r"states\.parquet is in the way"):
        run_study(study, out=tmp_path / "truth")


def test_a_diverged_filter_leaves_a_summary_a_report_and_a_failed_run(
    mlflow_runs, tmp_path, monkeypatch
):
    def diverge(aligned, out, *_):
        (out / "states.parquet").write_text("half")
        raise EstimationError("The filter diverged at 1.5 s.")

    monkeypatch.setattr("polyrate.analysis.estimation.estimate.estimate", diverge)
    study, out = write_case(tmp_path, "diverged", '[files."b.csv"]\nrate = 5'), tmp_path / "out"
    assert CliRunner().invoke(app, ["run", str(study), "--out", str(out)]).exit_code == 1
    summary, (run,) = read_json(out / "summary.json"), mlflow_runs("diverged")
    cause, of_the_record = summary["warnings"]
    assert (summary["verdict"], cause) == ("failed", "The filter diverged at 1.5 s.")
    assert "matches no file" in of_the_record
    assert "diverged at 1.5 s" in (out / "report.html").read_text(encoding="utf-8")
    assert not (out / "states.parquet").exists()
    assert (run["run_id"], run["status"]) == (summary["run_id"], "FAILED")


def test_a_full_disk_leaves_the_earlier_results(mlflow_runs, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    study, out = write_case(tmp_path, "full disk"), tmp_path / "out"
    run_study(study, out=out)
    before = contents(out)
    monkeypatch.setattr("polyrate.tasks.steps.write_report", full)
    with pytest.raises(OutputError, match="No space left"):
        run_study(study, out=out)
    assert contents(out) == before
    assert [run["status"] for run in mlflow_runs("full disk")] == ["FAILED", "FINISHED"]


def test_within_a_users_flow_it_is_a_subflow(pages, tmp_path):
    from prefect import flow

    @flow(name="theirs")
    def theirs():
        return run_study(write_case(tmp_path, "subflow"), out=tmp_path / "out").verdict

    with reporting_to(pages["prefect"]):
        state = theirs(return_state=True)
    parent = {"parent_flow_run_id": {"any_": [str(state.state_details.flow_run_id)]}}
    (child,) = post(f"{pages['prefect']}/flow_runs/filter", {"flow_runs": parent})
    assert (state.result(), child["state_name"]) == ("good", "Completed")

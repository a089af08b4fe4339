from servers import closed_proxies, free_port, listens, polyrate, post, runs_at, started, until
from small_frame import read_json, write_case

PASSWORD = "correct-horse"


def test_a_run_made_while_mlflow_is_down_reaches_it_later(tmp_path):
    mlflow_port, prefect_port, team = free_port(), free_port(), tmp_path / "team"
    team.mkdir()
    mlflow, prefect = f"http://127.0.0.1:{mlflow_port}", f"http://localhost:{prefect_port}/api"
    env = closed_proxies() | {
        "POLYRATE_HOME": str(tmp_path / "home"),
        "MLFLOW_TRACKING_URI": mlflow.replace("//", f"//ann:{PASSWORD}@"),
        "PREFECT_API_URL": prefect,
    }
    study, out = write_case(tmp_path, "team"), tmp_path / "out"
    options = "--host", "127.0.0.1", "--port", prefect_port, "--no-ui"
    with started("prefect", "server", "start", *options, env={"PREFECT_HOME": str(team)}):
        until(lambda: listens(prefect_port))
        offline = polyrate("run", study, "--out", out, env=env)
        assert [run["state_name"] for run in post(f"{prefect}/flow_runs/filter", {})] == [
            "Completed"
        ]
    assert offline.returncode == 0
    assert "Cannot log to MLflow at http://ann:***@127.0.0.1" in offline.stderr
    assert read_json(out / "summary.json")["run_id"] is None

    options = "--host", "127.0.0.1", "--port", mlflow_port, "--workers", 1
    lean = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with started("mlflow", "server", *options, env=lean, cwd=team):
        until(lambda: listens(mlflow_port))
        later = polyrate("upload", env=env)
        (run,) = runs_at(mlflow, "team")
    assert "Runs uploaded: 1. Still waiting: 0." in later.stdout
    assert (run["status"], run["run_id"]) == ("FINISHED", read_json(out / "summary.json")["run_id"])
    assert next(team.rglob("report.html")).read_bytes() == (out / "report.html").read_bytes()
    assert not (tmp_path / "home/mlflow.db").exists()
    assert PASSWORD not in offline.stdout + offline.stderr + later.stdout + later.stderr
    for file in tmp_path.rglob("*"):
        assert PASSWORD not in str(file)
        assert not file.is_file() or PASSWORD.encode() not in file.read_bytes()


def test_a_prefect_server_that_is_down_is_named_without_its_password(tmp_path):
    # In a process of its own: Prefect keeps the address that it finds when it is imported.
    env = {"PREFECT_API_URL": f"http://ann:{PASSWORD}@127.0.0.1:{free_port()}/api"}
    done = polyrate("run", write_case(tmp_path, "no server"), "--out", tmp_path / "out", env=env)
    assert done.returncode == 2
    assert "no Prefect server answers at http://ann:***@" in " ".join(done.stderr.split())

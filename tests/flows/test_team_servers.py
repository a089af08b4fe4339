from servers import closed_proxies, forwarded, free_port, polyrate, post
from small_frame import read_json, write_case

from polyrate.tracking.links import get

PASSWORD = "correct-horse"


def test_a_run_made_while_mlflow_is_down_reaches_it_later(
    pages, mlflow_runs, private_home, tmp_path
):
    """To a command with another home, the session's servers are a team's."""
    port, prefect = free_port(), pages["prefect"].replace("127.0.0.1", "localhost")
    env = closed_proxies() | {
        "POLYRATE_HOME": str(tmp_path / "home"),
        "MLFLOW_TRACKING_URI": f"http://ann:{PASSWORD}@127.0.0.1:{port}",
        "PREFECT_API_URL": prefect,
    }
    study, out = write_case(tmp_path, "team"), tmp_path / "out"
    offline = polyrate("run", study, "--out", out, env=env)
    begun = {"state": {"type": {"not_any_": ["SCHEDULED", "CANCELLED"]}}}
    latest = post(f"{prefect}/flow_runs/filter", {"flow_runs": begun})
    assert [r["state_name"] for r in latest if str(out) in str(r["parameters"])] == ["Completed"]
    assert offline.returncode == 0
    assert "Cannot log to MLflow at http://ann:***@127.0.0.1" in offline.stderr
    assert read_json(out / "summary.json")["run_id"] is None

    with forwarded(port, pages["mlflow"]):
        later = polyrate("upload", env=env)
    (run,) = mlflow_runs("team")
    assert "Runs uploaded: 1. Still waiting: 0." in later.stdout
    assert (run["status"], run["run_id"]) == ("FINISHED", read_json(out / "summary.json")["run_id"])
    page = get(f"{pages['mlflow']}/get-artifact?run_id={run['run_id']}&path=report.html")
    assert page == (out / "report.html").read_bytes()
    assert not (tmp_path / "home/mlflow.db").exists()
    assert PASSWORD not in offline.stdout + offline.stderr + later.stdout + later.stderr
    stored = [private_home / "mlflow.db", *private_home.glob(f"artifacts/*/{run['run_id']}/**/*")]
    assert len(stored) > 3
    for file in [*tmp_path.rglob("*"), *stored, *private_home.glob("prefect/prefect.db*")]:
        assert PASSWORD not in str(file)
        assert not file.is_file() or PASSWORD.encode() not in file.read_bytes()


def test_a_prefect_server_that_is_down_is_named_without_its_password(tmp_path):
    # In a process of its own: Prefect keeps the address that it finds when it is imported.
    env = {"PREFECT_API_URL": f"http://ann:{PASSWORD}@127.0.0.1:{free_port()}/api"}
    done = polyrate("run", write_case(tmp_path, "no server"), "--out", tmp_path / "out", env=env)
    assert done.returncode == 2
    assert "no Prefect server answers at http://ann:***@" in " ".join(done.stderr.split())

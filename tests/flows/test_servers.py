"""What we start ends with us, and what a killed command left is tidied up."""

import os

import psutil
import pytest
from servers import alive, polyrate, post, started, until
from small_frame import write_case, write_record, write_study

from polyrate.flows import reprocess_archive
from polyrate.flows.servers import connect
from polyrate.flows.servers.crashes import mark_crashed, own_token
from polyrate.flows.settings import WORKER
from polyrate.schemas.errors import PolyrateError


def test_a_killed_schedule_leaves_no_process_and_its_runs_are_marked_crashed(
    pages, no_deployment_left, tmp_path
):
    from prefect import flow, get_client
    from prefect.states import Running

    api, archive, out = pages["prefect"], tmp_path / "archive", tmp_path / "out"
    study = write_study(tmp_path, "killed schedule")
    for day in (1, 2):
        write_record(archive / f"day-{day}.parquet", seed=day)

    def states():
        begun = {"state": {"name": {"not_any_": ["Scheduled", "Late", "Cancelled"]}}}
        runs = post(f"{api}/flow_runs/filter", {"flow_runs": begun, "sort": "START_TIME_ASC"})
        return [run["state_type"] for run in runs if str(out) in str(run["parameters"])]

    with connect.reporting_to(api), get_client(sync_client=True) as client:
        others = [  # a live command's, and another machine's
            client.create_flow_run(
                flow(name="polyrate-run", version=token)(states), state=Running()
            )
            for token in (own_token(), "0" * 32)
        ]
    command = "schedule", study, archive, "--cron", "* * * * * */5", "--out", out, "--workers", 2
    env = {"PREFECT_API_URL": api, "PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    with started("polyrate.cli.main", *command, env=env) as serving:
        until(lambda: serving.poll() is not None or states().count("RUNNING") == 2)
        family = psutil.Process(serving.pid).children(recursive=True)
        assert len(family) >= 6  # the tick, its uploader, and a cluster of two
        for process in family:  # so that the tick cannot end meanwhile
            process.suspend()
        with connect.reporting_to(api):
            mark_crashed()
        assert states() == ["RUNNING", "RUNNING"]
        serving.kill()
        serving.wait()
        for process in family:
            process.resume()
    until(lambda: not alive(family))

    for file in archive.iterdir():  # there is no need to estimate anything
        file.write_text("not Parquet")
    reprocess_archive(study, archive, out)
    assert states() == ["CRASHED", "CRASHED", "FAILED"]
    named = {"id": {"any_": [str(run.id) for run in others]}}
    untouched = post(f"{api}/flow_runs/filter", {"flow_runs": named})
    assert [run["state_type"] for run in untouched] == ["RUNNING", "RUNNING"]


def test_the_wait_for_a_server_ends(tmp_path, monkeypatch):
    monkeypatch.setenv("POLYRATE_HOME", str(tmp_path))
    monkeypatch.setattr(connect, "START_SECONDS", 0)
    with connect.Service("prefect") as server:
        with pytest.raises(PolyrateError, match=r"did not start within 0 s\. See .*prefect\.log"):
            _ = server.address
        assert not server.running


@pytest.mark.slow
def test_a_local_cluster_replaces_a_worker_that_dies():
    from distributed import Client

    with connect.Service("dask", 2, WORKER) as cluster, Client(cluster.address) as client:
        first, second = client.run(os.getpid).values()
        psutil.Process(first).kill()
        until(lambda: not psutil.pid_exists(first) and len(client.nthreads()) == 2)
        until(lambda: first not in client.run(os.getpid, on_error="ignore").values())
        client.wait_for_workers(2)
        assert len({first, second, *client.run(os.getpid).values()}) == 3


@pytest.mark.slow
def test_a_temporary_server_is_mentioned_and_survives_the_loss_of_its_store(tmp_path):
    study, env = write_case(tmp_path, "temporary"), {"POLYRATE_HOME": str(tmp_path / "home")}
    for lost in ("nothing", "nothing", "prefect.db*"):
        for file in tmp_path.glob(f"home/prefect/{lost}"):
            file.unlink()
        done = polyrate("run", study, "--out", tmp_path / "out", env=env)
        assert done.returncode == 0, done.stderr
        assert done.stdout.splitlines()[-1].startswith("Keep `polyrate ui` running")

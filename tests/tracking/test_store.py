import socket

import pytest
from small_frame import read_json

from polyrate.tracking import outbox
from polyrate.tracking.outbox import Entry, Provenance
from polyrate.tracking.store import Store
from polyrate.tracking.text import key
from polyrate.tracking.uploader import uploader


def finished(folder, experiment):
    run = Provenance(experiment=experiment, name="run", data="ab" * 32)
    (folder / "provenance.json").write_text(run.model_dump_json())
    (folder / "summary.json").write_text('{"run_id": null}')
    entry = Entry(run=run, origin=folder, params={"a": "1"}, metrics={"k": [(0, 1.0), (5, 2.0)]})
    return outbox.put(entry, ["provenance.json", "summary.json"])


def runs(store, experiment):
    return store.client.search_runs([store.client.get_experiment_by_name(experiment).experiment_id])


@pytest.mark.parametrize(
    "call", ["Tables.log", "link_tree", "artifacts.stamp_results", "MlflowClient.set_terminated"]
)
def test_an_upload_that_is_cut_off_is_finished_as_the_same_run(tmp_path, monkeypatch, call):
    def killed(*_):
        raise SystemExit

    store, entry = Store(), finished(tmp_path, call)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(f"polyrate.tracking.store.{call}", killed)
        store.upload(entry)
    assert [run.info.status for run in runs(store, call)] == ["RUNNING"]
    assert outbox.waiting() == [entry]

    uploader(fresh=True).wait()  # as the next command does
    (run,) = runs(store, call)
    assert run.info.status == "FINISHED"
    assert run.info.run_id == read_json(tmp_path / "summary.json")["run_id"]
    assert len(store.client.get_metric_history(run.info.run_id, "k")) == 2
    assert len(run.inputs.dataset_inputs) == 1
    assert outbox.waiting() == []


def test_a_late_upload_does_not_claim_newer_results(tmp_path):
    store, old = Store(), finished(tmp_path, "late")
    for file in tmp_path.iterdir():
        file.unlink()
    new_id = store.upload(finished(tmp_path, "late"))
    assert store.upload(old) != new_id
    assert read_json(tmp_path / "summary.json")["run_id"] == new_id


def test_a_deleted_experiment_gets_a_successor(tmp_path):
    store = Store()
    store.client.delete_experiment(store.client.create_experiment("deleted"))
    run_id = store.upload(finished(tmp_path, "deleted"))
    assert [run.info.run_id for run in runs(store, "deleted (2)")] == [run_id]


def test_a_server_that_never_replies_is_given_up_on(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{silent.getsockname()[1]}")
        monkeypatch.setattr("polyrate.tracking.store.PROBE_SECONDS", 1)
        with pytest.raises(Exception, match="timed out"):
            Store()


def test_a_long_address_gets_a_short_outbox_unless_it_has_one(tmp_path, monkeypatch):
    monkeypatch.setenv("POLYRATE_HOME", str(tmp_path))
    boxes = set()
    for last in "ab":
        monkeypatch.setenv("MLFLOW_TRACKING_URI", address := f"http://127.0.0.1/{'x' * 200}{last}")
        boxes.add(outbox.outbox().name)
    assert [len(name) < 50 for name in boxes] == [True, True]
    (released := tmp_path / "outbox" / key(address)).mkdir()
    assert outbox.outbox() == released

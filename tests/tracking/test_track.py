"""From `track` to the real embedded store. Each test uploads when it chooses to."""

import errno
import json
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
from small_frame import read_json

from polyrate.flows.upload import upload_waiting
from polyrate.schemas.summary import ParameterResult, Summary
from polyrate.tasks.output.track import track, track_results
from polyrate.tracking import outbox
from polyrate.tracking.embedded import embedded_uri
from polyrate.tracking.folders import claim, publish
from polyrate.tracking.provenance import begin, end
from polyrate.tracking.store import Store

K = ParameterResult(value=4e3, sd=1, identified=True, start=3e3)
SUMMARY = Summary(verdict="good", steps=10, parameters={"k_1": K}).model_dump_json()


@pytest.fixture(scope="module")
def own_home(private_home, tmp_path_factory):
    """With an outbox that no other test has used."""
    home = tmp_path_factory.mktemp("tracked")
    shutil.copy(embedded_uri().removeprefix("sqlite:///"), home)
    return home


@pytest.fixture
def store(own_home, monkeypatch):
    monkeypatch.setenv("POLYRATE_HOME", str(own_home))
    idle = SimpleNamespace(send=lambda _: None, wait=lambda: None)
    for module in ("tasks.output.track", "flows.upload"):
        monkeypatch.setattr(f"polyrate.{module}.uploader", lambda fresh=False: idle)
    yield Store()
    assert outbox.waiting(every_store=True) == []


@pytest.fixture
def no_links(monkeypatch):
    def elsewhere(*_):
        raise OSError(errno.EXDEV, "Invalid cross-device link")

    monkeypatch.setattr(os, "link", elsewhere)


def write(run, out, page=None):
    out.mkdir(exist_ok=True)
    with claim(out) as stage:
        (stage / "summary.json").write_text(SUMMARY)
        if page:
            (stage / "report.html").write_text(page)
        end(run, stage)
        publish(stage, out)


def tick(run, out, number):
    run.tags["changes"], run.study = str(number), {"name": f"edition {number}"}
    write(run, out, f"page {number}")
    run.ended = 1e9 + number
    track(run, out, {"trend/k": [(number, 10.0 * number)], "processed": [(0, number % 2)]})


def upload(store):
    (entry,) = outbox.waiting()
    return store.client.get_run(store.upload(entry))


def history(store, run, name):
    points = store.client.get_metric_history(run.info.run_id, name)
    return [(point.step, point.value) for point in sorted(points, key=lambda p: p.timestamp)]


def artifacts(store, run):
    return Path(store.client.download_artifacts(run.info.run_id, ""))


def assert_has_three_ticks(store, run, out):
    assert len(store.client.search_runs([run.info.experiment_id])) == 1
    assert history(store, run, "trend/k") == [(1, 10), (2, 20), (3, 30)]
    assert history(store, run, "processed") == [(0, 1), (0, 0), (0, 1)]
    assert (run.data.tags["changes"], run.info.end_time) == ("3", 1000 * (1e9 + 3))
    assert run.info.status == "FINISHED"
    assert (artifacts(store, run) / "report.html").read_text() == "page 3"
    assert read_json(out / "summary.json")["run_id"] == run.info.run_id


@pytest.mark.parametrize("uploads", [range(5), [0], [1], []], ids=str)
def test_a_run_grows_by_each_point_once(store, tmp_path, uploads):
    run = begin("trend", tmp_path.name, "trend")
    for place, number in enumerate([1, 2, 2, 3]):
        tick(run, tmp_path, number)
        if place in uploads:
            upload(store)
    tick(run, tmp_path, 3)
    assert_has_three_ticks(store, upload(store), tmp_path)


@pytest.mark.parametrize("uploaded", [True, False])
def test_points_meant_for_another_address_join_their_run(store, tmp_path, monkeypatch, uploaded):
    run = begin("trend", tmp_path.name, "trend")
    with monkeypatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", "http://127.0.0.1:1")
        tick(run, tmp_path, 1)
        tick(run, tmp_path, 2)
    tick(run, tmp_path, 3)
    if uploaded:
        upload(store)
    assert upload_waiting(every_store=True) == (0, 1, 0)
    assert_has_three_ticks(store, upload(store), tmp_path)


def test_repeats_do_not_grow_the_outbox(store, tmp_path):
    run, sizes = begin("trend", tmp_path.name, "trend"), []
    for number in range(5):
        write(run, tmp_path, "page")
        run.ended = 1e9 + number
        track(run, tmp_path, {"failed": [(0, 1)]})
        files = list(outbox.outbox().rglob("*"))
        sizes.append((len(files), sum(f.stat().st_size for f in files if f.name == "entry.json")))
    assert len(set(sizes[1:])) == 1
    assert history(store, upload(store), "failed") == [(0, 1)]


def test_an_entry_of_the_first_format_uploads_and_grows(store, tmp_path):
    run = begin("trend", tmp_path.name, "trend")
    tick(run, tmp_path, 1)
    file = outbox.outbox() / run.key / "entry.json"
    first = {name: read_json(file)[name] for name in ("run", "params", "metrics", "origin")}
    file.write_text(json.dumps({"format": 1, "parent": None, **first}))
    tick(run, tmp_path, 2)
    tick(run, tmp_path, 3)
    assert_has_three_ticks(store, upload(store), tmp_path)


def test_a_summary_alone_is_logged_once_with_its_final_values(store, tmp_path):
    write(begin("run", tmp_path.name, "day-1"), tmp_path)
    for _ in range(2):
        track_results(tmp_path)
        track_results(tmp_path)
        run = upload(store)
    assert len(store.client.search_runs([run.info.experiment_id])) == 1
    assert history(store, run, "estimate/k_1") == [(0, 4e3)]


def test_artifacts_are_the_results_themselves_and_outlive_them(store, tmp_path):
    write(begin("run", tmp_path.name, "day-1"), tmp_path, "first")
    track_results(tmp_path)
    run = upload(store)
    stored = artifacts(store, run)
    assert [f.samefile(tmp_path / f.name) for f in stored.iterdir()] == [True] * 3

    write(begin("run", tmp_path.name, "day-1"), tmp_path, "second")
    track_results(tmp_path)
    assert upload(store).info.run_id == read_json(tmp_path / "summary.json")["run_id"]
    assert (stored / "report.html").read_text() == "first"
    assert read_json(stored / "summary.json")["run_id"] == run.info.run_id


@pytest.mark.parametrize(
    ("fingerprint", "team", "whole"), [("", False, True), ("f", False, False), ("f", True, True)]
)
def test_without_links_an_archives_record_is_copied_only_to_a_team(
    store, no_links, tmp_path, monkeypatch, fingerprint, team, whole
):
    if team:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", store.uri)
        store = Store()
        store.client.create_experiment(tmp_path.name, (tmp_path / "team").as_uri())
    run, out = begin("run", tmp_path.name, "day-1"), tmp_path / "out"
    run.fingerprint = fingerprint
    write(run, out, "page")
    track_results(out)
    assert any(outbox.outbox().rglob("report.html")) == (not fingerprint)
    logged = upload(store)
    names = {file.name for file in artifacts(store, logged).iterdir()}
    assert names == {"summary.json", "provenance.json", *["report.html"] * whole}
    assert logged.data.tags.get("results") == (str(out) if fingerprint else None)
    assert read_json(out / "summary.json")["run_id"] == logged.info.run_id

"""An archive has one trend run, with each point once, wherever a command is killed."""

import json
from collections import defaultdict
from itertools import count
from pathlib import Path

import pytest
from small_frame import read_json, write_study

from polyrate.schemas.summary import ParameterResult, Summary
from polyrate.tasks.archive import trend
from polyrate.tasks.archive.index import Result
from polyrate.tasks.archive.ledger import Archive, Ledger
from polyrate.tasks.archive.notes import Notes
from polyrate.tasks.output import track
from polyrate.tracking import artifacts, outbox
from polyrate.tracking.folders import claim
from polyrate.tracking.outbox import Entry, Provenance

TRENDS = {}


class Killed(BaseException):
    pass


class Store:
    """In place of the uploader. Like MLflow, it drops a point that is an exact repeat."""

    def __init__(self):
        self.run_ids, self.points = {}, defaultdict(set)

    def send(self, folder):
        pass

    def wait(self):
        for folder in outbox.waiting():
            entry = Entry.read(folder)
            run_id = self.run_ids[entry.run.key] = f"run {entry.run.key}"
            self.points[run_id].update(entry.points())
            if entry.origin:
                artifacts.stamp(folder / entry.files, run_id)
                artifacts.stamp_results(entry.origin, folder / entry.files, run_id)
            outbox.remove(folder)

    def steps(self):
        return {
            run_id: sorted(step for _, name, step, _ in points if name == "trend/k")
            for run_id, points in self.points.items()
        }


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setenv("POLYRATE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr("polyrate.reports.trend.write_trend", lambda *_: None)
    monkeypatch.setattr("os.fsync", lambda _: None)
    store = Store()
    for module in (trend, track):
        monkeypatch.setattr(module, "uploader", lambda: store)
    return store


def tick(out, days):
    """The end of a command that has found these days' results. Gives the trend's run id."""
    k = ParameterResult(value=100, sd=1, identified=True, start=90)
    summary = Summary(verdict="good", steps=9, parameters={"k": k})
    results = {day: Result.of(Provenance(key=day, experiment="", name=""), summary) for day in days}
    archive = Archive(write_study(out, "tower"), out / "all", out)
    ledger = Ledger(Notes.read(out), results=results)
    vars(archive).update(records=dict.fromkeys(days), ledger=ledger)
    if days not in TRENDS:
        TRENDS[days] = trend.Trend(archive)
    with claim(out) as stage:
        trend.publish_trend(archive, TRENDS[days], stage)
    return read_json(out / "summary.json")["run_id"]


def killed_at(moment, monkeypatch, *arguments):
    """Whether the command got as far as that rename. Nothing is renamed from there on."""
    renames, replace = count(), Path.replace

    def dying(source, target):
        if next(renames) >= moment:
            raise Killed
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", dying)
        try:
            tick(*arguments)
        except Killed:
            return True
    return False


@pytest.mark.parametrize(("before", "after"), [("", "ab"), ("a", "abc")])
def test_a_kill_at_any_moment_doubles_and_loses_nothing(
    store, tmp_path, monkeypatch, before, after
):
    for moment in count():
        store.points.clear()
        out = tmp_path / str(moment)
        if before:
            tick(out, before)
        if not killed_at(moment, monkeypatch, out, "ab"):
            break
        run_id = tick(out, after)
        assert store.steps() == {run_id: list(range(1, len(after) + 1))}, moment
    assert moment > 8


def test_a_run_that_an_earlier_release_began_is_carried_on(store, tmp_path):
    first, file = tick(tmp_path, "a"), tmp_path / Notes.file_name
    for days in ("a", "ab"):
        file.write_text(json.dumps({"format": 1, "announced": []}))
        assert tick(tmp_path, days) == first
    assert store.steps() == {first: [1, 2]}


def test_a_record_that_is_removed_begins_another_run(store, tmp_path):
    first, second = tick(tmp_path, "abc"), tick(tmp_path, "ac")
    assert store.steps() == {first: [1, 2, 3], second: [1, 2]}

"""Uploads entries of the outbox to MLflow. It runs in the uploader's process."""

import getpass
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from itertools import count
from pathlib import Path
from unittest.mock import patch

import sqlalchemy
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, Experiment, Metric, Param, Run, RunTag
from mlflow.exceptions import MlflowException

from polyrate.schemas.manifest import SUMMARY
from polyrate.tracking import outbox
from polyrate.tracking.embedded import KEY_TAG, embedded_uri, find_run, new_location
from polyrate.tracking.files import link, link_or_copy, link_tree
from polyrate.tracking.home import home, replace_text, results_lock, upload_lock
from polyrate.tracking.outbox import PROVENANCE, Entry, Provenance
from polyrate.tracking.text import redact

PROBE_SECONDS = 5
DATABASES = ("postgresql", "mysql", "mssql")


class Store:
    """The team's store, or the embedded one. Raises within seconds if it does not answer."""

    def __init__(self) -> None:
        self.embedded = not outbox.tracking_uri()
        self.uri = outbox.tracking_uri() or embedded_uri()
        if self.uri.startswith(DATABASES):  # MLflow itself would keep trying for minutes
            sqlalchemy.create_engine(self.uri).connect().close()
        with FileLock(home() / "mlflow.lock"):
            self.client = MlflowClient(self.uri)
        hurry = {
            "MLFLOW_HTTP_REQUEST_TIMEOUT": str(PROBE_SECONDS),
            "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
        }
        with patch.dict(os.environ, hurry):
            self.client.search_experiments(max_results=1)

    def upload(self, folder: Path) -> str | None:
        """Logs an entry of the outbox and gives its run's id; None if another process has.

        It may be cut off at any point and called again: there is still one run.
        """
        with upload_lock():
            if not folder.exists():
                return None
            entry = Entry.read(folder)
            run = self._open(entry)
            run_id, ended = run.info.run_id, _milliseconds(entry.run.ended)
            try:
                self._log(run, entry)
                if not _is_later(run, ended):
                    self._attach(run, folder / entry.files, entry)
            except Exception:
                with suppress(Exception):
                    self.client.set_terminated(run_id, "KILLED", ended)
                raise
            if not _is_later(run, ended):
                self.client.set_terminated(run_id, entry.run.status, ended)
            outbox.remove(folder)
            return run_id

    def _experiment(self, name: str) -> str:
        """The experiment's id. A deleted one keeps its name, so its successor gets a number."""
        name = name[:450].strip() or "polyrate"
        titles = (f"{name} ({number})" if number > 1 else name for number in count(1))
        found = (self.client.get_experiment_by_name(t) or self._create(t) for t in titles)
        return next(e.experiment_id for e in found if e.lifecycle_stage == "active")

    def _create(self, title: str) -> Experiment:
        # Without a server, MLflow would put the files under the working folder.
        local = self.uri.startswith(("sqlite", *DATABASES))
        location = new_location() if local else None
        tags = {"mlflow.experimentKind": "custom_model_development"}  # opens on its runs
        try:
            return self.client.get_experiment(self.client.create_experiment(title, location, tags))
        except MlflowException:
            if rival := self.client.get_experiment_by_name(title):
                return rival
            raise

    def _find(self, experiment: str, key: str) -> Run | None:
        if self.embedded:
            run_id = find_run(experiment, key)
            return self.client.get_run(run_id) if run_id else None
        runs = self.client.search_runs([experiment], f"tags.`{KEY_TAG}` = '{key}'", max_results=1)
        return runs[0] if runs else None

    def _open(self, entry: Entry) -> Run:
        run = entry.run
        experiment = self._experiment(run.experiment)
        if found := self._find(experiment, run.key):
            return found
        tags = {KEY_TAG: run.key, "mlflow.source.name": "polyrate", **_tags(entry)}
        with suppress(KeyError, OSError):
            tags["mlflow.user"] = getpass.getuser()
        if entry.parent:
            if parent := self._find(experiment, entry.parent):
                tags["mlflow.parentRunId"] = parent.info.run_id
            elif (outbox.outbox() / entry.parent).exists():
                raise RuntimeError("its parent run is still waiting")
        started = _milliseconds(run.started)
        return self.client.create_run(experiment, started, tags, run.name[:250])

    def _log(self, run: Run, entry: Entry) -> None:
        tags = {k: v for k, v in _tags(entry).items() if run.data.tags.get(k) != v}
        if _is_later(run, _milliseconds(entry.run.ended)):
            tags = {}
        # MLflow refuses to change a parameter, so a run that grows keeps its first values.
        params = {k: v for k, v in entry.params.items() if k not in run.data.params}
        self.client.log_batch(
            run.info.run_id,
            [Metric(k, v, _milliseconds(ended), step) for ended, k, step, v in entry.points()],
            [Param(k, redact(v)[:6000]) for k, v in params.items()],
            [RunTag(k, v) for k, v in tags.items()],
        )
        if entry.run.data:
            self.client.log_inputs(run.info.run_id, [DatasetInput(_dataset(entry.run))])

    def _attach(self, run: Run, files: Path, entry: Entry) -> None:
        if entry.origin is None:
            return
        if text := _stamped(files, run.info.run_id):
            replace_text(files / SUMMARY, text)
        with nullcontext() if self.embedded else _completed(files, entry):
            ours = (home() / "artifacts").as_uri() + "/"
            if self.embedded and run.info.artifact_uri.startswith(ours):
                link_tree(files, home() / "artifacts" / run.info.artifact_uri.removeprefix(ours))
            else:
                self.client.log_artifacts(run.info.run_id, str(files))
        with results_lock(), suppress(OSError):
            if _holds(entry.origin, files) and (text := _stamped(entry.origin, run.info.run_id)):
                same = text == (files / SUMMARY).read_text(encoding="utf-8")
                if not (same and link(files / SUMMARY, entry.origin / SUMMARY)):
                    replace_text(entry.origin / SUMMARY, text)


def _tags(entry: Entry) -> dict[str, str]:
    tags = entry.run.tags | ({"results": str(entry.origin)} if entry.left_behind else {})
    return {name: redact(value)[:5000] for name, value in tags.items()}


def _is_later(run: Run, ended: int) -> bool:
    """Whether a later entry got there first, as `polyrate upload --all` can bring about."""
    return run.info.status in ("FINISHED", "FAILED") and (run.info.end_time or 0) > ended


def _holds(origin: Path, files: Path) -> bool:
    """Whether the results are still there, and not a later run's."""
    try:
        return (origin / PROVENANCE).read_bytes() == (files / PROVENANCE).read_bytes()
    except OSError:
        return False


@contextmanager
def _completed(files: Path, entry: Entry) -> Iterator[None]:
    """Has the files that were left behind in the outbox, for as long as their upload takes."""
    try:
        with results_lock():
            if entry.origin and _holds(entry.origin, files):
                for name in entry.left_behind:
                    with suppress(FileNotFoundError):
                        link_or_copy(entry.origin / name, files / name)
        yield
    finally:
        for name in entry.left_behind:
            (files / name).unlink(missing_ok=True)


def _stamped(folder: Path, run_id: str) -> str | None:
    """The text of summary.json with the run's id; None if there is nothing to change."""
    if not (folder / SUMMARY).exists():
        return None
    summary = json.loads((folder / SUMMARY).read_bytes())
    if summary.get("run_id") == run_id:
        return None
    return json.dumps(summary | {"run_id": run_id}, indent=2) + "\n"


def _dataset(run: Provenance) -> Dataset:
    path = run.tags.get("record", "")
    name = Path(path).name[:200] or "record"
    return Dataset(name, run.data[:32], "local", json.dumps({"uri": path}))


def _milliseconds(seconds: float) -> int:
    return round(seconds * 1000)

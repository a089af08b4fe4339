"""Uploads entries of the outbox to MLflow. It runs in the uploader's process."""

import getpass
import json
import os
from contextlib import suppress
from itertools import count
from pathlib import Path
from unittest.mock import patch

import sqlalchemy
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, Experiment, Metric, Param, Run, RunTag
from mlflow.exceptions import MlflowException

from polyrate.tracking import artifacts, outbox
from polyrate.tracking.embedded import DATABASE, embedded_uri, new_location
from polyrate.tracking.files import link_tree
from polyrate.tracking.home import home, upload_lock
from polyrate.tracking.outbox import Entry, Provenance
from polyrate.tracking.tables import KEY_TAG, Tables
from polyrate.tracking.text import redact

PROBE_SECONDS = 5
DATABASES = ("postgresql", "mysql", "mssql")


class Store:
    """The team's store, or the embedded one. Raises within seconds if it does not answer."""

    def __init__(self) -> None:
        self.uri = outbox.tracking_uri() or embedded_uri()
        self.tables = None if outbox.tracking_uri() else Tables(home() / DATABASE)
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
                    self._update(run, folder / entry.files, entry)
            except Exception:
                with suppress(Exception):
                    self.client.set_terminated(run_id, "KILLED", ended)
                raise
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
        if self.tables:
            run_id = self.tables.find_run(experiment, key)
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
        # MLflow refuses to change a parameter, so a run that grows keeps its first values.
        new = [(k, v) for k, v in entry.params.items() if k not in run.data.params]
        params = [Param(k, redact(v)[:6000]) for k, v in new]
        metrics = [Metric(k, v, _milliseconds(ended), step) for ended, k, step, v in entry.points()]
        run_id, data = run.info.run_id, _dataset(entry.run) if entry.run.data else None
        if self.tables and self.tables.are_known:
            self.tables.log(run.info, metrics, params, data)
        else:
            self.client.log_batch(run_id, metrics, params)
            if data:
                self.client.log_inputs(run_id, [DatasetInput(data)])

    def _update(self, run: Run, files: Path, entry: Entry) -> None:
        """What a later entry of the same run replaces: tags, files, status and end time."""
        run_id = run.info.run_id
        if tags := [RunTag(k, v) for k, v in _tags(entry).items() if run.data.tags.get(k) != v]:
            self.client.log_batch(run_id, tags=tags)
        if entry.origin:
            artifacts.stamp(files, run_id)
            ours = (home() / "artifacts").as_uri() + "/"
            if self.tables and run.info.artifact_uri.startswith(ours):
                link_tree(files, home() / "artifacts" / run.info.artifact_uri.removeprefix(ours))
            else:
                with artifacts.completed(files, entry.origin, entry.left_behind):
                    self.client.log_artifacts(run_id, str(files))
            artifacts.stamp_results(entry.origin, files, run_id)
        self.client.set_terminated(run_id, entry.run.status, _milliseconds(entry.run.ended))


def _tags(entry: Entry) -> dict[str, str]:
    tags = entry.run.tags | ({"results": str(entry.origin)} if entry.left_behind else {})
    return {name: redact(value)[:5000] for name, value in tags.items()}


def _is_later(run: Run, ended: int) -> bool:
    """Whether a later entry got there first, as `polyrate upload --all` can bring about."""
    return run.info.status in ("FINISHED", "FAILED") and (run.info.end_time or 0) > ended


def _dataset(run: Provenance) -> Dataset:
    path = run.tags.get("record", "")
    name = Path(path).name[:200] or "record"
    return Dataset(name, run.data[:32], "local", json.dumps({"uri": path}))


def _milliseconds(seconds: float) -> int:
    return round(seconds * 1000)

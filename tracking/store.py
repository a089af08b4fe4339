"""The one place that speaks to MLflow. It runs in the uploader's process."""

import getpass
import json
import os
from contextlib import suppress
from itertools import count
from pathlib import Path
from unittest.mock import patch
from uuid import uuid4

import sqlalchemy
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, Experiment, Metric, Param, RunTag
from mlflow.exceptions import MlflowException

from polyrate.tracking import outbox
from polyrate.tracking.home import home, replace_text, results_lock
from polyrate.tracking.outbox import PROVENANCE, Entry, Provenance
from polyrate.tracking.text import redact

KEY_TAG = "polyrate.key"
PROBE_SECONDS = 5
DATABASES = ("postgresql", "mysql", "mssql")


def embedded_uri() -> str:
    """The embedded store's address. The store is made at the first call."""
    file = home() / "mlflow.db"
    with FileLock(home() / "mlflow.lock"):
        if not file.exists():
            # MLflow's migration can be neither shared nor resumed, so it is done aside.
            draft = file.with_name("mlflow.draft")
            for leftover in home().glob("mlflow.draft*"):
                leftover.unlink()
            MlflowClient(_sqlite(draft))
            whole = file.with_name("mlflow.draft-whole")
            whole.write_bytes(draft.read_bytes())  # Windows cannot rename an open file
            whole.replace(file)
            with suppress(OSError):
                draft.unlink()
    return _sqlite(file)


def _sqlite(file: Path) -> str:
    return sqlalchemy.URL.create("sqlite", database=str(file)).render_as_string()


class Store:
    """The team's store, or the embedded one. Raises within seconds if it does not answer."""

    def __init__(self) -> None:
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
        with FileLock(home() / "upload.lock"):
            if not folder.exists():
                return None
            entry = Entry.model_validate_json((folder / outbox.ENTRY).read_bytes())
            run_id = self._open(entry)
            try:
                self._log(run_id, entry)
                self._attach(run_id, folder / outbox.FILES, entry.origin)
            except Exception:
                with suppress(Exception):
                    self.client.set_terminated(run_id, "KILLED")
                raise
            self.client.set_terminated(run_id, entry.run.status, _milliseconds(entry.run.ended))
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
        location = (home() / "artifacts" / uuid4().hex[:12]).as_uri() if local else None
        tags = {"mlflow.experimentKind": "custom_model_development"}  # opens on its runs
        try:
            return self.client.get_experiment(self.client.create_experiment(title, location, tags))
        except MlflowException:
            if rival := self.client.get_experiment_by_name(title):
                return rival
            raise

    def _find(self, experiment: str, key: str) -> str | None:
        runs = self.client.search_runs([experiment], f"tags.`{KEY_TAG}` = '{key}'", max_results=1)
        return runs[0].info.run_id if runs else None

    def _open(self, entry: Entry) -> str:
        run = entry.run
        experiment = self._experiment(run.experiment)
        if found := self._find(experiment, run.key):
            return found
        tags = {KEY_TAG: run.key, "mlflow.source.name": "polyrate"}
        with suppress(KeyError, OSError):
            tags["mlflow.user"] = getpass.getuser()
        if entry.parent:
            if parent := self._find(experiment, entry.parent):
                tags["mlflow.parentRunId"] = parent
            elif (outbox.outbox() / entry.parent).exists():
                raise RuntimeError("its parent run is still waiting")
        started = _milliseconds(run.started)
        return self.client.create_run(experiment, started, tags, run.name[:250]).info.run_id

    def _log(self, run_id: str, entry: Entry) -> None:
        ended = _milliseconds(entry.run.ended)
        self.client.log_batch(
            run_id,
            [Metric(k, v, ended, step) for k, curve in entry.metrics.items() for step, v in curve],
            [Param(k, redact(v)[:6000]) for k, v in entry.params.items()],
            [RunTag(k, redact(v)[:5000]) for k, v in entry.run.tags.items()],
        )
        if entry.run.data:
            self.client.log_inputs(run_id, [DatasetInput(_dataset(entry.run))])

    def _attach(self, run_id: str, files: Path, origin: Path | None) -> None:
        if origin is None:
            return
        _stamp(files, run_id)
        self.client.log_artifacts(run_id, str(files))
        # The folder may be gone by now, or hold a later run's results.
        with results_lock(), suppress(OSError):
            if (origin / PROVENANCE).read_bytes() == (files / PROVENANCE).read_bytes():
                _stamp(origin, run_id)


def _stamp(folder: Path, run_id: str) -> None:
    file = folder / "summary.json"
    if file.exists():
        summary = json.loads(file.read_bytes()) | {"run_id": run_id}
        replace_text(file, json.dumps(summary, indent=2) + "\n")


def _dataset(run: Provenance) -> Dataset:
    path = run.tags.get("record", "")
    name = Path(path).name[:200] or "record"
    return Dataset(name, run.data[:32], "local", json.dumps({"uri": path}))


def _milliseconds(seconds: float) -> int:
    return round(seconds * 1000)

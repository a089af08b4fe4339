"""The embedded store's database, kept in step with MLflow's version and with POLYRATE_HOME."""

import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import cache
from pathlib import Path
from uuid import uuid4

import mlflow.db
import sqlalchemy
from alembic.script import ScriptDirectory
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.store import db_migrations
from mlflow.utils.file_utils import local_file_uri_to_path

from polyrate.schemas.errors import PolyrateError
from polyrate.tracking.files import link_or_copy, rename
from polyrate.tracking.home import home
from polyrate.tracking.tables import BUSY_SECONDS, KEY_TAG

DATABASE = "mlflow.db"
_OUR_LOCATION = re.compile(r"file:.*/artifacts/([0-9a-f]{12})")


def embedded_uri() -> str:
    """The embedded store's address. The store is made, migrated or relocated if need be."""
    file = home() / DATABASE
    with FileLock(home() / "mlflow.lock"):
        _remove_drafts()
        if not file.exists():
            with closing(sqlite3.connect(":memory:")) as empty, _migrated(empty) as draft:
                _save(draft, file)
        with _connect(file) as store:
            if (revision := _revision(store)) != _revisions()[0]:
                _migrate(store, revision)
            _relocate(store)
            # So that finding a run by its key takes no longer as the store grows.
            store.execute(
                f"CREATE INDEX IF NOT EXISTS polyrate_key ON tags (value) WHERE key = '{KEY_TAG}'"
            )
    return _uri(file)


def new_location() -> str:
    """For an experiment's artifacts."""
    return (home() / "artifacts" / uuid4().hex[:12]).as_uri()


def _uri(file: Path) -> str:
    return sqlalchemy.URL.create("sqlite", database=str(file)).render_as_string()


def _connect(file: Path) -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect(file, timeout=BUSY_SECONDS))


@cache
def _revisions() -> list[str]:
    """The schemas that the installed MLflow knows, newest first."""
    scripts = ScriptDirectory(db_migrations.__path__[0])
    return [script.revision for script in scripts.walk_revisions()]


def _revision(store: sqlite3.Connection) -> str:
    if store.execute("SELECT 1 FROM sqlite_master WHERE name = 'alembic_version'").fetchone():
        return store.execute("SELECT max(version_num) FROM alembic_version").fetchone()[0]
    return ""


def _migrate(store: sqlite3.Connection, revision: str) -> None:
    """SQLite's backup is one transaction, and reaches processes that have the file open."""
    if revision and revision not in _revisions():
        raise PolyrateError(
            f"mlflow.db was written by a newer MLflow than this one, {mlflow.__version__}, and is "
            "left as it is. Run `pip install --upgrade mlflow`, or set another POLYRATE_HOME."
        )
    # Locked until it is closed: what others wrote meanwhile would be lost.
    store.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT")
    if revision:
        _save(store, home() / f"mlflow-{revision}.backup")
    with _migrated(store) as draft:
        draft.backup(store)


@contextmanager
def _migrated(store: sqlite3.Connection) -> Iterator[sqlite3.Connection]:
    """A copy in today's schema. MLflow's migration can be neither shared nor resumed."""
    file = _draft()
    try:
        with _connect(file) as draft:
            store.backup(draft)
            draft.execute("DROP INDEX IF EXISTS polyrate_key")
        mlflow.db.commands(["upgrade", _uri(file)], standalone_mode=False)
        MlflowClient(_uri(file))  # checks it, and adds the default experiment
        with _connect(file) as draft:
            yield draft
    finally:
        _remove_drafts()


def _save(store: sqlite3.Connection, file: Path) -> None:
    """Through a file of its own, as Windows cannot rename one that is open."""
    draft = _draft()
    with _connect(draft) as copy:
        store.backup(copy)
    rename(draft, file)


def _draft() -> Path:
    return home() / f"mlflow.draft-{uuid4().hex[:6]}"  # MLflow keeps its connections by name


def _remove_drafts() -> None:
    for file in home().glob("mlflow.draft*"):
        with suppress(OSError):
            file.unlink()


def _relocate(store: sqlite3.Connection) -> None:
    """MLflow stores absolute paths, which lead back to where a moved or copied home was."""
    experiments = store.execute("SELECT experiment_id, artifact_location FROM experiments")
    for experiment, old in experiments.fetchall():
        ours = _OUR_LOCATION.fullmatch(old or "")
        if not ours or old == (new := (folder := home() / "artifacts" / ours[1]).as_uri()):
            continue
        runs = store.execute("SELECT run_uuid FROM runs WHERE experiment_id = ?", (experiment,))
        _fetch_missing(Path(local_file_uri_to_path(old)), folder, [run for (run,) in runs])
        with store:
            for table, column in ("experiments", "artifact_location"), ("runs", "artifact_uri"):
                store.execute(
                    f"UPDATE {table} SET {column} = replace({column}, ?, ?) "
                    "WHERE experiment_id = ?",
                    (old, new, experiment),
                )


def _fetch_missing(old: Path, new: Path, runs: list[str]) -> None:
    """Artifacts that did not move with the database, or were logged to the old place since."""
    for run in runs:
        for folder, _, names in os.walk(old / run):
            for file in (Path(folder, name) for name in names):
                if not (target := new / file.relative_to(old)).exists():
                    link_or_copy(file, target)

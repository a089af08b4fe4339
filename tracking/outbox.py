"""Finished runs that wait to be uploaded to MLflow.

Every run passes through here, and leaves only when MLflow has all of it. So a server that is
down and a command that was killed are the same case: a later command finishes the upload.
"""

import os
import shutil
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Literal
from uuid import uuid4

from pydantic import BaseModel, ConfigDict, Field

from polyrate.tracking.home import home
from polyrate.tracking.text import key, redact

PROVENANCE = "provenance.json"
ENTRY, FILES = "entry.json", "files"
ABANDONED_SECONDS = 86400


class Provenance(BaseModel):
    """provenance.json: what a result was made from, and the identity of its MLflow run."""

    model_config = ConfigDict(ser_json_inf_nan="strings")

    format: Literal[1] = 1
    key: str = Field(default_factory=lambda: uuid4().hex)  # one MLflow run per key, ever
    experiment: str
    name: str
    status: Literal["FINISHED", "FAILED", "KILLED"] = "FINISHED"
    started: float = Field(default_factory=time.time)
    ended: float = Field(default_factory=time.time)
    tags: dict[str, str] = {}
    study: dict = {}  # resolved: defaults filled in and the configuration applied
    data: str = ""  # SHA-256 of the files that were read
    fingerprint: str = ""  # of everything that would change an archive's result


class Entry(BaseModel):
    """An MLflow run, ready to be uploaded."""

    model_config = ConfigDict(ser_json_inf_nan="constants")

    format: Literal[1] = 1
    run: Provenance
    parent: str | None = None  # the parent's key
    params: dict[str, str] = {}
    metrics: dict[str, list[tuple[int, float]]] = {}  # (step, value)
    origin: Path | None = None  # the results, whose summary.json is to get the run's id


def tracking_uri() -> str | None:
    """The team's store; None for the embedded one."""
    return os.environ.get("MLFLOW_TRACKING_URI", "").strip() or None


def outbox() -> Path:
    """The current store's own outbox: a run is never sent to another store unasked."""
    folder = home() / "outbox" / key(redact(tracking_uri() or "embedded").rstrip("/"))
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def put(entry: Entry, files: Iterable[str] = ()) -> Path:
    """Adds a run, with its own links to or copies of `files`, which are within `entry.origin`."""
    folder = outbox() / entry.run.key
    if folder.exists():
        return folder
    draft = folder.with_name(f".{uuid4().hex}")
    try:
        (draft / FILES).mkdir(parents=True)
        for name in files:
            _link(Path(entry.origin or "", name), draft / FILES / name)
        (draft / ENTRY).write_text(entry.model_dump_json(), encoding="utf-8")
        draft.rename(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return folder


def remove(folder: Path) -> None:
    shutil.rmtree(folder.rename(folder.with_name(f".{uuid4().hex}")), ignore_errors=True)


def waiting(every_store: bool = False) -> list[Path]:
    """The entries, oldest first, so that a parent goes before its children."""
    found = []
    for box in outbox().parent.iterdir() if every_store else [outbox()]:
        for folder in box.iterdir():
            try:
                if not folder.name.startswith("."):
                    found.append(((folder / ENTRY).stat().st_mtime_ns, folder))
                elif time.time() - folder.stat().st_mtime > ABANDONED_SECONDS:
                    shutil.rmtree(folder, ignore_errors=True)
            except OSError:
                continue  # another command has just uploaded it
    return [folder for _, folder in sorted(found)]


def _link(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)

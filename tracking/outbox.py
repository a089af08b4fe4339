"""Finished runs that wait to be uploaded to MLflow.

Every run passes through here, and leaves only when MLflow has all of it. So a server that is
down and a command that was killed are the same case: a later command finishes the upload.
A run has one entry at most: what is logged to it while it waits is merged in.
"""

import os
import shutil
import time
from collections.abc import Iterable, Iterator
from operator import itemgetter
from pathlib import Path
from typing import Literal, Self
from uuid import uuid4

from pydantic import BaseModel, ConfigDict, Field

from polyrate.tracking.files import link, link_or_copy, link_tree, rename
from polyrate.tracking.home import home, replace_text, upload_lock
from polyrate.tracking.text import distinct, key, redact

PROVENANCE = "provenance.json"
ENTRY, FILES = "entry.json", "files"
ABANDONED_SECONDS = 86400
Curves = dict[str, list[tuple[int, float]]]  # (step, value), by metric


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

    format: Literal[1, 2] = 2
    run: Provenance
    parent: str | None = None  # the parent's key
    params: dict[str, str] = {}
    metrics: Curves = {}
    earlier: list[tuple[float, Curves]] = []  # of the entries merged into this one, by `ended`
    origin: Path | None = None  # the results, whose summary.json is to get the run's id
    files: str = FILES  # the subfolder with its artifacts
    left_behind: list[str] = []  # artifacts that are in `origin` alone

    @classmethod
    def read(cls, folder: Path) -> Self:
        return cls.model_validate_json((folder / ENTRY).read_bytes())

    def points(self) -> Iterator[tuple[float, str, int, float]]:
        """Time, metric, step and value, oldest first. MLflow drops a repeat of all four."""
        for ended, curves in [*self.earlier, (self.run.ended, self.metrics)]:
            for name, curve in curves.items():
                yield from ((ended, name, step, value) for step, value in curve)


def tracking_uri() -> str | None:
    """The team's store; None for the embedded one."""
    return os.environ.get("MLFLOW_TRACKING_URI", "").strip() or None


def outbox() -> Path:
    """The current store's own outbox: a run is never sent to another store unasked."""
    address = redact(tracking_uri() or "embedded").rstrip("/")
    folder = home() / "outbox" / key(address)
    if len(folder.name) > 48 and not os.path.isdir(folder):  # Windows has little room in a path
        folder = folder.with_name(distinct(address, folder.name[:40]))
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def put(entry: Entry, files: Iterable[str] = (), copy: bool = True) -> Path:
    """Adds a run, with its own links to `files`, which are within `entry.origin`.

    Those that cannot be linked are copied. Without `copy`, only the small JSON files are.
    """
    draft, left_behind = outbox() / _hidden(), []
    try:
        (draft / FILES).mkdir(parents=True)
        for name in sorted(files):
            source, target = Path(entry.origin or "", name), draft / FILES / name
            if copy or name.endswith(".json"):
                link_or_copy(source, target)
            elif not link(source, target):
                left_behind.append(name)
        entry = entry.model_copy(update={"left_behind": left_behind})
        replace_text(draft / ENTRY, entry.model_dump_json())
        return adopt(draft, entry.run.key)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def adopt(source: Path, run_key: str) -> Path:
    """Moves an entry into the current store's outbox."""
    folder = outbox() / run_key
    if folder.exists():
        with upload_lock():
            if folder.exists():
                _merge(source, folder)
                remove(source)
                return folder
    return rename(source, folder)


def _merge(source: Path, folder: Path) -> None:
    """The points of both entries, and all else of the later one."""
    first, last = Entry.read(folder), Entry.read(source)
    if last.run.ended < first.run.ended:
        first, last = last, first
    elif last.origin:
        files = f"{FILES}-{uuid4().hex[:6]}"
        link_tree(source / last.files, folder / files)
        last.files = files
    else:
        last.origin, last.files, last.left_behind = first.origin, first.files, first.left_behind
    batches: dict[float, Curves] = {}
    latest: dict[tuple[str, int], float] = {}
    for ended, name, step, value in sorted([*first.points(), *last.points()], key=itemgetter(0)):
        if latest.get((name, step)) != value:
            latest[name, step] = value
            batches.setdefault(ended, {}).setdefault(name, []).append((step, value))
    last.format, last.metrics = 2, batches.pop(last.run.ended, {})
    last.earlier = list(batches.items())
    replace_text(folder / ENTRY, last.model_dump_json())
    for superseded in set(folder.glob(f"{FILES}*")) - {folder / last.files}:
        shutil.rmtree(superseded, ignore_errors=True)


def remove(folder: Path) -> None:
    shutil.rmtree(rename(folder, folder.with_name(_hidden())), ignore_errors=True)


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


def _hidden() -> str:
    """A name for a folder that is not yet an entry, or no longer one."""
    return f".{uuid4().hex[:12]}"

"""POLYRATE_HOME, where the embedded stores live, and what commands share through it."""

import os
from functools import cache
from pathlib import Path

from filelock import FileLock
from platformdirs import user_data_path

from polyrate.schemas.errors import InputError
from polyrate.tracking.files import replacing, try_writing


def home() -> Path:
    """The folder of the embedded stores. It is made if need be."""
    chosen = os.environ.get("POLYRATE_HOME") or user_data_path("polyrate", appauthor=False)
    folder = Path(chosen).expanduser().resolve()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _check(folder)
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Set POLYRATE_HOME to a writable folder."
        ) from None
    return folder


@cache
def _check(folder: Path) -> None:
    """On Windows, a lock in a denied folder looks like one that is held, and is waited for."""
    try:
        try_writing(folder)
    except PermissionError:
        raise
    except OSError:
        pass  # a full disk need not stop results that go elsewhere


def results_lock() -> FileLock:
    """Held for the moment in which results are swapped in, or are given their run's id."""
    return FileLock(home() / "results.lock")


def upload_lock() -> FileLock:
    """Held while an entry of the outbox is uploaded or added to."""
    return FileLock(home() / "upload.lock")


def replace_text(file: Path, text: str) -> None:
    """Writes so that a reader, or a kill at any moment, finds the old text or the new."""
    with replacing(file) as draft, draft.open("w", encoding="utf-8") as stream:
        stream.write(text)
        stream.flush()
        os.fsync(stream.fileno())

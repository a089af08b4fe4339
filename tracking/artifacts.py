"""An entry's files on their way to MLflow, and the run's id on its way to summary.json."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from polyrate.schemas.manifest import SUMMARY
from polyrate.tracking.files import link, link_or_copy
from polyrate.tracking.home import replace_text, results_lock
from polyrate.tracking.outbox import PROVENANCE


def stamp(files: Path, run_id: str) -> None:
    if text := _stamped(files, run_id):
        replace_text(files / SUMMARY, text)


def stamp_results(origin: Path, files: Path, run_id: str) -> None:
    """Where it can, by a link to the stamped summary in `files`."""
    with results_lock(), suppress(OSError):
        if _holds(origin, files) and (text := _stamped(origin, run_id)):
            same = text == (files / SUMMARY).read_text(encoding="utf-8")
            if not (same and link(files / SUMMARY, origin / SUMMARY)):
                replace_text(origin / SUMMARY, text)


@contextmanager
def completed(files: Path, origin: Path, left_behind: list[str]) -> Iterator[None]:
    """Adds the files that were left in `origin`, for as long as their upload takes."""
    try:
        with results_lock():
            for name in left_behind if _holds(origin, files) else []:
                with suppress(FileNotFoundError):
                    link_or_copy(origin / name, files / name)
        yield
    finally:
        for name in left_behind:
            (files / name).unlink(missing_ok=True)


def _holds(origin: Path, files: Path) -> bool:
    """Whether the results are still there, and not a later run's."""
    try:
        return (origin / PROVENANCE).read_bytes() == (files / PROVENANCE).read_bytes()
    except OSError:
        return False


def _stamped(folder: Path, run_id: str) -> str | None:
    """The text of summary.json with the run's id; None if there is nothing to change."""
    if not (folder / SUMMARY).exists():
        return None
    summary = json.loads((folder / SUMMARY).read_bytes())
    if summary.get("run_id") == run_id:
        return None
    return json.dumps(summary | {"run_id": run_id}, indent=2) + "\n"

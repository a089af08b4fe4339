"""The trend's MLflow run. It grows with the archive, and is sent only its new points.

What is to be sent is noted before the results are swapped in, and the run's id only when MLflow
has it all. So a command that was killed at any moment is carried on in the same run.
"""

from contextlib import suppress
from pathlib import Path

import pandas as pd

from polyrate.schemas.archive import ArchiveSummary
from polyrate.schemas.manifest import SUMMARY
from polyrate.tasks.archive.ledger import Archive
from polyrate.tasks.archive.notes import TrendRun
from polyrate.tasks.archive.survey import digest
from polyrate.tasks.output.track import track
from polyrate.tracking.outbox import PROVENANCE, Curves, Provenance, outbox
from polyrate.tracking.provenance import begin
from polyrate.tracking.text import key

LOGGED_POINTS = 10_000  # at a time
COUNTS = {"records_before", "records", "records_sha256"}  # in the note, and in the run's tags


def next_run(
    archive: Archive, summary: ArchiveSummary, order: list[str], table: pd.DataFrame
) -> tuple[Provenance, str | None, bool]:
    """The run for this trend, the id that it has so far, and whether there is news for it.

    It is the last one, unless a result that it shows was changed, removed or preceded.
    """
    results, notes = archive.ledger.results, archive.ledger.notes
    keys = [outbox().name, *(results[name].key for name in order)]
    failed = [results[name].key for name in summary.failed]
    run = begin("trend", archive.study.name, "trend", archive.study)
    run.fingerprint = digest(keys, failed, summary.changes)
    run.tags |= {
        "archive": str(archive.folder),
        "changes": "; ".join(map(str, summary.changes)) or "none",
        "records": str(len(order)),
        "records_before": "0",
        "records_sha256": digest(keys),
    }
    last, run_id = notes.trend or _stored(archive.out), None
    if last and last.fingerprint == run.fingerprint:
        return _as_noted(run, last), last.run_id, False
    if last and digest(keys[: 1 + last.records]) == last.records_sha256:
        if last.run_id is None:  # a kill may have come before its points were sent
            unsent = _as_noted(run, last)
            track(unsent, metrics=_curves(table, last.records_before, last.records))
        run.key, run.started, run_id = last.key, last.started, last.run_id
        run.tags["records_before"] = str(last.records)
    note(archive, run, None)
    return run, run_id, True


def note(archive: Archive, run: Provenance, run_id: str | None) -> None:
    notes, now = archive.ledger.notes, _note_of(run, run_id)
    if notes.trend != now:
        notes.trend = now
        notes.write(archive.out)


def _note_of(run: Provenance, run_id: str | None) -> TrendRun:
    return TrendRun.model_validate(run.tags | run.model_dump() | {"run_id": run_id})


def _as_noted(run: Provenance, noted: TrendRun) -> Provenance:
    tags = run.tags | {name: str(getattr(noted, name)) for name in COUNTS}
    identity = noted.model_dump(exclude={*COUNTS, "run_id"})
    return run.model_copy(update=identity | {"tags": tags})


def _stored(out: Path) -> TrendRun | None:
    """From the results, where the notes are lost or are an earlier release's."""
    run_id = None
    with suppress(OSError, ValueError):
        run_id = ArchiveSummary.model_validate_json((out / SUMMARY).read_bytes()).run_id
    try:
        return _note_of(Provenance.model_validate_json((out / PROVENANCE).read_bytes()), run_id)
    except (OSError, ValueError):
        return None


def log(
    run: Provenance, out: Path, trend: pd.DataFrame, summary: ArchiveSummary, whole: bool = False
) -> None:
    """The run's new points, or all of them, with its files."""
    before, records = int(run.tags["records_before"]), int(run.tags["records"])
    lists = "processed", "skipped", "failed", "changes"
    counts: Curves = {name: [(records, len(getattr(summary, name)))] for name in lists}
    track(run, out, counts | _curves(trend, 0 if whole else before, records))


def _curves(trend: pd.DataFrame, before: int, last: int) -> Curves:
    """Each quantity against the record's number. Many new records are thinned."""
    numbers = pd.factorize(trend["record"])[0] + 1
    new = trend.assign(number=numbers)[(numbers > before) & (numbers <= last)]
    every, curves = 1 + len(new) // LOGGED_POINTS, {}
    for name, rows in new.groupby("parameter", sort=False):
        points = list(zip(rows["number"].tolist(), rows["value"].tolist(), strict=True))
        curves[f"trend/{key(str(name))}"] = points[::-every]
    return curves

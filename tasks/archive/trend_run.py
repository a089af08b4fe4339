"""The trend's MLflow run. It grows with the archive, and is sent only its new points."""

from contextlib import suppress
from pathlib import Path

import pandas as pd

from polyrate.schemas.archive import ArchiveSummary
from polyrate.schemas.manifest import SUMMARY
from polyrate.tasks.archive.ledger import Archive
from polyrate.tasks.archive.survey import digest
from polyrate.tasks.output.track import begin, end, track
from polyrate.tracking.outbox import PROVENANCE, Curves, Provenance, outbox
from polyrate.tracking.text import key

TABLE = "trend.parquet"
LOGGED_POINTS = 10_000  # at a time


def next_run(
    archive: Archive, summary: ArchiveSummary, order: list[str]
) -> tuple[Provenance, str | None, bool]:
    """The run for this trend, the id that it has so far, and whether there is news for it.

    It is the last one, unless a result that it shows was changed, removed or preceded.
    """
    results = archive.ledger.results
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
    run_id = None
    with suppress(OSError, ValueError, KeyError):
        last = Provenance.model_validate_json((archive.out / PROVENANCE).read_bytes())
        stored = ArchiveSummary.model_validate_json((archive.out / SUMMARY).read_bytes())
        if last.fingerprint == run.fingerprint:
            return last, stored.run_id, False
        if stored.run_id is None:  # a kill may have come before its points were sent
            log(last, archive.out, pd.read_parquet(archive.out / TABLE), stored)
        if digest(keys[: 1 + int(last.tags["records"])]) == last.tags["records_sha256"]:
            run.key, run.started, run_id = last.key, last.started, stored.run_id
            run.tags["records_before"] = last.tags["records"]
    end(run, None)
    return run, run_id, True


def log(
    run: Provenance, out: Path, trend: pd.DataFrame, summary: ArchiveSummary, whole: bool = False
) -> None:
    """Each quantity against the record's number. Many new records are thinned."""
    counts = {n: len(getattr(summary, n)) for n in ("processed", "skipped", "failed", "changes")}
    curves: Curves = {name: [(int(run.tags["records"]), count)] for name, count in counts.items()}
    numbers = pd.factorize(trend["record"])[0] + 1
    before = 0 if whole else int(run.tags["records_before"])
    new = trend.assign(number=numbers)[numbers > before]
    every = 1 + len(new) // LOGGED_POINTS
    for name, rows in new.groupby("parameter", sort=False):
        points = list(zip(rows["number"].tolist(), rows["value"].tolist(), strict=True))
        curves[f"trend/{key(str(name))}"] = points[::-every]
    track(run, out, curves)

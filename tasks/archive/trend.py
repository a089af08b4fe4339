"""The trend across an archive's records: its table, its page and its summary."""

from pathlib import Path

from polyrate.schemas.archive import LASTING, TREND, ArchiveSummary
from polyrate.schemas.manifest import SUMMARY
from polyrate.tasks.archive import trend_run
from polyrate.tasks.archive.analysis import analyse
from polyrate.tasks.archive.circumstances import covariates_of, record_table
from polyrate.tasks.archive.index import Result
from polyrate.tasks.archive.ledger import Archive
from polyrate.tracking.folders import publish
from polyrate.tracking.outbox import PROVENANCE
from polyrate.tracking.uploader import uploader

TABLE = "trend.parquet"
FILES = (SUMMARY, TABLE, PROVENANCE, "report.html")


class Trend:
    """No dataclass: Prefect would look through every value in one for futures."""

    def __init__(self, archive: Archive) -> None:
        ledger, warnings = archive.ledger, list[str]()
        ended = {name: ledger.results[name] for name in archive.records if name in ledger.results}
        done = {name: result for name, result in ended.items() if not result.failed}
        records = record_table(archive.study, archive.folder, done, warnings)
        results = {name: done[name] for name in records.index.tolist()}
        found = analyse(results, covariates_of(archive.study, records))
        summary = self.summary = ArchiveSummary(
            processed=[name for name in done if name in ledger.jobs],
            skipped=[name for name in done if name not in ledger.jobs],
            failed=[name for name in ended if name not in done],
            waiting=[name for name in archive.records if name in ledger.waiting],
            reasons={name: result.why for name, result in ended.items() if result.failed},
            poor={name: r.verdict for name, r in done.items() if r.verdict not in found.counting},
            doubtful_counts="doubtful" in found.counting,
            changes=found.changes,
            unconfirmed=found.unconfirmed,
            outside=found.outside,
            unknown=found.unknown,
            out=archive.out,
        )
        summary.warnings = list(dict.fromkeys(warnings + _blind_spots(summary, results)))
        self.table = TREND.validate(found.table.join(records, on="record"))
        self.order = list(results)  # the records that have an estimate, in order of time
        self.dependences = found.dependences


def _blind_spots(summary: ArchiveSummary, results: dict[str, Result]) -> list[str]:
    """What would keep a change from raising an alarm."""
    warnings = [
        f"{change}, but only in conditions beyond those seen before. That is no alarm yet."
        for change in summary.unconfirmed
    ]
    latest = list(results)[-LASTING:]
    if len(results) > LASTING and all(name in summary.unknown for name in latest):
        lacking = " or ".join(f"conditions.{name}" for name in summary.unknown[latest[-1]])
        warnings.append(f"The latest records have no value of {lacking}, and can raise no alarm.")
    return warnings


def publish_trend(archive: Archive, trend: Trend, stage: Path) -> None:
    """Publishes and logs the table, the page and the summary, which gets its run's id."""
    from polyrate.reports.trend import write_trend

    summary, table, results = trend.summary, trend.table, archive.ledger.results
    table.to_parquet(stage / TABLE, index=False)
    folders = {name: folder.name for name, folder in archive.folders.items()}
    pages = {name for name, result in results.items() if result.has_report}
    why = {name: results[name].why for name in trend.order}
    write_trend(archive.study.name, table, summary, trend.dependences, folders, pages, why, stage)

    run, last_id, news = trend_run.next_run(archive, summary, trend.order, table)
    summary.run_id = None if news else last_id
    (stage / PROVENANCE).write_text(run.model_dump_json(indent=2), encoding="utf-8")
    (stage / SUMMARY).write_text(summary.model_dump_json(indent=2) + "\n", encoding="utf-8")
    publish(stage, archive.out)
    if summary.run_id is None:
        trend_run.log(run, archive.out, table, summary)
    uploader().wait()
    summary.run_id = summary.run_id or uploader().run_ids.get(run.key)
    if last_id and summary.run_id not in (last_id, None):  # someone deleted the run
        trend_run.log(run, archive.out, table, summary, whole=True)
    trend_run.note(archive, run, summary.run_id)

"""The trend across an archive's records: its table, its lasting changes, and its MLflow run."""

from collections.abc import Mapping
from contextlib import suppress
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd

from polyrate.schemas.archive import TREND, ArchiveSummary, Change
from polyrate.schemas.summary import Summary
from polyrate.tasks.archive.changes import SCATTERS, Step, find_steps
from polyrate.tasks.archive.ledger import Archive
from polyrate.tasks.archive.survey import digest
from polyrate.tasks.output.folders import SUMMARY, publish
from polyrate.tasks.output.track import Curves, begin, end, track
from polyrate.tracking.outbox import PROVENANCE, Provenance
from polyrate.tracking.text import key
from polyrate.tracking.uploader import uploader

TABLE = "trend.parquet"
FILES = (SUMMARY, TABLE, PROVENANCE, "report.html")
LOGGED_POINTS = 10_000


def trend_table(results: Mapping[str, Summary]) -> pd.DataFrame:
    """A row for each parameter and each frequency of each record."""
    rows = []
    for record, summary in results.items():
        for name, p in summary.parameters.items():
            rows.append((record, name, p.value, p.sd, "parameter", p.identified, summary.verdict))
        modes = zip_longest(summary.frequencies_hz, summary.frequencies_sd_hz)
        for mode, (hertz, sd) in enumerate(modes, 1):
            rows.append(
                (record, f"frequency_{mode}", hertz, sd, "frequency", True, summary.verdict)
            )
    return TREND.validate(pd.DataFrame(rows, columns=list(TREND.columns)))


def verdicts_that_count(trend: pd.DataFrame) -> list[str]:
    """Poor means worse than the archive's usual: with a rough model, every record is doubtful."""
    verdicts = trend.drop_duplicates("record")["verdict"]
    usually_doubtful = 3 * (verdicts == "doubtful").sum() > 2 * len(verdicts)
    return ["good", "doubtful"] if usually_doubtful else ["good"]


def find_changes(trend: pd.DataFrame) -> list[Change]:
    """Lasting changes in the parameters. Neither a poor record nor an unidentified one counts."""
    counting = verdicts_that_count(trend)
    usable = trend[(trend["kind"] == "parameter") & trend["identified"]]
    groups = usable[np.isfinite(usable["value"] + usable["sd"])].groupby("parameter", sort=False)
    changes = []
    for name, rows in groups:
        good = np.flatnonzero(rows["verdict"].isin(counting))
        values, sds = (rows[column].to_numpy()[good] for column in ("value", "sd"))
        for step in find_steps(values, sds, among=len(groups)):
            record = _first_record(rows.iloc[good[step.first - 1] + 1 : good[step.first] + 1], step)
            percent = 100 * (step.after - step.before) / (abs(step.before) or abs(step.after) or 1)
            changes.append(Change(record=record, parameter=str(name), percent=round(percent, 2)))
    order = {record: place for place, record in enumerate(trend["record"].unique())}
    return sorted(changes, key=lambda change: order[change.record])


def _first_record(rows: pd.DataFrame, step: Step) -> str:
    """The last of `rows`, which counts, or a doubtful one before it that is at the new level."""
    near = (rows["value"] - step.after).abs() < abs(step.after - step.before) / SCATTERS
    first = len(rows) - 1
    while first and near.iloc[first - 1] and rows["verdict"].iloc[first - 1] == "doubtful":
        first -= 1
    return rows["record"].iloc[first]


def summarise(archive: Archive, trend: pd.DataFrame) -> ArchiveSummary:
    ledger, counting = archive.ledger, verdicts_that_count(trend)
    done = [name for name in archive.records if name in ledger.results]
    failed = [name for name in archive.records if name in ledger.reasons]
    verdicts = {name: ledger.results[name].verdict for name in done}
    return ArchiveSummary(
        processed=[name for name in done if name in ledger.jobs],
        skipped=[name for name in done if name not in ledger.jobs],
        failed=failed,
        waiting=[name for name in archive.records if name in ledger.waiting],
        reasons={name: ledger.reasons[name] for name in failed},
        poor={name: verdict for name, verdict in verdicts.items() if verdict not in counting},
        doubtful_counts="doubtful" in counting,
        changes=find_changes(trend),
        out=archive.out,
    )


def update_trend(archive: Archive, stage: Path) -> ArchiveSummary:
    """Publishes the table, the page and the summary. Only a new trend gets an MLflow run."""
    from polyrate.reports.trend import write_trend

    ledger = archive.ledger
    results = {name: ledger.results[name] for name in archive.records if name in ledger.results}
    trend = trend_table(results)
    summary = summarise(archive, trend)
    trend.to_parquet(stage / TABLE, index=False)
    links = {name: folder.name for name, folder in archive.folders.items()}
    warnings = {name: result.warnings for name, result in results.items()}
    write_trend(archive.study.name, trend, summary, links, warnings, stage)

    run, summary.run_id = _run(archive, summary)
    (stage / PROVENANCE).write_text(run.model_dump_json(indent=2), encoding="utf-8")
    (stage / SUMMARY).write_text(summary.model_dump_json(indent=2) + "\n", encoding="utf-8")
    publish(stage, archive.out)
    if summary.run_id is None:
        track(run, archive.out, _curves(trend, summary))
    uploader().wait()
    summary.run_id = summary.run_id or uploader().run_ids.get(run.key)
    return summary


def _run(archive: Archive, summary: ArchiveSummary) -> tuple[Provenance, str | None]:
    """The last trend's run and its id, if that showed the same results; or else a new one."""
    fingerprint = digest(sorted(archive.ledger.keys.items()))
    with suppress(OSError, ValueError):
        last = Provenance.model_validate_json((archive.out / PROVENANCE).read_bytes())
        if last.fingerprint == fingerprint:
            stored = ArchiveSummary.model_validate_json((archive.out / SUMMARY).read_bytes())
            return last, stored.run_id
    run = begin("trend", archive.study.name, "trend", archive.study)
    run.fingerprint, run.tags["archive"] = fingerprint, str(archive.folder)
    run.tags["changes"] = "; ".join(map(str, summary.changes)) or "none"
    end(run, None)
    return run, None


def _curves(trend: pd.DataFrame, summary: ArchiveSummary) -> Curves:
    """Each quantity against the record's number. A long archive's are thinned."""
    counts = {n: len(getattr(summary, n)) for n in ("processed", "skipped", "failed", "changes")}
    curves: Curves = {name: [(0, count)] for name, count in counts.items()}
    numbered = trend.assign(number=pd.factorize(trend["record"])[0] + 1)
    every = 1 + len(trend) // LOGGED_POINTS
    for name, rows in numbered.groupby("parameter", sort=False):
        points = list(zip(rows["number"].tolist(), rows["value"].tolist(), strict=True))
        curves[f"trend/{key(str(name))}"] = points[::-every]
    return curves

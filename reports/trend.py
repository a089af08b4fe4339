"""The page that follows parameters and frequencies across an archive's records."""

from collections.abc import Collection, Mapping
from pathlib import Path
from urllib.parse import quote

import pandas as pd
from matplotlib.dates import date2num

from polyrate.reports.page import render
from polyrate.reports.trend_plots import against_condition, over_time
from polyrate.schemas.archive import ArchiveSummary, Dependence

LISTED = 200  # the latest so many of the records to look into


def write_trend(
    name: str,
    trend: pd.DataFrame,
    summary: ArchiveSummary,
    dependences: list[Dependence],
    folders: Mapping[str, str],
    pages: Collection[str],
    warnings: Mapping[str, str],
    out: Path,
) -> None:
    """out/report.html and its plots.

    `folders` gives every record's, in order, in out/records. Those in `pages` hold a report.
    """
    records = list(folders)
    x = pd.Index(records).get_indexer(trend["record"])
    if trend["time"].notna().any():
        x = date2num(trend["time"].ffill().bfill())
    poor = trend["record"].isin(summary.poor)
    trusted = trend["identified"] & ~poor & ~trend["record"].isin(summary.unknown)
    trend = trend.assign(x=x, poor=poor, trusted=trusted)
    plots = {
        f"{kind}_trend": over_time(rows, str(kind), records, summary.changes)
        for kind, rows in trend.groupby("kind")
    }
    changed, by_condition = {c.parameter for c in summary.changes}, dict[tuple, list[Dependence]]()
    for own in sorted(dependences, key=lambda own: own.parameter not in changed):
        by_condition.setdefault((own.condition, own.kind), []).append(own)
    fits = {key: against_condition(own) for key, own in by_condition.items()}
    noted = {*summary.reasons, *summary.poor, *summary.waiting, *summary.unknown, *summary.outside}
    files = {True: "report.html", False: "summary.json"}
    page = render(
        "trend.html",
        name=name,
        summary=summary,
        records=records,
        links={record: f"{quote(folders[record])}/{files[record in pages]}" for record in warnings},
        noted=[record for record in reversed(records) if record in noted],
        listed=LISTED,
        warnings=warnings,
        plots=plots,
        fits=fits,
        dated=trend["time"].notna().any(),
        latest=_latest(trend),
    )
    (out / "report.html").write_text(page, encoding="utf-8")
    (out / "plots").mkdir(exist_ok=True)
    plots |= {f"condition_{number}": png for number, png in enumerate(fits.values(), 1)}
    for title, png in plots.items():
        (out / "plots" / f"{title}.png").write_bytes(png)


def _latest(trend: pd.DataFrame) -> list[dict]:
    """For each quantity: its first and its last trusted record."""
    groups = trend[trend["trusted"]].groupby(["kind", "parameter"], sort=False)
    return [
        {**rows.iloc[-1].to_dict(), "first": rows["value"].iloc[0], "count": len(rows)}
        for _, rows in groups
    ]

"""The page that follows parameters and frequencies across an archive's records."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from polyrate.reports import figures
from polyrate.reports.page import render
from polyrate.schemas.archive import ArchiveSummary, Change

MOST_PANELS = {"parameter": 40, "frequency": 6}


def write_trend(
    name: str,
    trend: pd.DataFrame,
    summary: ArchiveSummary,
    folders: Mapping[str, str],
    warnings: Mapping[str, list[str]],
    out: Path,
) -> None:
    """out/report.html and its plots. `folders` gives every record's, in order, in out/records."""
    records = list(folders)
    trend = trend.assign(
        place=trend["record"].map({record: place for place, record in enumerate(records)}),
        poor=trend["record"].isin(summary.poor),
        trusted=lambda rows: rows["identified"] & ~rows["poor"],
    )
    plots = {
        kind: _panels(rows, str(kind), records, summary.changes)
        for kind, rows in trend.groupby("kind")
    }
    page = render(
        "trend.html",
        name=name,
        summary=summary,
        folders=folders,
        warnings=warnings,
        plots=plots,
        latest=_latest(trend),
    )
    (out / "report.html").write_text(page, encoding="utf-8")
    (out / "plots").mkdir(exist_ok=True)
    for kind, png in plots.items():
        (out / "plots" / f"{kind}_trend.png").write_bytes(png)


def _latest(trend: pd.DataFrame) -> list[dict]:
    """For each quantity: its first and its last trusted record."""
    groups = trend[trend["trusted"]].groupby(["kind", "parameter"], sort=False)
    return [
        {**rows.iloc[-1].to_dict(), "first": rows["value"].iloc[0], "count": len(rows)}
        for _, rows in groups
    ]


def _panels(rows: pd.DataFrame, kind: str, records: list[str], changes: list[Change]) -> bytes:
    changed = {change.parameter for change in changes}
    names = list(rows["parameter"].unique())
    drawn = set(sorted(names, key=lambda name: name not in changed)[: MOST_PANELS[kind]])
    names = [name for name in names if name in drawn]
    figure, panels = figures.panels(len(names), min(2, len(names)), height=1.9, left=0.8)
    longest = min(20, max(map(len, records)))
    every = math.ceil(len(records) / (44 // (longest + 2)))  # as many names as there is room for
    ticks = range(
        min(every, len(records)) // 3, len(records) - longest * len(records) // 140, every
    )
    for axes, name in zip(panels, names, strict=True):
        _series(axes, rows[rows["parameter"] == name])
        own = [c for c in changes if kind == "frequency" or c.parameter == name]
        for change in own:  # a frequency shows when any parameter changed
            colour = figures.RED if kind == "parameter" else figures.GREY
            axes.axvline(records.index(change.record) - 0.5, color=colour, ls="--", linewidth=1)
        if kind == "frequency":
            figures.title(axes, f"Mode {name.rpartition('_')[2]}, Hz")
        else:
            steps = "".join(f"   {change.percent:+.3g}%" for change in own[-3:])
            figures.title(axes, figures.shorten(name) + steps, figures.RED if own else figures.INK)
        axes.set_xlim(-0.5 - len(records) / 25, len(records) - 0.5 + len(records) / 25)
        axes.set_xticks(ticks, [figures.shorten(records[tick], 20) for tick in ticks])
    return figures.png(figure)


def _series(axes: Axes, rows: pd.DataFrame) -> None:
    """Trusted records set the scale. Any other that lies beyond it is shown at the edge."""
    rows = rows[np.isfinite(rows["value"])]
    rows = rows.assign(half=1.96 * rows["sd"].replace(np.inf, np.nan).fillna(0))
    trusted, others = rows[rows["trusted"]], rows[~rows["trusted"]]
    if rows.empty:
        return
    scale = trusted if len(trusted) >= len(rows) / 4 else rows
    low, high = (scale["value"] - scale["half"]).min(), (scale["value"] + scale["half"]).max()
    margin = 0.15 * (high - low) or 0.01 * abs(high) or 1.0
    axes.set_ylim(low - margin, high + margin)
    axes.ticklabel_format(axis="y", style="plain")
    if not 1e-3 <= max(abs(low), abs(high)) < 1e5:  # an offset would hide under the title
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:.6g}".replace("e+0", "e"))

    size = 4 if len(rows) <= 60 else 1.5
    x, y, half = (trusted[column].to_numpy(float) for column in ("place", "value", "half"))
    axes.fill_between(x, y - half, y + half, color=figures.BLUE, alpha=0.16, linewidth=0)
    axes.plot(x, y, "o-", color=figures.BLUE, markersize=size, linewidth=size / 4)
    for verdict, poor in others.groupby("verdict"):
        colour = figures.VERDICT_COLOURS[str(verdict)] if poor["poor"].any() else figures.GREY
        x, y, half = (poor[column].to_numpy(float) for column in ("place", "value", "half"))
        shown = y.clip(low - 0.7 * margin, high + 0.7 * margin)
        axes.vlines(x, y - half, y + half, color=colour, alpha=0.5, linewidth=size / 4)
        for marker, these in (("o", shown == y), ("^", shown < y), ("v", shown > y)):
            axes.plot(x[these], shown[these], marker, color=colour, mfc="white", ms=size + 1)

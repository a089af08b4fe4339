"""The page that ranks sensor configurations."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from polyrate.reports import figures
from polyrate.reports.page import number, render
from polyrate.schemas.comparison import Comparison, Ranked

MEASURES = {
    "error_percent": "State error",
    "parameter_error_percent": "Parameter error",
    "spread_percent": "Parameter sd",
    "held_out_percent": "Held-out error",
}
MOST_PARAMETERS = 24


def write_comparison(
    name: str, comparison: Comparison, folders: Mapping[str, str], out: Path
) -> None:
    """out/report.html and its plots. `folders` are the configurations' own, within `out`."""
    rows = comparison.ranking
    measures = {k: v for k, v in MEASURES.items() if any(getattr(r, k) is not None for r in rows)}
    names = list(dict.fromkeys(n for s in comparison.summaries.values() for n in s.parameters))
    plots = {}
    if measures:
        plots["ranking"] = _ranking(rows, measures)
    if names:
        plots["estimates"] = _estimates(comparison, names[:MOST_PARAMETERS])
    page = render(
        "comparison.html",
        name=name,
        comparison=comparison,
        measures=measures,
        folders=folders,
        plots=plots,
        undrawn=len(names[MOST_PARAMETERS:]),
    )
    (out / "report.html").write_text(page, encoding="utf-8")
    (out / "plots").mkdir(exist_ok=True)
    for title, png in plots.items():
        (out / "plots" / f"{title}.png").write_bytes(png)


def _rows_of_panels(rows: list[Ranked], count: int, columns: int) -> list[Axes]:
    """Panels with a line for each configuration, named once at the left."""
    height, lines = 0.75 + 0.22 * len(rows), -(-count // columns)
    labels = [figures.shorten(row.configuration) for row in rows]
    left = 0.3 + 0.068 * max(map(len, labels))
    figure, wide, panels = figures.blank(height * lines), (figures.WIDTH - left) / columns, []
    for index in range(count):
        line, column = divmod(index, columns)
        x, y = left + column * wide, (lines - 1 - line) * height + 0.4
        axes = figures.panel(figure, x, y, wide - 0.3, height - 0.7)
        axes.set_yticks(range(len(rows)), labels if column == 0 else [""] * len(rows))
        axes.set_ylim(len(rows) - 0.4, -0.6)
        panels.append(axes)
    return panels


def _ranking(rows: list[Ranked], measures: Mapping[str, str]) -> bytes:
    panels = _rows_of_panels(rows, len(measures), len(measures))
    colours = [_colour(row) for row in rows]
    for axes, (measure, title) in zip(panels, measures.items(), strict=True):
        values = np.array([getattr(row, measure) for row in rows], dtype=float)
        # One configuration that is far off would flatten the others' bars.
        top = min(np.nanmax(values), 8 * np.nanmedian(values)) or 1.0
        bars = axes.barh(range(len(rows)), np.nan_to_num(values).clip(max=top), 0.6, color=colours)
        labels = [
            number(value, 3) + (" \N{RIGHTWARDS ARROW}" * int(value > top)) for value in values
        ]
        axes.bar_label(bars, labels, padding=3, size=figures.FONT - 0.5)
        axes.set_xlim(0, 1.3 * top)
        axes.grid(False)
        figures.title(axes, f"{title}, %")
    return figures.png(panels[0].figure)  # type: ignore[arg-type]


def _estimates(comparison: Comparison, names: list[str]) -> bytes:
    rows = comparison.ranking
    panels = _rows_of_panels(rows, len(names), min(4, len(names)))
    for axes, name in zip(panels, names, strict=True):
        found = [
            (line, row, result)
            for line, row in enumerate(rows)
            if (result := comparison.summaries[row.configuration].parameters.get(name))
        ]
        best = found[0][2]
        centre = best.value if best.true is None else best.true
        scale = 100 / (abs(centre) or abs(best.start) or 1.0)
        axes.axvline(0, color=figures.GREY, linewidth=0.8)
        for line, row, result in found:
            colour = _colour(row)
            axes.errorbar(
                scale * (result.value - centre), line, xerr=scale * 1.96 * result.sd, fmt="o",
                color=colour, mfc=colour if result.identified else "white", ms=4, elinewidth=1.2,
            )  # fmt: skip
        figures.title(axes, f"{figures.shorten(name, 22)}, %")
    return figures.png(panels[0].figure)  # type: ignore[arg-type]


def _colour(row: Ranked) -> str:
    return figures.BLUE if row.verdict == "good" else figures.VERDICT_COLOURS[row.verdict]

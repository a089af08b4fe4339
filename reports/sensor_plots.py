"""The sensors: what each measured beside the estimate, and when it spoke."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from polyrate.reports import figures
from polyrate.reports.drawing import STYLES
from polyrate.reports.figures import BLUE, ORANGE, PURPLE, RED
from polyrate.reports.results import FIT, Results
from polyrate.reports.units import channel_unit, measures, prefixed
from polyrate.schemas.study import Sensor, Study

SILVER = "#b4bcc5"
USES: dict[str, tuple[str, dict[str, Any]]] = {
    "used": ("measured", {"marker": "o", "color": "#8a95a1", "mew": 0}),
    "held_out": ("held out", {"marker": "o", "color": PURPLE, "mew": 0}),
    "left_out": (
        "left out by rate",
        {"marker": "o", "color": SILVER, "mfc": "none", "mew": 0.5, "zorder": 1},
    ),
    "rejected": ("rejected", {"marker": "x", "color": RED, "ms": 4, "mew": 0.8, "zorder": 4}),
}
STATE_PREFIXES = {
    "displacement": "u",
    "velocity": "v",
    "acceleration": "a",
    "axial_strain": "strain",
}


def fits(study: Study, results: Results, names: list[str]) -> Figure:
    """A row per sensor: the whole record, and the close-up."""
    height, foot = 1.55, 0.4
    figure = figures.blank(len(names) * height + foot)
    for row, name in enumerate(names):
        sensor, trace = study.sensors[name], results.sensors[name]
        y = (len(names) - 1 - row) * height + foot + 0.25
        whole, close = figures.pair(figure, y, height - 0.55, results.span, results.close)
        factor, unit = prefixed(trace.all.peak("measured"), channel_unit(study, name))
        for column, colour in zip(FIT, (SILVER, BLUE, ORANGE), strict=True):
            time, values = trace.all.line(column, trace.gap("all"))
            whole.plot(time, factor * values, color=colour, linewidth=0.6)
        time, values = trace.rejected.line("measured")
        whole.plot(time, factor * values, ls="", **USES["rejected"][1])
        _close_up(close, results, name, sensor, factor)
        whole.set_ylabel(unit)
        words = figures.shorten(measures(sensor), 36)
        figures.title(whole, f"{figures.shorten(name)}: {words}{', held out' * sensor.holdout}")
    whole.set_xlabel("Time (s)")
    close.set_xlabel("Close-up (s)")

    shown = set(results.close_sensors["use"][results.close_sensors["sensor"].isin(names)])
    if any(np.isfinite(results.sensors[name].rejected.first).any() for name in names):
        shown.add("rejected")
    marks = {"estimate": Line2D([], [], color=BLUE), "residual": Line2D([], [], color=ORANGE)}
    for use, (words, look) in USES.items():
        if use in shown:
            marks[words] = Line2D([], [], ls="", **look)
    figures.legend(figure, marks)
    return figure


def _close_up(axes: Axes, results: Results, name: str, sensor: Sensor, factor: float) -> None:
    rows, states = results.close_sensors, results.close_states
    rows = rows[rows["sensor"] == name]
    # The states also have the estimate between a slow sensor's samples.
    column = f"{STATE_PREFIXES.get(sensor.type)}_{sensor.at}"
    if column in states and len(states) > len(rows) and f"bias_{name}" not in states:
        time, estimate = states["time"], states[column]
    else:
        time, estimate = rows["time"], rows["estimated"]
    axes.plot(time, factor * estimate, color=BLUE, linewidth=0.9, zorder=3)
    for use, (_, look) in USES.items():
        if len(some := rows[rows["use"] == use]):
            size: dict[str, Any] = {"ms": 3.0 if len(some) > 100 else 4.5}
            axes.plot(some["time"], factor * some["measured"], ls="", **(size | look))


def timeline(study: Study, results: Results) -> Figure:
    """A line per sensor that breaks at its gaps, and a moment in which single samples show."""
    names = [name for name in study.sensors if name in results.sensors]
    pitch = np.clip(2.4 / len(names), 0.13, 0.24)
    figure = figures.blank(pitch * len(names) + 0.6)
    intervals = [results.sensors[name].intervals.get("heard", np.inf) for name in names]
    start, end = results.close
    moment = (
        start,
        min(end, start + np.clip(4 * max(intervals), 20 * min(intervals), 80 * min(intervals))),
    )
    labels = [f"{figures.shorten(n, 20)}, {results.sensors[n].rate:.4g} Hz" for n in names]
    whole, close = figures.pair(figure, 0.5, pitch * len(names), results.span, moment, labels)
    samples = results.close_sensors
    samples = samples[(samples["use"] != "left_out") & (samples["time"] <= moment[1])]
    for row, name in enumerate(names):
        trace, sensor = results.sensors[name], study.sensors[name]
        look: dict[str, Any] = {
            "color": STYLES[sensor.type][0],
            "alpha": 0.4 if sensor.holdout else 1,
        }
        time = trace.heard.line("measured", trace.gap("heard"))[0]
        whole.plot(
            time, np.full(len(time), row), linewidth=30 * pitch, solid_capstyle="butt", **look
        )
        lone = time[1:][np.isnan(np.diff(time, append=np.nan)[1:]) & (np.diff(time) == 0)]
        whole.plot(lone, np.full(len(lone), row), "|", ms=30 * pitch, **look)
        time = trace.rejected.line("measured")[0]
        whole.plot(time, np.full(len(time), row), "|", ms=55 * pitch, mew=0.6, color=RED)
        time = samples["time"][samples["sensor"] == name]
        close.plot(time, np.full(len(time), row), "|", ms=45 * pitch, **look)
    for axes, words in ((whole, "Time (s)"), (close, "Single samples (s)")):
        axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=words)
    return figure

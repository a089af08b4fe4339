"""The sensors: what each measured beside the estimate, and when it was sampled."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from polyrate.reports import figures
from polyrate.reports.drawing import STYLES
from polyrate.reports.figures import BLUE, INK, PURPLE, RED
from polyrate.reports.results import FIT, Results
from polyrate.reports.units import channel_unit, measures, prefixed
from polyrate.schemas.study import Study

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
        size = max(trace.all.peak("estimated"), trace.all.peak("measured"))
        factor, unit = prefixed(size, channel_unit(study, name))
        state = _state(study, results, name)
        _whole(whole, results, name, state, factor)
        _close_up(close, results, name, state, factor)
        whole.set_ylabel(unit)
        words = figures.shorten(measures(sensor), 36)
        figures.title(whole, f"{figures.shorten(name)}: {words}{', held out' * sensor.holdout}")
    whole.set_xlabel("Time (s)")
    close.set_xlabel("Close-up (s)")

    shown = set(results.close_sensors["use"][results.close_sensors["sensor"].isin(names)])
    if any(np.isfinite(results.sensors[name].rejected.first).any() for name in names):
        shown.add("rejected")
    marks = {"estimate": Line2D([], [], color=BLUE), "residual": Line2D([], [], color=INK)}
    for use, (words, look) in USES.items():
        if use in shown:
            marks[words] = Line2D([], [], ls="", **look)
    figures.legend(figure, marks)
    return figure


def _state(study: Study, results: Results, name: str) -> str | None:
    """The column of the states, if any, that has a sensor's estimate between its samples too."""
    sensor, columns = study.sensors[name], results.states.columns
    column = f"{STATE_PREFIXES.get(sensor.type)}_{sensor.at}"
    # The states are the truth, and not what a channel with a gain, a delay or a filter reads.
    same = column in columns and f"bias_{name}" not in columns and name not in results.corrected
    same &= not sensor.filters
    return column if same and study.estimation.output_rate is None else None


def _whole(axes: Axes, results: Results, name: str, state: str | None, factor: float) -> None:
    trace = results.sensors[name]
    measured, estimated, residual = (trace.all.line(column, trace.gap("all")) for column in FIT)
    lines = measured, results.states.line(state) if state else estimated, residual
    for (time, values), colour in zip(lines, (SILVER, BLUE, INK), strict=True):
        axes.plot(time, factor * values, color=colour, linewidth=0.6)
    time, values = trace.rejected.line("measured")
    _mark_rejected(axes, time, factor * values)


def _close_up(axes: Axes, results: Results, name: str, state: str | None, factor: float) -> None:
    rows = results.close_sensors[results.close_sensors["sensor"] == name]
    source, column = (results.close_states, state) if state else (rows, "estimated")
    axes.plot(source["time"], factor * source[column], color=BLUE, linewidth=0.9, zorder=3)
    for use, (_, look) in USES.items():
        time, values = rows.loc[rows["use"] == use, ["time", "measured"]].to_numpy().T
        if use == "rejected":
            _mark_rejected(axes, time, factor * values)
        elif len(time):
            axes.plot(time, factor * values, ls="", ms=3.0 if len(time) > 100 else 4.5, **look)


def _mark_rejected(axes: Axes, time: np.ndarray, values: np.ndarray) -> None:
    """A wild sample goes on the panel's edge, so that it does not flatten all else."""
    if len(time):
        limits = axes.set_ylim(axes.get_ylim())
        axes.plot(time, values.clip(*limits), ls="", clip_on=False, **USES["rejected"][1])


def timeline(study: Study, results: Results) -> Figure:
    """A bar per sensor that breaks at its gaps, and a moment in which single samples show."""
    traces = {name: results.sensors[name] for name in study.sensors if name in results.sensors}
    intervals = [trace.intervals.get("heard", np.inf) for trace in traces.values()]
    length = np.clip(4 * max(intervals), 20 * min(intervals), 80 * min(intervals))
    moment = results.close[0], min(results.close[1], results.close[0] + length)
    samples = results.close_sensors[results.close_sensors["use"].isin(["used", "held_out"])]

    pitch = np.clip(2.4 / len(traces), 0.13, 0.24)  # inches
    figure = figures.blank(pitch * len(traces) + 0.6)
    labels = [
        figures.shorten(name, 20) + (f", {trace.rate:.4g} Hz" if trace.rate > 0 else "")
        for name, trace in traces.items()
    ]
    whole, close = figures.pair(figure, 0.5, pitch * len(traces), results.span, moment, labels)
    for row, (name, trace) in enumerate(traces.items()):
        sensor, thickness = study.sensors[name], 30 * pitch
        colour = SILVER if sensor.holdout else STYLES[sensor.type][0]
        heard = trace.heard.line("measured", trace.gap("heard"))[0]
        _ticks(
            whole, heard, row, thickness - 1, colour, ls="-", lw=thickness, solid_capstyle="butt"
        )
        _ticks(whole, trace.rejected.line("measured")[0], row, 1.8 * thickness, RED, mew=0.6)
        _ticks(close, samples["time"][samples["sensor"] == name], row, 1.5 * thickness, colour)
    for axes, words in ((whole, "Time (s)"), (close, "Single samples (s)")):
        axes.set(ylim=(len(traces) - 0.5, -0.5), xlabel=words)
    return figure


def _ticks(axes: Axes, time: np.ndarray, row: int, size: float, colour: str, **look: Any) -> None:
    axes.plot(time, np.full(len(time), row), "|", ms=size, color=colour, **look)

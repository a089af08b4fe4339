"""The estimated motion, strain and loads, wherever they are in the structure."""

from collections.abc import Collection

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from polyrate.reports import figures
from polyrate.reports.figures import BLUE, INK
from polyrate.reports.page import number
from polyrate.reports.results import Results
from polyrate.reports.units import prefixed

MOST_TRACES = 14


def traces(
    results: Results, units: dict[str, str], sensed: Collection[str] | None = None
) -> Figure:
    """Columns of the states, given with their units, one above the other; the first is lowest.

    Columns that share a unit share a scale. Where there are too many, they are picked evenly.
    """
    names = list(units)
    picks = np.linspace(0, len(names) - 1, min(len(names), MOST_TRACES)).round().astype(int)
    peaks = {names[i]: results.states.peak(names[i]) for i in picks}
    largest = {
        unit: np.nanmax([1e-300, *(peak for name, peak in peaks.items() if units[name] == unit)])
        for unit in {units[name] for name in peaks}
    }
    labels = []
    for name, peak in peaks.items():
        factor, unit = prefixed(largest[units[name]], units[name])
        labels.append(f"{figures.shorten(name, 22)}\npeak {number(factor * peak, 3)} {unit}")

    height = np.clip(0.55 * len(peaks), 1.6, 5.6)
    foot = 0.5 if sensed is None else 0.7
    figure = figures.blank(height + foot + 0.1)
    whole, close = figures.pair(figure, foot, height, results.span, results.close, labels)
    near = results.close_states
    for row, name in enumerate(peaks):
        scale, colour = 0.5 / largest[units[name]], INK if name in (sensed or ()) else BLUE
        time, values = results.states.line(name)
        whole.plot(time, row + scale * values, color=colour, linewidth=0.6)
        close.plot(near["time"], row + scale * near[name], color=colour, linewidth=1.0)
    for axes, words in ((whole, "Time (s)"), (close, "Close-up (s)")):
        axes.set(ylim=(-0.55, len(peaks) - 0.45), xlabel=words)
    if sensed is not None:
        marks = {"a sensor is here": INK, "no sensor here": BLUE}
        figures.legend(figure, {words: Line2D([], [], color=c) for words, c in marks.items()})
    return figure

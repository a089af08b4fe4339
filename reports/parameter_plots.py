"""The parameters: how each one settled, and where they all ended."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from polyrate.reports import figures
from polyrate.reports.figures import BLUE, FONT, GREY, INK, ORANGE
from polyrate.reports.page import number
from polyrate.reports.results import Z95
from polyrate.reports.series import Envelope, Span
from polyrate.reports.units import prefixed
from polyrate.schemas.summary import ParameterResult

MOST_PANELS = 16


def convergence(
    units: dict[str, str], found: dict[str, ParameterResult], history: Envelope
) -> Figure:
    """Where there are too many, the least certain."""
    doubt = sorted(found, key=lambda name: _certainty(found[name]))[:MOST_PANELS]
    names = [name for name in found if name in doubt]
    columns = {1: 1, 2: 2, 3: 3, 5: 3, 6: 3, 9: 3}.get(len(names), 4)
    figure, panels = figures.panels(len(names), columns, 2.0 if len(names) < 9 else 1.6, left=0.55)
    for name, axes in zip(names, panels, strict=True):
        _settling(axes, name, found[name], history, units.get(name, ""))
    for axes in panels[-columns:]:
        axes.set_xlabel("Time (s)")
    return figure


def overview(found: dict[str, ParameterResult]) -> Figure:
    """Every estimate over its starting value."""
    found = {name: result for name, result in found.items() if result.start > 0}
    figure, (axes,) = figures.panels(1, height=3.0, below=0.8)
    value, half, true = np.array(
        [np.array([p.value, Z95 * p.sd, p.true], dtype=float) / p.start for p in found.values()]
    ).T
    x, colours = np.arange(len(found)), [BLUE if p.identified else ORANGE for p in found.values()]
    axes.axhline(1, color=GREY, linewidth=0.8)
    axes.plot(x, true, "_", color=INK, ms=9)
    axes.scatter(x, value, s=12, c=colours, zorder=3)
    axes.set_ylim(*np.array(axes.get_ylim()) + np.array([-0.1, 0.1]))
    axes.vlines(x, value - half, value + half, colors=colours, linewidth=1.2)
    every = 1 + len(found) // 64
    labels = [figures.shorten(name, 10) for name in found]
    axes.set_xticks(x[::every], labels[::every], rotation=90, size=FONT - 1.5)
    axes.set_xlim(-1, len(found))
    figures.title(axes, "Estimate over starting value, with its 95% interval")
    return figure


def _certainty(result: ParameterResult) -> tuple[bool, float]:
    return result.identified, abs(result.value) / result.sd if result.sd else np.inf


def _settling(axes: Axes, name: str, result: ParameterResult, history: Envelope, unit: str) -> None:
    factor, unit = prefixed(result.value, unit)
    time, value = history.line(name)
    low, high = history.line(f"{name}:low")[1], history.line(f"{name}:high")[1]
    colour = BLUE if result.identified else ORANGE
    axes.fill_between(time, factor * low, factor * high, color=colour, alpha=0.2, linewidth=0)
    axes.plot(time, factor * value, color=colour, linewidth=1.1)
    if result.true is not None:
        axes.axhline(factor * result.true, color=INK, linewidth=0.8, dashes=(4, 3))
    axes.set_xlim(history.span)
    if result.identified:
        reported = history.span[1], factor * result.value, factor * Z95 * result.sd
        axes.errorbar(*reported[:2], reported[2], fmt="o", color=INK, ms=3, lw=1, clip_on=False)
    if limits := _limits(value, (high - low) / 2, result):
        axes.set_ylim(factor * limits[0], factor * limits[1])
    label, ending = (
        figures.shorten(name.replace("_deformation", ""), 14),
        f"{number(factor * result.value)} {unit}",
    )
    figures.title(axes, f"{label} = {ending}" if result.identified else f"{label}: not identified")


def _limits(value: np.ndarray, half: np.ndarray, result: ParameterResult) -> Span | None:
    """Close enough to show the usual band, and wide enough for all that follows its narrowing."""
    known = np.isfinite(value + half)
    if not known.any():
        return None
    value, half = value[known], np.abs(half[known])
    reach = 6 * np.median(half)
    settled = value[half <= reach]
    marks = [value[-1] - reach, value[-1] + reach, settled.min(), settled.max()]
    marks += [] if result.true is None else [result.true]
    marks += [result.value + side * Z95 * result.sd for side in (-1, 1) if result.identified]
    margin = 0.08 * np.ptp(marks) or 0.01 * abs(value[-1]) or 1.0
    return min(marks) - margin, max(marks) + margin

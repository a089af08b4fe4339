"""An archive's figures: each quantity over time, and each parameter against each condition."""

import math

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, PercentFormatter

from polyrate.reports import figures
from polyrate.schemas.archive import Change, Dependence

MOST_ROWS = {"parameter": 20, "frequency": 4}
MOST_FITS = 12
FEW, BAND_POINTS = 60, 500  # records that get large marks and bars; corners of a band
Z = 1.96


def over_time(rows: pd.DataFrame, kind: str, records: list[str], changes: list[Change]) -> bytes:
    """Raw values on the left, and compensated ones on the right. `rows` have `x` and `trusted`."""
    groups = dict(list(rows.groupby("parameter", sort=False)))
    changed = {change.parameter for change in changes}
    drawn = sorted(
        groups, key=lambda name: (name not in changed, not groups[name]["trusted"].any())
    )
    names = [name for name in groups if name in drawn[: MOST_ROWS[kind]]]
    figure, panels = figures.panels(2 * len(names), 2, height=1.75, left=0.8, below=0.4)
    first, last = rows["x"].min(), rows["x"].max()
    margin, dated = (last - first) / 30 or 0.5, rows["time"].notna().any()
    for name, raw, compensated in zip(names, panels[::2], panels[1::2], strict=True):
        own = groups[name]
        _series(raw, own, "value", "sd")
        _series(compensated, own, "compensated", "compensated_sd")
        marked = [c for c in changes if kind == "frequency" or c.parameter == name]
        colour = figures.RED if kind == "parameter" and marked else figures.INK
        for axes in (raw, compensated):
            for change in marked:  # a frequency shows when any parameter changed
                at = int((own["record"] == change.record).to_numpy().argmax())
                x = own["x"].iloc[max(at - 1, 0) : at + 1].mean()
                axes.axvline(x, color=colour, ls="--", linewidth=1)
            axes.set_xlim(first - margin, last + margin)
            _date_ticks(axes) if dated else _name_ticks(axes, records)
        title = f"Mode {str(name).rpartition('_')[2]}, Hz" if kind == "frequency" else str(name)
        sizes = "".join(f"   {c.percent:+.1f}%" for c in marked[-3:] if kind == "parameter")
        figures.title(raw, figures.shorten(title))
        figures.title(compensated, f"{figures.shorten(title)}, compensated{sizes}", colour)
    return figures.png(figure)


def _date_ticks(axes: Axes) -> None:
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _name_ticks(axes: Axes, records: list[str]) -> None:
    longest = min(20, max(map(len, records)))
    every = math.ceil(len(records) / (44 // (longest + 2)))  # as many names as there is room for
    end = len(records) - longest * len(records) // 140
    ticks = range(min(every, len(records)) // 3, end, every)
    axes.set_xticks(ticks, [figures.shorten(records[tick], 20) for tick in ticks])


def _size(count: int) -> float:
    return 4.0 if count <= FEW else 2.2 if count <= 1000 else 1.0


def _series(axes: Axes, rows: pd.DataFrame, value: str, sd: str) -> None:
    """Trusted records set the scale. Any other that lies beyond it is shown at the edge."""
    rows = rows[np.isfinite(rows[value])]
    if rows.empty:
        axes.set_yticks([])
        text = "too few records count"
        axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", color=figures.GREY)
        return
    x, y, trusted = (rows[column].to_numpy() for column in ("x", value, "trusted"))
    half, size = Z * np.nan_to_num(rows[sd].to_numpy(), posinf=0), _size(len(rows))
    scale = trusted if trusted.mean() >= 1 / 4 else slice(None)
    reach = np.minimum(half, 3 * np.median(half[scale]))
    low, high = (y - reach)[scale].min(), (y + reach)[scale].max()
    margin = 0.15 * (high - low) or 0.01 * abs(high) or 1.0
    axes.set_ylim(low - margin, high + margin)
    axes.ticklabel_format(axis="y", style="plain")
    if not 1e-3 <= max(abs(low), abs(high)) < 1e5:  # an offset would hide under the title
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:.6g}".replace("e+0", "e"))

    level = rows["level"].to_numpy()
    if value == "compensated" and np.isfinite(level).all():
        starts = np.arange(0, len(x), 1 + len(x) // BAND_POINTS)
        at, middle, widest = x[starts], level[starts], np.maximum.reduceat(half, starts)
        look = {"color": figures.BLUE, "linewidth": 0, "step": "mid"}
        axes.fill_between(at, middle - widest, middle + widest, alpha=0.16, **look)  # type: ignore[arg-type]
        axes.plot(at, middle, color=figures.INK, linewidth=0.9, drawstyle="steps-mid", zorder=3)
    elif len(rows) <= FEW:
        axes.vlines(x, y - half, y + half, color=figures.BLUE, alpha=0.35, linewidth=1)

    outside = trusted & rows["outside"].to_numpy()
    axes.plot(x[trusted & ~outside], y[trusted & ~outside], "o", color=figures.BLUE, ms=size, mew=0)
    hollow = {figures.PURPLE: outside, figures.GREY: ~trusted & ~rows["poor"].to_numpy()}
    for verdict in ("doubtful", "failed"):
        hollow[figures.VERDICT_COLOURS[verdict]] = rows["poor"] & (rows["verdict"] == verdict)
    shown = y.clip(low - 0.7 * margin, high + 0.7 * margin)
    for colour, own in hollow.items():
        for marker, side in (("o", shown == y), ("^", shown < y), ("v", shown > y)):
            if (these := np.asarray(own) & side).any():
                axes.plot(x[these], shown[these], marker, color=colour, mfc="white", ms=size + 1.5)


def against_condition(fits: list[Dependence]) -> bytes:
    """Of one condition, a panel for each parameter."""
    fits = fits[:MOST_FITS]
    figure, panels = figures.panels(len(fits), 3, height=2.0, left=0.65)
    for axes, own in zip(panels, fits, strict=True):
        size, inside = _size(len(own.x)), ~own.outside
        band = own.fit - Z * own.sd, own.fit + Z * own.sd
        axes.plot(own.x[inside], own.effects[inside], "o", color=figures.BLUE, ms=size, mew=0)
        outside = own.x[own.outside], own.effects[own.outside]
        axes.plot(*outside, "o", color=figures.PURPLE, mfc="white", ms=size + 1.5)
        axes.plot(own.grid, own.fit, color=figures.INK, linewidth=0.9)
        axes.set_ylim(axes.get_ylim())
        axes.fill_between(own.grid, *band, color=figures.BLUE, alpha=0.16, linewidth=0)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        if own.kind == "amplitude" and own.x.max() > 10 * own.x.min():
            axes.set_xscale("log")
            wide = own.x.max() > 100 * own.x.min()
            axes.xaxis.set_major_locator(LogLocator(subs=[1] if wide else [1, 3]))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.minorticks_off()
        unit = ", °C" if own.kind == "temperature" else ""
        lag = f", lagged by {own.lag:g} h" if own.lag else ""
        axes.set_xlabel(figures.shorten(own.condition) + unit + lag)
        figures.title(axes, figures.shorten(own.parameter))
    return figures.png(figure)

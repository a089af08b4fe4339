"""The measured spectra against the model's, and the mode shapes."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullLocator
from scipy.interpolate import CubicSpline

from polyrate.reports import figures
from polyrate.reports.figures import BLUE, FONT, GREY, ORANGE
from polyrate.reports.page import number
from polyrate.reports.sensor_plots import SILVER
from polyrate.reports.units import channel_unit
from polyrate.schemas.study import Study
from polyrate.structures.sketch import Point, Sketch
from polyrate.structures.structure import is_rotation

MOST_SHAPES = 6


def spectra(study: Study, table: pd.DataFrame, names: list[str], modes: list[float]) -> Figure:
    """A panel for each of these sensors that was fitted."""
    names = [name for name in names if name in set(table["sensor"])] or [table["sensor"].iloc[0]]
    columns = min(len(names), 2)
    figure, panels = figures.panels(len(names), columns, height=2.4, left=0.85, below=0.65)
    for name, axes in zip(names, panels, strict=True):
        rows = table[table["sensor"] == name]
        hertz = rows["frequency"].to_numpy()
        axes.semilogy(hertz, rows["measured"], color=SILVER, linewidth=2.2)
        axes.semilogy(hertz, rows["modelled"], color=BLUE, linewidth=0.8)
        top = min(hertz[-1], 1.5 * max((f for f in modes if f < hertz[-1]), default=hertz[-1]))
        shown = rows.loc[hertz <= max(top, hertz[0]), ["measured", "modelled"]].to_numpy() + 1e-300
        axes.set(xlim=(0, top), ylim=(np.quantile(shown, 0.02) / 5, 8 * shown.max()))
        axes.yaxis.set(major_locator=LogLocator(numticks=5), minor_locator=NullLocator())
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:.0e}")
        axes.yaxis.set_label_coords(-0.13 / (3 - columns), 0.5)
        axes.set(xlabel="Frequency (Hz)", ylabel=f"({channel_unit(study, name)})²/Hz")
        labelled = -top
        for mode, at in enumerate((f for f in modes if f < top), 1):
            axes.axvline(at, color=ORANGE, linewidth=0.7, dashes=(3, 3), zorder=1)
            if mode <= 9 and at > labelled + top / 45:
                labelled = at
                look: dict = {"size": FONT - 1, "color": ORANGE, "va": "top"}
                axes.text(at, 1, f" {mode}", transform=axes.get_xaxis_transform(), **look)
        figures.title(axes, figures.shorten(name))
    marks = {
        "measured": Line2D([], [], color=SILVER, linewidth=2.2),
        "modelled": Line2D([], [], color=BLUE),
        "the model's modes": Line2D([], [], color=ORANGE, dashes=(3, 3)),
    }
    figures.legend(figure, marks)
    return figure


def shapes(sketch: Sketch | None, table: pd.DataFrame, modes: list[float]) -> Figure:
    """The lowest modes on the structure's own geometry, or else against its DOFs."""
    moving = table[~table["dof"].map(is_rotation)]
    table = (moving if len(moving) else table).set_index("dof")
    count = min(table.shape[1], len(modes), MOST_SHAPES)
    upright = sketch is not None and sketch.in_rows
    wide, high = np.ptp(list(sketch.nodes.values()), axis=0) if sketch else (1, 0)
    columns = max(count, 4) if upright or high > 2 * wide else 3
    figure, panels = figures.panels(
        count, columns, 2.8 if high > wide / 2 or upright else 1.8, left=0.4, below=0.3
    )
    for (_, shape), hertz, axes in zip(table.items(), modes, panels, strict=False):
        shape = shape / (shape.abs().max() or 1)
        axes.grid(False)
        if sketch is None:
            _profile(axes, shape)
        elif upright:
            _elevation(axes, shape)
        else:
            _deformed(axes, sketch, shape)
        figures.title(axes, f"Mode {panels.index(axes) + 1}, {number(hertz, 3)} Hz")
    return figure


def _elevation(axes: Axes, shape: pd.Series) -> None:
    axes.axvline(0, color=GREY, linewidth=0.6)
    axes.plot([0, *shape], range(len(shape) + 1), "o-", color=BLUE, ms=4 if len(shape) < 20 else 0)
    every = 1 + len(shape) // 10
    axes.set_yticks(range(1, len(shape) + 1, every), shape.index[::every])
    axes.set(xlim=(-1.2, 1.2), xticks=[-1, 0, 1])


def _profile(axes: Axes, shape: pd.Series) -> None:
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.plot(shape.to_numpy(), ".-", color=BLUE, linewidth=0.6, ms=4)
    ticks = np.unique(np.linspace(0, len(shape) - 1, 4).round().astype(int))
    axes.set_xticks(ticks, [figures.shorten(shape.index[tick], 10) for tick in ticks])
    axes.set(ylim=(-1.2, 1.2), yticks=[-1, 0, 1])


def _deformed(axes: Axes, sketch: Sketch, shape: pd.Series) -> None:
    members = np.array(list(sketch.members.values()))
    size = 0.08 * np.ptp(members.reshape(-1, 2), axis=0).max()
    moves: dict[Point, np.ndarray] = {}
    for dof, value in shape.items():
        point, way = sketch.dofs[str(dof)]
        moves[point] = moves.get(point, 0) + size * value * np.array(way)
    lines = (sketch.curves or sketch.members).values()
    moved = [np.array([np.add(point, moves.get(point, 0)) for point in line]) for line in lines]
    if sketch.curves:
        moved = [CubicSpline(np.linspace(0, 1, len(x)), x)(np.linspace(0, 1, 21)) for x in moved]
    axes.add_collection(LineCollection(list(members), colors=SILVER, linewidths=1))
    axes.add_collection(LineCollection(moved, colors=BLUE, linewidths=1.6))
    axes.set_aspect("equal", adjustable="datalim")
    axes.autoscale_view()
    axes.set_axis_off()

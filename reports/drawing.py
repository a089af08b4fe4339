"""The structure, with its sensors and loads or with the strain in its members."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from polyrate.reports import figures
from polyrate.reports.figures import BLUE, FONT, GREEN, GREY, INK, ORANGE, PURPLE, RED, WIDTH
from polyrate.reports.page import number
from polyrate.schemas.study import Input, Sensor, Study
from polyrate.structures.sketch import DEPTH, RIGHT, UP, Point, Sketch
from polyrate.structures.structure import is_rotation

# By type: colour, matplotlib's marker, and the same shape as text, full and hollow.
STYLES = {
    "acceleration": (BLUE, "s", "■□"),
    "velocity": (PURPLE, "v", "▼▽"),
    "displacement": (ORANGE, "o", "●○"),
    "axial_strain": (GREEN, "D", "◆◇"),
    "bending_strain": (GREEN, "D", "◆◇"),
}
MOST_NAMES = 24  # beyond this, names would hide the structure
STEEL = "#9aa5b1"
SUPPORTS: dict[str, list[Point]] = {
    "footing": [(-1, 0), (1, 0), (1, -0.7), (-1, -0.7)],
    "fixed": [(-0.3, 1), (0.3, 1), (0.3, -1), (-0.3, -1)],
    "pinned": [(0, 0), (0.7, -1), (-0.7, -1)],
    "roller": [(0, 0), (0.7, -1), (-0.7, -1)],
}
_ARROWS = {RIGHT: "→", UP: "↑", DEPTH: "↗"}
_ON_TOP = {"ha": "center", "bbox": {"facecolor": "white", "edgecolor": "none", "pad": 0.8}}


def instruments(study: Study, sketch: Sketch) -> Figure:
    figure, axes = _canvas(sketch)
    axes.add_collection(LineCollection(list(sketch.members.values()), colors=STEEL, linewidths=2))
    places: dict[Point, dict[str, Sensor]] = defaultdict(dict)
    for name, sensor in study.sensors.items():
        places[sketch.place(sensor)][name] = sensor
    for point, sensors in places.items():
        if sketch.in_rows:
            _row(axes, point, sensors)
        else:
            _stack(axes, sketch, point, sensors, named=len(study.sensors) <= MOST_NAMES)
    if not sketch.in_rows and len(sketch.members) <= MOST_NAMES:
        for member in sketch.members:
            text = figures.shorten(member, 10)
            _label(axes, sketch.middle(member), (0, 10), text, GREY, style="italic", **_ON_TOP)
    for name, load in study.inputs.items():
        _load(axes, sketch, name, load)
    _legend(figure, study)
    return figure


def peak_strains(sketch: Sketch, peaks: dict[str, float]) -> Figure:
    """Each member coloured by its peak strain, which is given in µm/m."""
    figure, axes = _canvas(sketch)
    lines = LineCollection([sketch.members[m] for m in peaks], cmap="YlOrRd", linewidths=6)
    lines.set_array(np.array(list(peaks.values())))
    lines.set_clim(0, np.nanmax([*peaks.values(), 1e-12]))
    axes.add_collection(lines)
    if len(peaks) <= 2 * MOST_NAMES:
        for member, peak in peaks.items():
            _label(axes, sketch.middle(member), (0, 0), number(peak, 3), INK, **_ON_TOP)
    key = figures.panel(figure, WIDTH / 2 - 1.0, 0.25, 3.0, 0.08)
    figure.colorbar(lines, cax=key, orientation="horizontal").outline.set_visible(False)
    _label(key, (0, 0.5), (-8, 0), "Peak strain (µm/m)", GREY, ha="right", xycoords="axes fraction")
    return figure


def _canvas(sketch: Sketch) -> tuple[Figure, Axes]:
    """Axes that fill the figure, with the nodes and supports drawn."""
    points = np.array([*sketch.members.values()]).reshape(-1, 2)
    low, size = points.min(axis=0), np.ptp(points, axis=0)
    if sketch.in_rows:
        rows = len(sketch.nodes)
        low, size = np.zeros(2), np.array([1.0, rows])
        inches, above = np.array([1.5, np.clip(3.0 / rows, 0.17, 0.65)]), 0.3
    else:
        inches, above = np.full(2, 1 / max(size[0] / 7.6, size[1] / 5.0, 1e-12)), 0.75
    below = 0.75 if sketch.in_rows else 1.05
    height = size[1] * inches[1] + above + below
    figure = figures.blank(height)
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    left = (WIDTH - size[0] * inches[0]) / 2 - sketch.in_rows
    start = low - (left, below) / inches
    end = start + (WIDTH, height) / inches
    axes.set(xlim=(start[0], end[0]), ylim=(start[1], end[1]))
    _nodes(axes, sketch)
    return figure, axes


def _nodes(axes: Axes, sketch: Sketch) -> None:
    for point, kind in sketch.supports:
        shape = SUPPORTS[kind]
        face = "white" if kind == "roller" else GREY
        axes.plot(*point, marker=[*shape, shape[0]], ms=20, color=GREY, mfc=face, zorder=1)
    for name, point in sketch.nodes.items():
        text = figures.shorten(name, 18)
        if sketch.in_rows:
            _label(axes, point, (0, 0), text, GREY, **_ON_TOP)
        elif len(sketch.nodes) <= 2 * MOST_NAMES:
            axes.plot(*point, "o", ms=4, color=GREY, zorder=3)
            x, y = 11 * sketch.open_side(point)
            side = "right" if x < 0 else "left"
            _label(axes, point, (0.7 * x, y), text, INK, ha=side, weight="bold")


def _label(axes: Axes, at: Point, offset: Point, text: str, colour: str, **style: Any) -> None:
    look: dict[str, Any] = {"size": FONT, "color": colour, "va": "center", "zorder": 5} | style
    axes.annotate(text, at, offset, textcoords="offset points", annotation_clip=False, **look)


def _row(axes: Axes, point: Point, sensors: dict[str, Sensor]) -> None:
    """Side by side, to the right of their level."""
    offset, length = 8.0, 48 // len(sensors) - 2
    for name, sensor in sensors.items():
        colour, _, shapes = STYLES[sensor.type]
        text = f"{shapes[sensor.holdout]} {figures.shorten(name, length) if length > 5 else ''}"
        _label(axes, point, (offset, 0), text, colour)
        offset += 5.5 * len(text) + 8


def _stack(
    axes: Axes, sketch: Sketch, point: Point, sensors: dict[str, Sensor], named: bool
) -> None:
    """Nested markers on the spot, and the names one below the other."""
    for i, (name, sensor) in enumerate(sensors.items()):
        colour, marker, _ = STYLES[sensor.type]
        face, edge = ("white", colour) if sensor.holdout else (colour, "white")
        axes.plot(*point, marker, ms=8 + 4 * i, mfc=face, mec=edge, zorder=4 - i / len(sensors))
        if named:
            text, offset = figures.shorten(name, 16), (0, -14 - 11 * i)
            if not sensor.type.endswith("strain"):
                dof = str(sensor.at)
                way = "↺" if is_rotation(dof) else _ARROWS[sketch.dofs[dof][1]]
                text, offset = f"{text} {way}", (0, 22 + 11 * i)
            _label(axes, point, offset, text, colour, **_ON_TOP)


def _load(axes: Axes, sketch: Sketch, name: str, load: Input) -> None:
    """An arrow on each place where the load acts, and its name beside the last."""
    if shaking := load.type == "ground_acceleration":
        base = min((point for point, _ in sketch.supports), default=(0.0, 0.0))
        arrows = [(base, sketch.ground[load.direction or min(sketch.ground)])]
    else:
        dofs = load.at if isinstance(load.at, list) else [str(load.at)]
        arrows = [sketch.dofs[dof] for dof in dofs]
    style = {"arrowstyle": "<|-|>" if shaking else "-|>", "color": RED, "linewidth": 1.4}
    style |= {"linestyle": "-" if load.measured else ":", "shrinkB": 12 if shaking else 5}
    for (x, y), way in arrows:
        point = (0.0 if sketch.in_rows else x, y)
        tail = -(44 if shaking else 36) * np.array(way) / np.hypot(*way)
        axes.annotate("", point, tuple(tail), textcoords="offset points", arrowprops=style)
    text = figures.shorten(name, 16) + " ↺" * is_rotation(str(load.at))
    text += "" if load.measured else " (estimated)"
    if sketch.in_rows:
        _label(axes, point, (tail[0] - 4, 0), text, RED, ha="right")
    else:
        _label(axes, point, (tail[0], tail[1] - 8), text, RED, ha="center")


def _legend(figure: Figure, study: Study) -> None:
    marks = {}
    for sensor in study.sensors.values():
        colour, marker, _ = STYLES[sensor.type]
        words = sensor.type.replace("_", " ") + (", held out" if sensor.holdout else "")
        face = "white" if sensor.holdout else colour
        marks[words] = Line2D([], [], ls="", marker=marker, ms=6, color=colour, mfc=face)
    figures.legend(figure, marks)

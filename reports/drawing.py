"""The structure, with its sensors and loads or with the strain in its members."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from polyrate.reports import attachments, figures
from polyrate.reports.figures import BLUE, FONT, GREEN, GREY, INK, ORANGE, PURPLE, RED, WIDTH
from polyrate.reports.page import number
from polyrate.schemas.channels import Quantity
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
    "strain": (GREEN, "D", "◆◇"),
    "tilt": (PURPLE, "^", "▲△"),
    "other": (GREEN, "o", "●○"),
    "output": (INK, "*", "★☆"),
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


class Mark(NamedTuple):
    """A sensor or an output."""

    name: str
    style: str
    holdout: bool
    way: str  # an arrow, if it reads along or about one DOF


def _quantities(study: Study) -> list[tuple[str, Quantity]]:
    return [*study.sensors.items(), *study.outputs.items()]


def _mark(sketch: Sketch, name: str, quantity: Quantity) -> Mark:
    way = (
        "↺" if quantity.is_angle else _ARROWS[sketch.dofs[dof][1]] if (dof := quantity.dof) else ""
    )
    if isinstance(quantity, Sensor):
        return Mark(name, quantity.type, quantity.holdout, way)
    return Mark(name, "output", False, way)


def instruments(study: Study, sketch: Sketch) -> Figure:
    figure, axes = _canvas(sketch)
    axes.add_collection(LineCollection(list(sketch.members.values()), colors=STEEL, linewidths=2))
    attachments.draw(axes, study, sketch)
    marks = [(sketch.place(q), _mark(sketch, name, q)) for name, q in _quantities(study)]
    places: dict[Point, list[Mark]] = defaultdict(list)
    for point, mark in marks:
        places[point].append(mark)
    for point, own in places.items():
        if sketch.in_rows:
            _row(axes, point, own)
        else:
            _stack(axes, point, own, named=len(marks) <= MOST_NAMES)
    if not sketch.in_rows and len(sketch.members) <= MOST_NAMES:
        for member in sketch.members:
            text = figures.shorten(member, 10)
            _label(axes, sketch.middle(member), (0, 10), text, GREY, style="italic", **_ON_TOP)
    # In rows, all of the ground's directions are one arrow.
    grounds = [
        n for n, x in study.inputs.items() if x.type == "ground_acceleration" and sketch.in_rows
    ]
    for name, load in study.inputs.items():
        if name not in grounds[1:]:
            _load(axes, sketch, grounds if name in grounds else [name], load)
    _legend(figure, [mark for _, mark in marks])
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


def _row(axes: Axes, point: Point, marks: list[Mark]) -> None:
    """Side by side, to the right of their level."""
    offset, length = 8.0, 48 // len(marks) - 2
    for mark in marks:
        colour, _, shapes = STYLES[mark.style]
        text = f"{shapes[mark.holdout]} {figures.shorten(mark.name, length) if length > 5 else ''}"
        _label(axes, point, (offset, 0), text, colour)
        offset += 5.5 * len(text) + 8


def _stack(axes: Axes, point: Point, marks: list[Mark], named: bool) -> None:
    """Nested markers on the spot, and the names one below the other."""
    for i, mark in enumerate(marks):
        colour, marker, _ = STYLES[mark.style]
        face, edge = ("white", colour) if mark.holdout else (colour, "white")
        size = 8 + 4 * i + 5 * (marker == "*")
        axes.plot(*point, marker, ms=size, mfc=face, mec=edge, zorder=4 - i / len(marks))
        if named:
            text = f"{figures.shorten(mark.name, 16)} {mark.way}".strip()
            offset = (0, 22 + 11 * i) if mark.way else (0, -14 - 11 * i)
            _label(axes, point, offset, text, colour, **_ON_TOP)


def _load(axes: Axes, sketch: Sketch, names: list[str], load: Input) -> None:
    """An arrow on each place where the load acts, and its name beside the last."""
    if shaking := load.type == "ground_acceleration":
        base = min((point for point, _ in sketch.supports), default=(0.0, 0.0))
        arrows = [(base, sketch.ground[load.direction or min(sketch.ground)])]
    elif load.type == "traffic":
        nodes = [sketch.nodes[node] for node in load.path or sketch.nodes]
        x, y = np.transpose(nodes)
        axes.plot(x, y, color=RED, linewidth=7, alpha=0.15, zorder=0, solid_capstyle="butt")
        share = [0.04, 0.07, 0.12] * np.array(len(x) - 1)
        axles = zip(*(np.interp(share, range(len(x)), part) for part in (x, y)), strict=True)
        arrows = [(point, (0.0, -1.0)) for point in axles]
    else:
        dofs = load.at if isinstance(load.at, list) else [str(load.at)]
        arrows = [sketch.dofs[dof] for dof in dofs]
    style = {"arrowstyle": "<|-|>" if shaking else "-|>", "color": RED, "linewidth": 1.4}
    style |= {"linestyle": "-" if load.measured else ":", "shrinkB": 12 if shaking else 5}
    for (x, y), way in arrows:
        point = (0.0 if sketch.in_rows else x, y)
        tail = -(44 if shaking else 36) * np.array(way) / np.hypot(*way)
        axes.annotate("", point, tuple(tail), textcoords="offset points", arrowprops=style)
    text = ", ".join(figures.shorten(name, 16) for name in names) + " ↺" * is_rotation(str(load.at))
    text += "" if load.measured else " (estimated)"
    if sketch.in_rows:
        _label(axes, point, (tail[0] - 4, 0), text, RED, ha="right")
    else:
        _label(
            axes,
            point,
            (tail[0], tail[1] + (8 if tail[1] > 0 else -8)),
            text,
            RED,
            ha="right" if tail[0] < -30 else "center",
        )


def _legend(figure: Figure, marks: list[Mark]) -> None:
    keys = {}
    for mark in marks:
        colour, marker, _ = STYLES[mark.style]
        words = mark.style.replace("_", " ") + (", held out" if mark.holdout else "")
        face = "white" if mark.holdout else colour
        keys[words] = Line2D([], [], ls="", marker=marker, ms=6, color=colour, mfc=face)
    figures.legend(figure, keys)

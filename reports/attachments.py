"""Springs, added masses and hinges, on the drawing of a structure."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Affine2D

from polyrate.reports import figures
from polyrate.reports.figures import FONT, GREY
from polyrate.schemas.structure import Spring
from polyrate.schemas.study import Study
from polyrate.structures.sketch import Sketch
from polyrate.structures.structure import is_rotation

# From 0 to 1 along the spring, and across it.
ZIGZAG = np.array([[0, *np.linspace(0.25, 0.75, 8), 1], [0, 0, 1, -1, 1, -1, 1, -1, 0, 0]]).T
LOOK: dict = {"color": GREY, "linewidth": 1.1, "zorder": 2}


def draw(axes: Axes, study: Study, sketch: Sketch) -> None:
    for name, spring in study.built_in.springs.items():
        _spring(axes, sketch, name, spring)
    for place, mass in getattr(study.structure, "added_mass", {}).items():
        if mass and place in sketch.nodes:
            axes.plot(*sketch.nodes[place], "o", ms=13, color=GREY, alpha=0.35, mew=0, zorder=2)
    for point in sketch.hinges:
        axes.plot(*point, "o", ms=5, mfc="white", mec=GREY, zorder=3)


def _spring(axes: Axes, sketch: Sketch, name: str, spring: Spring) -> None:
    """A zigzag between two places, or else a spiral or a zigzag of fixed size at one."""
    (start, way), (end, _) = sketch.dofs[spring.at[0]], sketch.dofs[spring.at[-1]]
    if sketch.in_rows:  # clear of the sensors' names
        start, end = (0.0, start[1]), (0.0, end[1])
    anchor = Affine2D().translate(*axes.transData.transform(start))
    in_points = Affine2D().scale(axes.figure.dpi / 72) + anchor
    if start != end:
        along = np.subtract(*axes.transData.transform([end, start])) * 72 / axes.figure.dpi
    else:
        along = -30 * np.array(way) / np.hypot(*way)
    across = np.array([-along[1], along[0]]) / np.hypot(*along)
    if is_rotation(spring.at[0]) and start == end:
        turns = np.linspace(0, 4.6 * np.pi, 80)
        points, label = (
            1.1 * turns[:, None] * np.c_[np.sin(turns), np.cos(turns)],
            np.array([20, 2]),
        )
    else:
        points, label = ZIGZAG @ [along, 4 * across], along / 2 + 8 * across
        if len(spring.at) == 1:
            points = np.vstack([points, along + 7 * across, along - 7 * across])
    axes.plot(*points.T, transform=in_points, scalex=False, scaley=False, **LOOK)
    side = "left" if label[0] > 0 else "right"
    text = figures.shorten(name, 14)
    axes.text(
        label[0], label[1], text, transform=in_points, size=FONT, color=GREY, ha=side, va="center"
    )

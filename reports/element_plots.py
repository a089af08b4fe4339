"""The loops of the elements that may yield."""

import numpy as np
from matplotlib.figure import Figure

from polyrate.reports import figures
from polyrate.reports.figures import BLUE, GREY, ORANGE
from polyrate.reports.units import prefixed
from polyrate.schemas.summary import ElementResult

STATES = {True: "yielded", False: "did not yield", None: "may have yielded"}


def force_unit(deformation_unit: str) -> str:
    return "N m" if deformation_unit == "rad" else "N"


def loops(
    paths: dict[str, np.ndarray], elements: dict[str, ElementResult], units: dict[str, str]
) -> Figure:
    """Force against deformation. Elements of one unit share their scale of deformation."""
    columns = {1: 2, 2: 2, 4: 4}.get(len(paths), 3 if len(paths) < 10 else 4)
    figure, panels = figures.panels(len(paths), columns, height=2.7, left=0.65, below=0.5)
    for (name, (deformation, force)), axes in zip(paths.items(), panels, strict=True):
        element, unit = elements[name], units[name]
        reach = max(elements[n].peak_deformation.value for n in paths if units[n] == unit)
        across, x_unit = prefixed(reach, unit)
        up, y_unit = prefixed(element.peak_force.value, force_unit(unit))
        colour = BLUE if element.yielded is False else ORANGE
        axes.axvline(0, color=GREY, linewidth=0.5)
        axes.plot(across * deformation, up * force, color=colour, linewidth=0.7)
        axes.set_xlim(np.array([-1.08, 1.08]) * (across * reach or 1))
        axes.set(xlabel=f"Deformation ({x_unit})", ylabel=f"Force ({y_unit})")
        figures.title(axes, f"{figures.shorten(name, 14)} {STATES[element.yielded]}")
    return figure

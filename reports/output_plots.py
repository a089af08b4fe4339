"""The outputs within their bands, and the rainflow counts of those that are strains."""

from matplotlib.figure import Figure

from polyrate.reports import figures
from polyrate.reports.figures import BLUE, FONT, ORANGE
from polyrate.reports.results import Z95, Results
from polyrate.reports.units import measures, prefixed, quantity_unit
from polyrate.schemas.study import Study
from polyrate.schemas.summary import Rainflow

MOST = 8


def histories(study: Study, results: Results, names: list[str]) -> Figure:
    rows = []
    for name in names:
        words = f"{figures.shorten(name)}: {figures.shorten(measures(study.outputs[name]), 44)}"
        rows.append((f"out_{name}", words, quantity_unit(study.outputs[name])))
    return banded(results, rows)


def banded(results: Results, rows: list[tuple[str, str, str]]) -> Figure:
    """For each column with its title and unit: the whole record, and the close-up with its band."""
    height, near = 1.55, results.close_states
    figure = figures.blank(len(rows) * height + 0.25)
    for row, (column, words, si) in enumerate(rows):
        y = (len(rows) - 1 - row) * height + 0.5
        whole, close = figures.pair(figure, y, height - 0.55, results.span, results.close)
        factor, unit = prefixed(results.states.peak(column), si)
        time, values = results.states.line(column)
        whole.plot(time, factor * values, color=BLUE, linewidth=0.6)
        values, half = factor * near[column], factor * Z95 * near[f"{column}_sd"]
        close.fill_between(near["time"], values - half, values + half, color=BLUE, alpha=0.2, lw=0)
        close.plot(near["time"], values, color=BLUE, linewidth=0.9)
        whole.set_ylabel(unit)
        figures.title(whole, words)
    whole.set_xlabel("Time (s)")
    close.set_xlabel("Close-up (s)")
    return figure


def histograms(counts: dict[str, Rainflow]) -> Figure:
    figure, panels = figures.panels(len(counts), min(len(counts), 2), height=2.1, below=0.5)
    for (name, rainflow), axes in zip(counts.items(), panels, strict=True):
        edges = [1e6 * edge for edge in rainflow.edges]
        axes.bar(edges[:-1], rainflow.counts, 0.9 * edges[1], align="edge", color=BLUE)
        axes.set(yscale="log", ylim=(0.3, 3 * max(*rainflow.counts, 1)), xlim=(0, edges[-1]))
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
        axes.tick_params(axis="y", which="minor", left=False, labelleft=False)
        axes.set(xlabel="Range (µm/m)", ylabel="Cycles")
        at = 1e6 * rainflow.equivalent_range
        axes.axvline(at, color=ORANGE, linewidth=1, dashes=(3, 3))
        look: dict = {"size": FONT, "color": ORANGE, "va": "top"}
        axes.text(at, 1, " equivalent range", transform=axes.get_xaxis_transform(), **look)
        figures.title(axes, figures.shorten(name))
    return figure

"""The page that sets the paper's figures beside ours."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from polyrate.reports import figures, paper
from polyrate.reports.figures import BLUE, GREY, ORANGE
from polyrate.reports.page import render
from polyrate.reports.series import Span

TRUSS = {"fused data": "truss-fused", "accelerations alone": "truss-acceleration"}
BEAM = {"strain at 200 Hz": "beam-200hz", "strain at 2000 Hz": "beam-2000hz"}
LINES: list[dict[str, Any]] = [
    {"color": "#c3cad1", "linewidth": 3.5},
    {"color": BLUE, "linewidth": 1.1},
    {"color": ORANGE, "linewidth": 1.1, "dashes": (3, 2)},
]


def reproduction_page(
    runs: paper.Runs, folder: Path, truths: dict[str, Path], notes: dict[str, str]
) -> str:
    """`folder` has each run's results. `truths` (the true states) and `notes` are by example."""

    def histories(example: str, labels: dict[str, str]) -> dict[str, pd.DataFrame]:
        done = {label: name for label, name in labels.items() if runs[name].steps}
        files = {label: folder / name / "states.parquet" for label, name in done.items()}
        return {k: pd.read_parquet(f) for k, f in ({"truth": truths[example]} | files).items()}

    strains = [(f"strain_{m}", f"Strain in member {m} (µm/m)", 1e6, (5.0, 5.12)) for m in (2, 5, 9)]
    impact = [("f_hammer", "Hammer force (N)", 1.0, (0.195, 0.215))]
    impact += [("u_6_y", "Tip deflection (mm)", 1e3, (0.15, 0.8))]
    impact += [("v_6_y", "Tip velocity (m/s)", 1.0, (0.19, 0.3))]
    plots = {
        "rigidities": figures.png(_rigidities(runs)),
        "strains": figures.png(_overlay(histories("truss", TRUSS), strains)),
        "beam": figures.png(_overlay(histories("beam", BEAM), impact)),
    }
    if (settling := folder / "two-storey-50hz/plots/parameters.png").is_file():
        plots["settling"] = settling.read_bytes()
    found = paper.findings(runs)
    return render(
        "reproduction.html", runs=runs, paper=paper, findings=found, plots=plots, notes=notes
    )


def _rigidities(runs: paper.Runs) -> Figure:
    figure, panels = figures.panels(2, columns=2, height=2.6, below=0.7)
    members = np.arange(1, 14)
    for (label, name), axes in zip(TRUSS.items(), panels, strict=True):
        ours = [paper.ratios(runs[name]).get(f"EA_{member}", np.nan) for member in members]
        axes.axhline(1, color=GREY, linewidth=0.8)
        (theirs,) = axes.plot(members, paper.RIGIDITIES[name], "o", color=GREY, mfc="white")
        (here,) = axes.plot(members, ours, "o", color=BLUE, ms=4)
        axes.set(xticks=members, xlabel="Member")
        figures.title(axes, f"Estimated over true EA, from {label}")
    panels[0].sharey(panels[1])
    panels[0].autoscale(axis="y")
    figures.legend(figure, {"the paper": theirs, "here": here})
    return figure


def _overlay(tables: dict[str, pd.DataFrame], views: list[tuple[str, str, float, Span]]) -> Figure:
    """A panel for each view: a column, its title, its factor and a stretch of time."""
    figure, panels = figures.panels(len(views), len(views), height=2.5, left=0.5, below=0.7)
    marks: dict[str, Line2D] = {}
    for (column, words, factor, span), axes in zip(views, panels, strict=True):
        for (label, table), look in zip(tables.items(), LINES, strict=False):
            rows = table[table["time"].between(*span)]
            (marks[label],) = axes.plot(rows["time"], factor * rows[column], **look)
        axes.set(xlim=span, xlabel="Time (s)")
        figures.title(axes, words)
    figures.legend(figure, marks)
    return figure

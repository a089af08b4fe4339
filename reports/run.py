"""The page of one run: which figures and tables it has, and what goes into them."""

import re
from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

from matplotlib.figure import Figure

from polyrate.reports import (
    drawing,
    figures,
    modal_plots,
    output_plots,
    parameter_plots,
    sensor_plots,
    state_plots,
    units,
)
from polyrate.reports.page import render
from polyrate.reports.results import Z95, Results
from polyrate.schemas.study import Study
from polyrate.schemas.summary import Summary
from polyrate.structures.sketch import Sketch, ladder
from polyrate.structures.structure import Structure, is_rotation

MOST_FITS, MOST_MODES = 8, 8


def run_page(
    study: Study, structure: Structure, summary: Summary, results: Results | None
) -> tuple[str, dict[str, bytes]]:
    """The page, and its figures as PNG by name."""
    sketch = structure.sketch or ladder(study, structure.dofs)
    drawn = _figures(study, structure, sketch, summary, results)
    plots = {name: figures.png(figure) for name, figure in drawn}
    page = render(
        "run.html",
        study=study,
        structure=structure,
        sketch=sketch,
        summary=summary,
        results=results,
        plots=plots,
        units=units,
        z95=Z95,
        peaks=_peaks(results) if results else [],
        compared=list(dict.fromkeys(s for errors in summary.baselines.values() for s in errors)),
        displacement_errors=[e for state, e in summary.errors.items() if state.startswith("u_")],
        most={
            "modes": MOST_MODES,
            "outputs": output_plots.MOST,
            "fits": MOST_FITS,
            "panels": parameter_plots.MOST_PANELS,
            "traces": state_plots.MOST_TRACES,
        },
    )
    return page, plots


def _figures(
    study: Study, structure: Structure, sketch: Sketch, summary: Summary, results: Results | None
) -> Iterator[tuple[str, Figure]]:
    """One at a time, so that only one is held in memory."""
    yield "structure", drawing.instruments(study, sketch)
    if results is None:
        return
    found = {n: p for n, p in summary.parameters.items() if n in results.parameters.columns}
    if found:
        yield "parameters", parameter_plots.convergence(structure.units, found, results.parameters)
    if len(found) > parameter_plots.MOST_PANELS:
        yield "parameters_overview", parameter_plots.overview(found)
    telling, modes = _telling(study, summary, results), summary.frequencies_hz
    if results.spectra is not None:
        yield "spectra", modal_plots.spectra(study, results.spectra, telling, modes)
    if results.modes is not None:
        yield "mode_shapes", modal_plots.shapes(structure.sketch, results.modes, modes)
    if summary.outputs:
        yield (
            "outputs",
            output_plots.histories(study, results, [*summary.outputs][: output_plots.MOST]),
        )
    if strains := [(name, o.rainflow) for name, o in summary.outputs.items() if o.rainflow]:
        yield "rainflow", output_plots.histograms(dict(strains[: output_plots.MOST]))
    yield "sensors", sensor_plots.fits(study, results, telling)
    yield "timeline", sensor_plots.timeline(study, results)
    yield from _fields(study, sketch, results)


def _fields(study: Study, sketch: Sketch, results: Results) -> Iterator[tuple[str, Figure]]:
    used = [sensor for sensor in study.sensors.values() if not sensor.holdout]
    dofs = _dofs(results)
    dofs = [dof for dof in dofs if not is_rotation(dof)] or dofs
    if sketch.curves or sketch.note:
        # Of a frame or an export, most DOFs hardly move, and those that do say more.
        peak = {dof: results.states.peak(f"u_{dof}") for dof in dofs}
        dofs = [dof for dof in dofs if not peak[dof] < max(peak.values()) / 10]
        nodal = [dof for dof in dofs if dof.rpartition("_")[0] in sketch.nodes]
        dofs = nodal if len(nodal) > 2 else dofs
    motion = {f"u_{dof}": units.motion_unit("displacement", dof) for dof in dofs}
    sensed = {f"u_{sensor.dof}" for sensor in used if sensor.dof}
    yield "motion", state_plots.traces(results, motion, sensed)

    if members := _named(results, "strain_"):
        peaks = {member: 1e6 * results.states.peak(f"strain_{member}") for member in members}
        yield "peak_strain", drawing.peak_strains(sketch, peaks)
        gauged = {f"strain_{sketch.member(s)}" for s in used if s.type.endswith("strain")}
        strains = {f"strain_{member}": units.STRAIN for member in members}
        yield "strain", state_plots.traces(results, strains, gauged)
    elif elements := _named(results, "curvature_"):
        yield "curvature", state_plots.traces(results, {f"curvature_{e}": "1/m" for e in elements})

    for plot, prefix in (("loads", "f_"), ("bias", "bias_")):
        if columns := {prefix + n: units.channel_unit(study, n) for n in _named(results, prefix)}:
            yield plot, state_plots.traces(results, columns)


def _named(results: Results, prefix: str) -> list[str]:
    return [name.removeprefix(prefix) for name in results.states.columns if name.startswith(prefix)]


def _dofs(results: Results) -> list[str]:
    return _named(results, "a_")


def _telling(study: Study, summary: Summary, results: Results) -> list[str]:
    """The sensors to plot: those that a warning names, then the worst fits of each kind."""
    names = [name for name in study.sensors if name in results.sensors]
    warnings = " ".join(summary.warnings)
    warned = [name for name in names if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", warnings)]
    residual = {name: result.rms_percent or 0.0 for name, result in summary.sensors.items()}
    by_type: dict[tuple[str, bool], list[str]] = {}
    for name in sorted(names, key=lambda name: -residual.get(name, 0.0)):
        sensor = study.sensors[name]
        by_type.setdefault((sensor.type, sensor.holdout), []).append(name)
    in_turn = [name for rank in zip_longest(*by_type.values()) for name in rank if name]
    chosen = list(dict.fromkeys(warned + in_turn))[:MOST_FITS]
    return [name for name in names if name in chosen]


def _peaks(results: Results) -> list[dict[str, Any]]:
    """A row per DOF. Displacements are in thousandths of the SI unit."""
    rows = []
    for dof in _dofs(results):
        row: dict[str, Any] = {"dof": dof}
        for key, factor in (("u", 1e3), ("drift", 1e3), ("v", 1e3), ("a", 1.0)):
            if f"{key}_{dof}" in results.states.columns:
                row[key] = factor * results.states.peak(f"{key}_{dof}")
        row["band"] = 1e3 * Z95 * results.states.median(f"u_{dof}_sd")
        rows.append(row)
    return rows

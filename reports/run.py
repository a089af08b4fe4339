"""The page of one run: which figures and tables it has, and what goes into them."""

import re
from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

from matplotlib.figure import Figure

from polyrate.reports import (
    drawing,
    element_plots,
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
from polyrate.structures.definition import Definition
from polyrate.structures.sketch import Sketch, ladder
from polyrate.structures.structure import Structure, is_rotation

MOST_FITS, MOST_MODES = 8, 8
Drawn = Iterator[tuple[str, Figure]]  # one at a time, so that only one is held in memory


def run_page(
    study: Study, model: Structure | Definition, summary: Summary, results: Results | None
) -> tuple[str, dict[str, bytes]]:
    """The page, and its figures as PNG by name."""
    if isinstance(model, Structure):
        law = model.hysteresis
        context: dict[str, Any] = {
            "structure": model,
            "sketch": _sketch(study, model),
            "peaks": _peaks(results) if results else [],
            "element_units": dict(zip(law.names, law.units, strict=True)) if law else {},
        }
    else:
        context = {"definition": model}
    plots = {
        name: figures.png(image) for name, image in run_figures(study, model, summary, results)
    }
    page = render(
        "run.html",
        **{"structure": None, "definition": None} | context,
        study=study,
        summary=summary,
        results=results,
        plots=plots,
        units=units,
        parameter_units=units.of_parameters(model),
        element_plots=element_plots,
        z95=Z95,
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


def run_figures(
    study: Study, model: Structure | Definition, summary: Summary, results: Results | None
) -> Drawn:
    known = units.of_parameters(model)
    if isinstance(model, Structure):
        yield from _of_a_structure(study, model, _sketch(study, model), summary, results)
    else:
        yield from _of_a_users_model(model, known, results)
    if results:
        yield from _of_any_model(study, known, summary, results)


def _sketch(study: Study, structure: Structure) -> Sketch:
    return structure.sketch or ladder(study, structure.dofs)


def _of_any_model(study: Study, known: dict[str, str], summary: Summary, results: Results) -> Drawn:
    found = {n: p for n, p in summary.parameters.items() if n in results.parameters.columns}
    if found:
        yield "parameters", parameter_plots.convergence(known, found, results.parameters)
    if len(found) > parameter_plots.MOST_PANELS:
        yield "parameters_overview", parameter_plots.overview(found)
    telling = _telling(study, summary, results)
    if results.spectra is not None:
        yield (
            "spectra",
            modal_plots.spectra(study, results.spectra, telling, summary.frequencies_hz),
        )
    if names := [*summary.outputs][: output_plots.MOST]:
        yield "outputs", output_plots.histories(study, results, names)
    if strains := [(name, o.rainflow) for name, o in summary.outputs.items() if o.rainflow]:
        yield "rainflow", output_plots.histograms(dict(strains[: output_plots.MOST]))
    yield "sensors", sensor_plots.fits(study, results, telling)
    yield "timeline", sensor_plots.timeline(study, results)
    for plot, prefix in (("loads", "f_"), ("bias", "bias_")):
        if columns := {prefix + n: units.channel_unit(study, n) for n in _named(results, prefix)}:
            yield plot, state_plots.traces(results, columns)


def _of_a_users_model(model: Definition, known: dict[str, str], results: Results | None) -> Drawn:
    if results:
        rows = [(name, name, known.get(name, "")) for name in model.states]
        yield "motion", output_plots.banded(results, rows[: state_plots.MOST_TRACES])


def _of_a_structure(
    study: Study, structure: Structure, sketch: Sketch, summary: Summary, results: Results | None
) -> Drawn:
    yield "structure", drawing.instruments(study, sketch)
    if results is None:
        return
    if results.modes is not None:
        yield (
            "mode_shapes",
            modal_plots.shapes(structure.sketch, results.modes, summary.frequencies_hz),
        )
    if results.loops and (law := structure.hysteresis):
        kinds = dict(zip(law.names, law.units, strict=True))
        yield "loops", element_plots.loops(results.loops, summary.elements, kinds)
    yield from _fields(study, sketch, results)


def _fields(study: Study, sketch: Sketch, results: Results) -> Drawn:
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
        row["band"] = 1e3 * Z95 * results.states.at_peak(f"u_{dof}_sd", of=f"u_{dof}")
        rows.append(row)
    return rows

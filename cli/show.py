"""Results as short tables, the verdict first."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from polyrate.cli.terminal import say, table
from polyrate.flows.servers.connect import ui_addresses
from polyrate.tracking.links import run_page
from polyrate.tracking.outbox import tracking_uri

if TYPE_CHECKING:
    from polyrate.estimators.channels.timeline import Timeline
    from polyrate.schemas.archive import ArchiveSummary
    from polyrate.schemas.comparison import Comparison
    from polyrate.schemas.record import Record
    from polyrate.schemas.study import Study
    from polyrate.schemas.summary import Summary
    from polyrate.tasks.draft.study import Draft
    from polyrate.tasks.job import Job

COLOURS = {"good": "green", "doubtful": "yellow", "failed": "red"}
STATES = {True: "yielded", False: "elastic", None: "unsure"}


def _number(value: float | None, form: str = ".3g", unit: str = "") -> str:
    return "" if value is None else f"{value:{form}}{unit}"


def _hertz(frequencies: Iterable[float], digits: int = 4) -> str:
    shown = [f"{float(f'{f:.{digits}g}'):g}" for f in frequencies]
    return f"{', '.join(shown[:6])}{', ...' if shown[6:] else ''} Hz"


def summary(result: Summary) -> None:
    say(f"Verdict: {result.verdict}", f"bold {COLOURS[result.verdict]}")
    for warning in result.warnings:
        say(f"- {warning}")
    parameters = [
        [name, f"{p.value:.6g}", f"{p.sd:.2g}", _number(p.scatter, ".2g"),
         _number(p.error_percent, "+.2f", "%"), "" if p.identified else "not identified"]
        for name, p in result.parameters.items()
    ]  # fmt: skip
    table(["parameter", "value", "sd", "scatter", "error", ""], parameters, text=(0, 5))
    if result.motion_of:
        pooled = sum(record.verdict != "failed" for record in result.records.values())
        say(f"\nThese are pooled from {pooled} records. The sensors are of {result.motion_of}.")
    sensors = [
        [name, f"{s.samples:,}", _number(s.noise), _number(s.rms_percent, ".1f", "%"),
         _number(s.nis, ".2f"), "held out" if s.holdout else ""]
        for name, s in result.sensors.items()
    ]  # fmt: skip
    table(["sensor", "samples", "noise", "residual", "NIS", ""], sensors, text=(0, 5))
    elements = [
        [name, *(_number(x.value if x else None) for x in (e.peak_force, e.peak_deformation,
         e.residual_deformation, e.ductility, e.dissipated_energy)), STATES[e.yielded]]
        for name, e in result.elements.items()
    ]  # fmt: skip
    headers = ["element", "peak force", "deformation", "residual", "ductility", "energy", ""]
    table(headers, elements, text=(0, 6))
    if result.frequencies_hz:
        say(f"\nNatural frequencies: {_hertz(result.frequencies_hz)}")
    for method, errors in {"the reference": result.errors, **result.baselines}.items():
        if errors:
            worst = max(errors, key=errors.__getitem__)
            of = f"against {method}" if errors is result.errors else f"of {method.upper()}"
            say(f"Largest RMS error {of}: {errors[worst]:.2f}% ({worst})")


def whereabouts(out: Path, run_id: str | None) -> None:
    page = out / "report.html"
    say(f"\nReport: {page.relative_to(Path.cwd()) if page.is_relative_to(Path.cwd()) else page}")
    mlflow_run(run_id)


def mlflow_run(run_id: str | None) -> None:
    if run_id and tracking_uri():
        say(f"MLflow run: {run_id}")
    elif run_id and (server := ui_addresses().get("mlflow")):
        say(f"MLflow run: {run_page(server, run_id)}")
    elif run_id:
        say(f"MLflow run: {run_id} (`polyrate ui` shows it)")


def drafted(draft: Draft, then: str) -> None:
    from polyrate.readers.study_marks import MARK

    left = sum(bool(entry.left_out) for entry in draft.entries)
    count = len(draft.entries) - left
    parts = [f"{count:,} channel{'s' * (count != 1)}"]
    if left:
        parts.append(f"{left:,} more as comments")
    if draft.quiet.span and draft.quiet.safe:
        parts.append("a quiet stretch from {:g} to {:g} s".format(*draft.quiet.span))
    say(f"Wrote {draft.study}: {', '.join(parts)}.", "bold green")
    for note in draft.notes:
        say(f"- {note}", "yellow")
    say(f'Open it, replace each "{MARK}", and delete the channels that you do not need.')
    say(f"Then: {then}")


def checked(job: Job) -> None:
    from polyrate.analysis.estimation.memory import check_memory
    from polyrate.analysis.estimation.setups import linear_setup
    from polyrate.analysis.evaluation.record_checks import of_samples
    from polyrate.tasks.archive.circumstances import checked_conditions

    timeline, study = job.aligned.timeline, job.study
    conditions = checked_conditions(study, job.record_path, job.record)
    if study.structure.type != "python":
        check_memory(study, linear_setup(study, timeline, []))
    say(f"{study.name}: the study and its data are valid.", "bold green")
    for warning in dict.fromkeys(
        [*job.record.warnings, *(f.text for f in of_samples(job.aligned))]
    ):
        say(f"- {warning}")
    types = {key.partition(".")[2]: spec.type for key, spec in study.channels.items()}
    rows = [
        [name, types[name], f"{len(c.time):,}", _number(timeline.rates.get(name), ".6g"),
         f"{c.time[0]:.6g}", f"{c.time[-1]:.6g}", c.source.replace(", column", ":")]
        for name, c in job.record.channels.items() if name in types
    ]  # fmt: skip
    table(["channel", "type", "samples", "Hz", "from s", "to s", "source"], rows, text=(0, 1, 6))
    _sizes(job.record, [name for name in job.record.channels if name in types])
    rows = [
        [name, f"{mean:.4g}", "degC" if study.conditions[name].type == "temperature" else ""]
        for name, mean in conditions.items()
    ]
    table(["condition", "mean", ""], rows, text=(0, 2))
    _model(study, len(timeline.time))
    _spectral_peaks(study, timeline)


def _sizes(record: Record, names: list[str]) -> None:
    from polyrate.analysis.evaluation.channels import peak

    rows = [
        [name, f"{peak(c):.3g}", c.unit, "SI assumed: if it is not, set `unit`" * c.unit_assumed]
        for name, c in record.channels.items() if name in names
    ]  # fmt: skip
    table(["channel", "peak", "", ""], rows, text=(0, 2, 3))


def _spectral_peaks(study: Study, timeline: Timeline) -> None:
    from polyrate.analysis.evaluation.start_check import far_start, measured_inputs, spectral_peaks

    peaks, inputs = spectral_peaks(study, timeline), measured_inputs(study, timeline)
    source = f"in the response over {', '.join(inputs)}" if inputs else "in the response"
    unchecked = ", so the start cannot be checked. Heavy damping can hide them" * (not peaks)
    shown = _hertz(peaks, 3) if peaks else "none stands out"
    say(f"Spectral peaks:       {shown}, {source}{unchecked}")
    if study.structure.type != "python" and (warning := far_start(study, timeline, peaks)):
        say(warning, "yellow")


def _model(study: Study, steps: int) -> None:
    from polyrate.analysis.model.build import study_structure
    from polyrate.analysis.model.user_model import how_it_runs, user_model

    if study.structure.type == "python":
        model = user_model(study, 1.0)
        say(f"\nStates: {', '.join(model.states)}. {steps:,} steps")
        say(how_it_runs(model) or "numba compiles the model.")
        return
    structure = study_structure(study)
    count = len(structure.dofs)
    say(f"\n{count} degree{'s' * (count != 1)} of freedom, {steps:,} steps")
    say(f"Starting frequencies: {_hertz(structure.frequencies(structure.start))}")
    if structure.hysteresis:
        say(f"May yield: {', '.join(structure.hysteresis.names)}")


def runs_code(study: Study) -> None:
    if study.structure.type == "python":
        say(
            f"This study runs the Python code in {study.path.parent / study.structure.file}, with "
            "your rights, and so does this check. Use it only if you trust that file.",
            "yellow",
        )


def comparison(result: Comparison) -> None:
    say(f"Best: {result.ranking[0].configuration}, by {result.ranked_by}", "bold")
    rows = [
        [str(r.rank), r.configuration, r.verdict, _number(r.error_percent, unit="%"),
         _number(r.spread_percent, unit="%"), _number(r.held_out_percent, unit="%"),
         _number(r.worth, ".2f"), ", ".join(r.unidentified)]
        for r in result.ranking
    ]  # fmt: skip
    headers = ["", "configuration", "verdict", "error", "sd", "held out", "worth"]
    table([*headers, "not identified"], rows, text=(1, 2, 7))
    for row in result.ranking:
        if row.verdict == "failed":
            say(f"{row.configuration}: {' '.join(result.summaries[row.configuration].warnings)}")


def archive(result: ArchiveSummary) -> None:
    for change in result.changes:
        say(f"Lasting change: {change}", "bold red")
    if not (result.changes or result.unconfirmed):
        say(
            "Too few good records to tell a change." if result.too_few else "No lasting change.",
            "bold",
        )
    for warning in filter(None, [*result.warnings, result.caveat]):
        say(warning, "yellow")
    say(result.counts)
    for name, reason in result.reasons.items():
        say(f"- {name} failed: {reason}", "red")
    for name in result.waiting:
        say(f"- {name} is still being written, and waits for the next time.")
    reasons = {"for a poor verdict": [*result.poor], "for want of conditions": [*result.unknown]}
    for reason, names in reasons.items():
        if names:
            shown = ", ".join(names[-8:]) + (f" and {len(names) - 8} earlier" if names[8:] else "")
            say(f"- Shown but raising no alarm, {reason}: {shown}", "yellow")

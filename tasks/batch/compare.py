"""Sensor configurations: which to run, and how they rank."""

import csv
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from statistics import fmean

from polyrate.analysis.alignment import align
from polyrate.schemas.comparison import Basis, Comparison, Ranked
from polyrate.schemas.errors import InputError
from polyrate.schemas.findings import WORST_FIRST
from polyrate.schemas.summary import Summary
from polyrate.tasks.job import Job

TABLE = "comparison.csv"


def variants(whole: Job, drop_each: bool) -> dict[str, Job]:
    """The jobs to compare. Raises InputError for a configuration that could not run."""
    study = whole.study
    jobs = {name: replace(whole, configuration=name) for name in study.configurations}
    if not jobs and not drop_each:
        raise InputError(
            f"{study.path}: there are no [configurations] to compare. Add some, such as "
            'accelerometers = { sensors = ["acc_*"] }, or use --drop-each.'
        )
    for job in jobs.values():
        align(job.study, whole.record)
    if drop_each:
        if not any(job.study.sensors == study.sensors for job in jobs.values()):
            align(study, whole.record)
            jobs[_unused("all", jobs)] = replace(whole)
        if len(used := _used(whole)) < 2:
            raise InputError(f"{study.path}: --drop-each needs two sensors that are not held out.")
        for sensor in used:
            jobs[_unused(f"without_{sensor}", jobs)] = replace(whole, without=sensor)
    return jobs


def _unused(name: str, taken: Mapping[str, Job]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


def _used(job: Job) -> list[str]:
    return [name for name, sensor in job.study.sensors.items() if not sensor.holdout]


def rank(whole: Job, jobs: Mapping[str, Job], summaries: dict[str, Summary]) -> Comparison:
    """By error where there is a reference. Otherwise a confident wrong answer could win on its
    intervals, so the verdict on those comes first, and then how many parameters are identified."""
    scored = [set(summary.errors) for summary in summaries.values() if summary.steps]
    states = sorted(set.intersection(*scored)) if scored else []
    rows = [_row(name, jobs[name], summary, states) for name, summary in summaries.items()]
    basis = _basis(rows)
    for row in rows:
        row.score = _score(row, basis)

    def order(row: Ranked) -> tuple[float, ...]:
        doubts = (
            () if "error" in basis else (-WORST_FIRST.index(row.verdict), len(row.unidentified))
        )
        score = math.inf if row.score is None else row.score
        return (not summaries[row.configuration].steps, *doubts, score, row.verdict != "good")

    rows.sort(key=order)
    full = [r.score for r in rows if jobs[r.configuration].study.sensors == whole.study.sensors]
    for place, row in enumerate(rows, 1):
        row.rank = place
        if row.dropped and row.score is not None and full[0]:
            row.worth = row.score / full[0]
    return Comparison(basis=basis, ranking=rows, summaries=summaries)


def _row(name: str, job: Job, summary: Summary, states: list[str]) -> Ranked:
    parameters = summary.parameters.values()
    # A poor estimate that happens to be large must not make its spread look small.
    sizes = [(p.sd, abs(p.true or p.start or p.value)) for p in parameters]
    return Ranked(
        configuration=name,
        verdict=summary.verdict,
        error_percent=_mean(summary.errors.get(state) for state in states),
        parameter_error_percent=_mean(p.error_percent for p in parameters),
        spread_percent=_mean(100 * sd / size for sd, size in sizes if size),
        held_out_percent=_mean(s.rms_percent for s in summary.sensors.values() if s.holdout),
        unidentified=[name for name, p in summary.parameters.items() if not p.identified],
        sensors=_used(job),
        dropped=job.without,
    )


def _mean(values: Iterable[float | None]) -> float | None:
    known = [abs(value) for value in values if value is not None and math.isfinite(value)]
    return fmean(known) if known else None


MEASURES: dict[Basis, tuple[str, ...]] = {
    "error": ("error_percent",),
    "parameter_error": ("parameter_error_percent",),
    "spread_and_held_out": ("spread_percent", "held_out_percent"),
    "spread": ("spread_percent",),
    "held_out": ("held_out_percent",),
}


def _basis(rows: list[Ranked]) -> Basis:
    return next((b for b in MEASURES if any(_score(r, b) is not None for r in rows)), "nothing")


def _score(row: Ranked, basis: Basis) -> float | None:
    """The geometric mean of the basis's measures: halving either counts the same."""
    values = [getattr(row, measure) for measure in MEASURES.get(basis, ())]
    return None if not values or None in values else math.prod(values) ** (1 / len(values))


def write_table(comparison: Comparison, file: Path) -> None:
    with file.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(Ranked.model_fields)
        writer.writerows([_cell(value) for _, value in row] for row in comparison.ranking)


def _cell(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    if isinstance(value, list):
        value = ", ".join(value)
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value

"""When each of an archive's records was taken, and in what conditions."""

import re
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from polyrate.estimators.trend.covariates import Covariate, Covariates
from polyrate.schemas.errors import InputError
from polyrate.schemas.record import Record
from polyrate.schemas.study import Study
from polyrate.tasks.archive.index import Result
from polyrate.tasks.ingest.conditions import DAY, read_shared, shared_file

AMPLITUDE, CONDITION = "amplitude", "condition_"
EPOCH = pd.Timestamp(0)
DATE = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_.]?(0[1-9]|1[0-2])[-_.]?([0-3]\d)"
    r"(?:[-_T ]?([01]\d|2[0-3])(?:[-_:.h]?([0-5]\d)(?:[-_:.m]?([0-5]\d))?)?)?(?!\d)"
)


def record_table(
    study: Study, archive: Path, results: Mapping[str, Result], warnings: list[str]
) -> pd.DataFrame:
    """A row for each record: its `time`, its amplitude and its conditions.

    They are in order of time if most have one, and else stay in order of name.
    """
    spans = _spans(results)
    dated = 2 * np.isfinite(spans[:, 0]).sum() > len(spans)
    table = pd.DataFrame(
        {
            "time": pd.to_datetime(np.where(dated, spans[:, 0], np.nan), unit="s"),
            AMPLITUDE: np.array([result.amplitude or None for result in results.values()], float),
        },
        index=list(results),
    )
    for name, spec in study.conditions.items():
        values = np.array([result.conditions.get(name) for result in results.values()], float)
        lacking = np.isnan(values)
        if lacking.any() and (file := shared_file(study, spec, archive)):
            try:
                shared = read_shared(study, name, file, warnings).means(*spans.T)
                values = np.where(lacking & np.isfinite(spans[:, 0]), shared, values)
            except InputError:
                if lacking.all():  # or else it is one record's own file, lying beside the study
                    raise
        if 2 * np.isnan(values).sum() > len(values):
            undated = "" if dated else " A file for all records needs their dates, in data or name."
            warnings.append(
                f"Most records have no value of conditions.{name}, so it is not allowed for. "
                f"`polyrate check --record` on one of them says why.{undated}"
            )
        else:
            table[CONDITION + name] = values
    return table.iloc[np.argsort(_days(table), kind="stable")] if dated else table


def checked_conditions(study: Study, path: Path, record: Record) -> dict[str, float]:
    """One record's, as its archive would find them. Raises InputError for one that it lacks."""
    means, (first, last) = dict(record.conditions), record.span
    date, length = date_in(path.name)
    start = np.nan if date is None else _seconds(date)
    if record.start is not None:
        start, length = record.start + first, 0.0
    for name, spec in study.conditions.items():
        if name in means:
            continue
        if not (file := shared_file(study, spec, path.parent)):
            raise InputError(next(w for w in record.warnings if f"conditions.{name}." in w))
        span = np.array([[start], [start + max(length, last - first)]])
        (means[name],) = read_shared(study, name, file, []).means(*span)
        if np.isnan(start):
            raise InputError(
                f"{path} has no date, so conditions.{name} cannot be looked up in {file}. Put one "
                "in its name, year first, or give its files' `start` under [files]."
            )
        if np.isnan(means[name]):
            when = pd.Timestamp(start, unit="s")
            raise InputError(f"{file} has no value of conditions.{name} near {when}, for {path}.")
    return means


def _seconds(date: datetime) -> float:
    return (date - datetime(1970, 1, 1)).total_seconds()


def _spans(results: Mapping[str, Result]) -> np.ndarray:
    """(records, 2) in seconds since 1970: from the data's dates, or else from the names'."""
    starts = [result.start for result in results.values() if result.start]
    trusted = 2 * len(set(starts)) > len(starts)  # a logger whose clock was never set repeats it
    spans = np.full((len(results), 2), np.nan)
    for i, (name, result) in enumerate(results.items()):
        start, length = (result.start, 0.0) if trusted and result.start else date_in(name)
        if start:
            seconds = _seconds(start)
            spans[i] = seconds, seconds + max(length, result.duration or 0)
    return spans


def date_in(name: str) -> tuple[datetime | None, float]:
    """The date in a name, written year first; and the seconds that it leaves open."""
    if not (found := DATE.search(name)):
        return None, 0.0
    year, month, day, hour, minute, second = (int(part or 0) for part in found.groups())
    try:
        date = datetime(year, month, day, hour, minute, second)
    except ValueError:
        return None, 0.0
    return date, 0.0 if found[5] else 3600.0 if found[4] else DAY


def _days(table: pd.DataFrame) -> np.ndarray:
    """A record with no date goes with the one before it."""
    return ((table["time"].ffill().bfill() - EPOCH) / pd.Timedelta(days=1)).to_numpy()


def covariates_of(study: Study, table: pd.DataFrame) -> Covariates:
    """Of a record table. A condition that a record lacks is NaN."""
    conditions = [
        Covariate(name, spec.type, table[CONDITION + name].to_numpy())
        for name, spec in study.conditions.items()
        if CONDITION + name in table
    ]
    sizes = np.log(table[AMPLITUDE].fillna(table[AMPLITUDE].median()).fillna(1.0).to_numpy())
    conditions.append(Covariate(AMPLITUDE, "amplitude", sizes))
    return Covariates(
        len(table), tuple(conditions), _days(table) if table["time"].count() else None
    )

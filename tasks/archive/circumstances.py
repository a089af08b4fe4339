"""When each of an archive's records was taken, and in what conditions."""

import re
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from polyrate.estimators.trend.covariates import Covariate, Covariates
from polyrate.readers.ingest.conditions import DAY, read_shared, shared_file
from polyrate.schemas.errors import InputError
from polyrate.schemas.record import Record
from polyrate.schemas.study import Study
from polyrate.tasks.archive.index import Result

AMPLITUDE, CONDITION = "amplitude", "condition_"
EPOCH = datetime(1970, 1, 1)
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
            except InputError as error:
                if lacking.all():
                    raise
                # It may be one record's own file, lying beside the study. The others can alarm.
                warnings.append(f"Some records have no value of conditions.{name}. {error}")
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
    own = None if record.start is None else record.start + first
    start, end = _span(path.name, own, last - first)
    for name, spec in study.conditions.items():
        if name in means:
            continue
        if not (file := shared_file(study, spec, path.parent)):
            raise InputError(next(w for w in record.warnings if f"conditions.{name}." in w))
        (means[name],) = read_shared(study, name, file, []).means(*np.array([[start], [end]]))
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
    return (date - EPOCH).total_seconds()


def _span(name: str, start: float | None, duration: float) -> tuple[float, float]:
    """A record's time in seconds since 1970: from its data's `start`, or else from its name."""
    if start is None:
        date, length = date_in(name)
        start, duration = _seconds(date) if date else np.nan, max(length, duration)
    return start, start + duration


def _spans(results: Mapping[str, Result]) -> np.ndarray:
    """(records, 2)."""
    starts = {name: _seconds(result.start) for name, result in results.items() if result.start}
    if 2 * len(set(starts.values())) <= len(starts):  # a clock that was never set repeats itself
        starts = {}
    spans = [_span(name, starts.get(name), r.duration or 0) for name, r in results.items()]
    return np.reshape(spans, (-1, 2))


def date_in(name: str) -> tuple[datetime | None, float]:
    """The date in a name, written year first; and the seconds that it leaves open."""
    if not (found := DATE.search(name)):
        return None, 0.0
    year, month, day, hour, minute, second = map(int, found.groups("0"))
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

"""Reads the study's [conditions]: from a record, or from one dated file for a whole archive."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polyrate.readers.discovery.folder import Folder, split_at_zip
from polyrate.readers.discovery.names import is_zip
from polyrate.readers.discovery.search import Search
from polyrate.readers.ingest.channel import combine
from polyrate.readers.ingest.clocks import common_times, join
from polyrate.readers.ingest.columns import Finder, read_columns
from polyrate.readers.tables import units
from polyrate.readers.time.series import TimedColumn
from polyrate.schemas.channels import Condition, leads_outside, to_celsius
from polyrate.schemas.errors import InputError
from polyrate.schemas.record import Record
from polyrate.schemas.study import Study

DAY = 86400.0
PLAUSIBLE = (-90.0, 90.0)  # degC


@dataclass(frozen=True)
class ConditionSeries:
    """Of one condition."""

    time: np.ndarray  # seconds; since 1970 if `dated`
    values: np.ndarray
    dated: bool
    file: Path

    def means(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Over spans of time. Between two readings it is interpolated, and in a gap it is NaN."""
        first, last = np.searchsorted(self.time, starts), np.searchsorted(self.time, ends)
        last = np.maximum(last, np.searchsorted(self.time, starts, side="right"))
        sums = np.r_[0, np.cumsum(self.values)]
        within = (sums[last] - sums[first]) / (last - first).clip(1)
        between = np.interp((starts + ends) / 2, self.time, self.values)
        steps = np.diff(self.time)
        gaps = np.r_[np.inf, steps, np.inf][first]
        near = gaps <= min(3.5 * np.median(steps), 1.5 * DAY) if len(steps) else False
        return np.where(last > first, within, np.where(near, between, np.nan))


def shared_file(study: Study, spec: Condition, archive: Path) -> Path | None:
    """The file for all records that a condition names: in their folder, or by the study."""
    if spec.file is None:
        return None
    folders = [study.path.parent] if leads_outside(spec.file) else [archive, study.path.parent]
    names = [spec.file, f"{spec.file}.gz", split_at_zip(spec.file)[0] or spec.file]
    files = (folder / name for folder in folders for name in names)
    return next((file for file in files if file.is_file()), None)


def read_shared(study: Study, name: str, file: Path, warnings: list[str]) -> ConditionSeries:
    """Raises InputError unless the file holds the condition, with dates."""
    spec = study.conditions[name]
    inner = split_at_zip(spec.file)[1] if is_zip(file) else None
    spec = spec.model_copy(update={"file": f"{file.name}/{inner}" if inner else file.name})
    with closing(Search(Folder(study, file))) as search:
        readings = _read(search, name, spec, warnings)
    if not readings.dated:
        raise InputError(
            f"{file}: conditions.{name} is for a whole archive, so it needs dates. Under [files], "
            "name their column as `time`, or give the date of the first row as `start`."
        )
    return readings


def conditions_within(search: Finder, record: Record, warnings: list[str]) -> dict[str, float]:
    """The means of those that a record holds. One that it lacks does not cost it its result."""
    study, means = search.study, {}
    for name, spec in study.conditions.items():
        try:
            if leads_outside(spec.file or ""):
                raise InputError(f"There is no file {study.path.parent / str(spec.file)}.")
            means[name] = _mean(_read(search, name, spec, warnings), record)
        except InputError as error:
            shared = shared_file(study, spec, search.path.parent)
            own = search.path / (spec.file or "")
            # The archive's file stands in, but a fault in the record's own is still told.
            if not shared or (
                not leads_outside(spec.file or "") and own.is_file() and own != shared
            ):
                warnings.append(f"The record has no value of conditions.{name}. {error}")
    return means


def _mean(readings: ConditionSeries, record: Record) -> float:
    first, last = record.span
    if readings.dated and record.start is not None:
        (mean,) = readings.means(*(record.start + np.array([[first], [last]])))
        if np.isfinite(mean):
            return float(mean)
        raise InputError(f"{readings.file} has no reading near its time. Check `timezone`.")
    if readings.dated and np.ptp(readings.time) > max(DAY, 2 * (last - first)):
        raise InputError(f"{readings.file} covers far more time, and the record has no date.")
    return float(readings.values.mean())


def _read(search: Finder, name: str, spec: Condition, warnings: list[str]) -> ConditionSeries:
    key = f"conditions.{name}"
    columns = read_columns(search, {key: search.sources(key, spec)}, warnings)[key]
    times, origin = common_times(columns, warnings)
    signals = [
        join([(part, (times[part.clock], _converted(key, spec, part))) for part in parts])
        for parts in columns
    ]
    averaged = len(columns) - (spec.minus is not None)
    time, values, _ = combine(signals[:averaged], *signals[averaged:])
    if not len(time):
        raise InputError(f"{columns[0][0]}: there are no values for {key}.")
    values = values - (spec.offset if isinstance(spec.offset, float) else 0.0)
    usual = np.median(values)
    if spec.type == "temperature" and not PLAUSIBLE[0] < usual < PLAUSIBLE[1]:
        raise InputError(f"{columns[0][0]}: {usual:.4g} degC is no weather. Correct {key}.unit.")
    time = time + (origin or 0) - spec.known_delay
    return ConditionSeries(time, values, origin is not None, columns[0][0].table.path)


def _converted(key: str, spec: Condition, part: TimedColumn) -> np.ndarray:
    """A temperature in degrees Celsius. Anything else stays in its own unit."""
    values, written = part.values * spec.scale, part.column.unit
    if spec.type == "other":
        return values
    stated, found = (to_celsius(unit) if unit else None for unit in (spec.unit, written))
    if part.column.noted and not (found or units.is_signal(written or "")):
        written = None  # a note on all the columns means the others
    if stated and found and stated != found and spec.scale == 1:
        raise InputError(
            f'{part}: the file\'s unit is {written}, which contradicts {key}.unit = "{spec.unit}". '
            "Correct the study's `unit`, or leave it out."
        )
    if written and not found and spec.scale == 1 and (units.is_known(written) or not stated):
        raise InputError(
            f"{part}: the file's unit is {written}, which is no unit of temperature. Check "
            f"{key}.column, or give `unit` and the calibration as `scale`."
        )
    if not (stated or found):  # frost is at 0 in one scale, and at 32 in another
        raise InputError(f"{part} states no unit. Give {key}.unit: degC, degF or K.")
    factor, offset = stated or found or (1.0, 0.0)
    return values * factor + offset

"""A column with its times: in order, without repeats, and at a steady rate where it has one."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np

from polyrate.readers.errors import guarded
from polyrate.readers.tables.table import Column, Rows, Table
from polyrate.readers.time import steady
from polyrate.readers.time.clock import Clock, read_clock, time_columns, time_columns_of
from polyrate.readers.time.interleaving import smoother
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec

RATE_TOLERANCE = 0.02  # a nominal rate may be this far from the true one
OVERFLOW = 1e37  # instruments write 9.9e37, or the largest float, for a reading out of range
SENTINELS = (-999, -999.9, -999.99, -6999, -7999, -9999, -99999, -999999, -1e6, 9999, 99999, 999999)


@dataclass(frozen=True)
class TimedColumn:
    table: Table
    index: int
    clock: Clock
    values: np.ndarray  # as in the file; NaN where there is none

    @property
    def column(self) -> Column:
        return self.table.columns[self.index]

    def __str__(self) -> str:
        return f"{self.table}, {self.table.title(self.index)}"


def read_series(
    table: Table, wanted: Iterable[int], spec: FileSpec, warnings: list[str]
) -> dict[int, TimedColumn]:
    """Read some columns of a table in one pass. Those with one clock share its array."""
    groups: dict[tuple[object, ...], list[int]] = {}
    needed, all_times = set(), time_columns(table, spec)
    for index in wanted:
        column, times = table.columns[index], time_columns_of(table, index, all_times)
        if column.dates or column.words:
            holds = "dates" if column.dates else "text"
            raise InputError(f"{table}: {table.title(index)} holds {holds}, not measurements.")
        groups.setdefault((*times, column.step, column.start, column.date), []).append(index)
        needed |= {index, *times}
    with guarded(table.path):
        rows = table.load(sorted(needed))
    warnings += rows.warnings
    series: dict[int, TimedColumn] = {}
    for indices in groups.values():
        values = [_measurements(table, rows, index, spec, warnings) for index in indices]
        with guarded(table.path):
            clock = read_clock(table, rows, indices[0], spec)
        if clock.kind == "steps":
            _warn_of_skipped_lines(table, rows, warnings)
        else:
            clock, values = _ordered(table, rows, clock, values, warnings)
        _check_rate(table, indices[0], clock, spec, warnings)
        clock = _started(clock, spec)
        series |= {i: TimedColumn(table, i, clock, v) for i, v in zip(indices, values, strict=True)}
    return series


def _measurements(
    table: Table, rows: Rows, index: int, spec: FileSpec, notes: list[str]
) -> np.ndarray:
    """A column's numbers, with NaN for those that stand for no value."""
    values = np.asarray(rows.cells[index], dtype=float)
    markers = [marker for marker in spec.missing if not isinstance(marker, str)]
    absent = (values > OVERFLOW) | (values < -OVERFLOW) | np.isin(values, markers)
    if (odd := np.isin(values, SENTINELS) & ~absent).any():
        # Such a number is a marker only if nothing else in the column comes near it.
        odd &= np.abs(values) > 3 * np.nanmax(np.abs(values[~(odd | absent)]), initial=0)
        if odd.any():
            notes.append(
                f"{table}, {table.title(index)}: {values[odd][0]:g} was taken as no value, "
                f"{odd.sum()} times. Listing it in `missing` under [files] confirms that."
            )
    return np.where(absent | odd, np.nan, values) if (absent | odd).any() else values


def _warn_of_skipped_lines(table: Table, rows: Rows, warnings: list[str]) -> None:
    """Without a time column, nothing says whether an empty line stands for a sample."""
    if rows.lines is None or len(rows.lines) < 2:
        return
    if rows.new_rate:
        raise InputError(
            f"{table}, line {rows.new_rate}: the rate changes here, and there is no time column. "
            "Put each segment in a file of its own."
        )
    if np.ptp(jumps := np.diff(rows.lines)):
        warnings.append(
            f"{table}: lines without data follow {rows.place(int(jumps.argmax()))}, and there is "
            "no time column. They were taken to stand for no time; write NaN for a lost sample."
        )
    if rows.empty and rows.lines[-1] - rows.empty[0] >= len(rows.empty):
        warnings.append(
            f"{table}: line {rows.empty[0]} has only empty cells, and there is no time column. "
            "It was taken as a lost sample; delete it if it is a spacer."
        )


def _ordered(
    table: Table, rows: Rows, clock: Clock, values: list[np.ndarray], warnings: list[str]
) -> tuple[Clock, list[np.ndarray]]:
    """Only the rows that have a time, each time once, at the rate they were rounded from."""
    time, kept = clock.seconds, np.arange(len(clock.seconds), dtype=np.int32)
    if (untimed := np.isnan(time)).any():
        lost = untimed & np.any([~np.isnan(v) for v in values], axis=0)
        if lost.any():
            warnings.append(
                f"{table}: {lost.sum()} rows have values but no time, and were left out. "
                f"The first is {rows.place(int(lost.argmax()))}."
            )
        time, kept, values = time[~untimed], kept[~untimed], [v[~untimed] for v in values]
    if len(time) > 1 and (np.diff(time) <= 0).all() and time[0] > time[-1]:
        warnings.append(f"{table}: time runs backwards throughout, so it was read last row first.")
        time, kept, values = time[::-1], kept[::-1], [v[::-1] for v in values]
    try:
        time, values = without_repeats(time, values)
        restored = steady.restore(time, clock.precision)
        coarse = steady.spread(time, clock.precision) if restored is time else None
    except Disorder as fault:
        coarse = steady.spread(time, clock.precision)
        if coarse is None:
            raise InputError(
                f"{table}, {rows.place(int(kept[fault.row]))}: {fault}. Correct or split the file. "
                "Or, under [files], name a better column as `time`; or, if the rows are evenly "
                "spaced, set `time = false` and `rate`; or, if they are of several sensors, name "
                "the column that tells which as `channel`."
            ) from None
    if coarse is not None:
        _check_one_sensor(table, time, values)
    else:
        return replace(clock, seconds=restored), values
    warnings.append(
        f"{table}: the times have too few digits to show each step. They fit a steady "
        f"{1 / (coarse[1] - coarse[0]):.6g} Hz, which was taken."
    )
    return replace(clock, seconds=coarse), values


def _check_one_sensor(table: Table, time: np.ndarray, values: list[np.ndarray]) -> None:
    """Rows that share a time may as well be of several sensors, in turn."""
    sharing = round(len(time) / len(np.unique(time)))
    if sharing > 1 and any(smoother(v[sharing:] - v[:-sharing], np.diff(v)) for v in values):
        raise InputError(
            f"{table}: {sharing} rows share each time, and seem to be of different sensors. Under "
            "[files], name the column that tells them apart as `channel`; or, if they are of one "
            "sensor, set `time = false` and `rate`."
        )


class Disorder(Exception):
    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row


def without_repeats(
    time: np.ndarray, values: list[np.ndarray], tolerance: float = 0.0
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Merge rows that repeat an earlier time without contradicting it. Raises Disorder."""
    if (np.diff(time) > tolerance).all():
        return time, values
    latest = np.maximum.accumulate(time)
    new = np.concatenate([[True], time[1:] > latest[:-1] + tolerance])
    again = np.flatnonzero(~new)
    earlier = np.searchsorted(time[new], time[again] - tolerance)
    bad = np.abs(time[new][earlier] - time[again]) > tolerance
    merged = [column[new] for column in values]
    for column, first in zip(values, merged, strict=True):
        fills = np.isnan(first[earlier]) & ~np.isnan(column[again])
        first[earlier[fills]] = column[again[fills]]
        bad |= ~np.isnan(column[again]) & (first[earlier] != column[again])
    if not bad.any():
        return time[new], merged
    row = int(again[bad.argmax()])
    back = latest[row] - time[row]
    if back > tolerance:
        raise Disorder(row, f"the clock runs backwards, by {back:.6g} s")
    raise Disorder(row, "this time is a duplicate of the one before, with conflicting values")


def _check_rate(table: Table, index: int, clock: Clock, spec: FileSpec, notes: list[str]) -> None:
    """Hold the rates that the header and the study state against the rate in use."""
    step = steady.typical_step(clock.seconds)
    if step is None or spec.time is False:
        return
    for source, stated in (
        ("study", spec.rate and 1 / spec.rate),
        ("header", table.columns[index].step),
    ):
        if not stated or abs(stated / step - 1) <= RATE_TOLERANCE:
            continue
        other = "the study's `rate` is" if clock.kind == "steps" else "the time column shows"
        problem = f"{table}: the {source} gives a rate of {1 / stated:.6g} Hz, but {other} "
        problem += f"{1 / step:.6g} Hz."
        if source == "header" and spec.time is not None:
            notes.append(f"{problem} The column was trusted.")
            continue
        raise InputError(
            f"{problem} Under [files], name the column with `time` (and `time_unit`) to trust it, "
            "or set `time = false` and the right `rate`."
        )


def _started(clock: Clock, spec: FileSpec) -> Clock:
    """The clock, set so that its first row is at the study's `start` for this file."""
    if spec.start is None or not len(clock.seconds):
        return clock
    kind, origin, rest = "counted", 0, spec.start
    if isinstance(rest, datetime):
        kind = "zoned" if rest.tzinfo else "local"
        whole = rest.replace(microsecond=0, tzinfo=rest.tzinfo or UTC)
        origin, rest = round(whole.timestamp()), rest.microsecond / 1e6
    seconds = clock.seconds - clock.seconds[0] + rest
    return Clock(seconds, kind, origin, assumed=clock.assumed, gps=spec.timezone == "GPS")

"""Finds the time of each row: from a time column, from the header, or from the study."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from polyrate.readers.tables import units
from polyrate.readers.tables.columns import find_columns
from polyrate.readers.tables.table import Column, Rows, Table, fold
from polyrate.readers.time.dates import SECOND, BadDate, read_dates
from polyrate.readers.time.steady import typical_step
from polyrate.schemas.errors import InputError, suggest
from polyrate.schemas.study import FileSpec

# Names of time columns, the surest first.
TIME_NAMES = [
    r"_?(time|zeit|temps|tiempo|tempo|tijd|tid|czas)(?![^\W\d_]).*|sampletimefine",
    r"(time_?stamp|zeitstempel|date_?time|elapsed|epoch|unix|utc|gpst|x_value)(?![^\W\d_]).*",
    r"(rel(ative)?|abs(olute)?|sample|test)_?time.*|seconds|secs?|millis|micros|t(_[mun]?s(ec)?)?",
]
UNIT_WORD = (
    r"s|secs?|seconds|[mun\u03bc]s|[mun]sec|millis|micros|(?:milli|micro|nano)sec(?:ond)?s?"
    r"|mins?|minutes|h|hrs?|hours|days?"
)
EPOCH = (6e8, 4.2e9)  # seconds since 1970 that are taken for a date: 1989 to 2103
SERIAL = (32_000, 73_000)  # the same years in a spreadsheet's count of days
DATENUM = (726_000, 769_000)  # and in MATLAB's
DATENUM_1970 = 719_529
DAY = 86_400
FINEST = 2e-5  # a second is 1.2e-5 days; no logger counts seconds so finely for days on end
USUAL_STEPS = (10, 15, 20, 30, 60, 120, 300, 600, 900, 1200, 1800, 3600)  # of slow loggers, in s


@dataclass(frozen=True, eq=False)
class Clock:
    """Times as whole seconds `origin` plus `seconds`, so that dates keep their precision."""

    seconds: np.ndarray  # NaN where a row has no time
    kind: str  # "zoned" or "local" dates, "counted" from some zero, or "steps" of a stated rate
    origin: int = 0
    precision: float = 0.0  # the resolution of the number type that held the times
    date: np.datetime64 | None = None  # when the count was zero, where a header says
    assumed: bool = False  # nothing says that the unit is seconds
    ambiguous: str = ""  # a date whose day and month could be swapped
    gps: bool = False  # its dates are in GPS time


def time_columns(table: Table, spec: FileSpec) -> list[int]:
    """The positions of the columns that hold the time, by the study's word or by their names."""
    if spec.time is False:
        return []
    if spec.time is not None:
        if found := find_columns([table], spec.time):
            return [index for _, index in found]
        hint = suggest(str(spec.time), [c.label for c in table.columns if c.label])
        raise InputError(f"{table}: there is no time column '{spec.time}' ([files] time). {hint}")
    for pattern in TIME_NAMES:
        named = [i for i, c in enumerate(table.columns) if _is_time(c, pattern)]
        if any(table.columns[i].name == "t" for i in named):  # T is then a temperature
            named = [i for i in named if table.columns[i].name != "T"]
        if named:
            stems = {i: re.split(r"[\W\d_]", table.columns[i].name)[0] for i in named}
            # Later ones, called alike, may each lead a group of channels.
            alike = [i for i in named if stems[i] == stems[named[0]]]
            names = {fold(column.name) for column in table.columns}
            return [i for i in alike if i - 1 not in named or _owner(table.columns[i]) in names]
    if dated := [i for i, column in enumerate(table.columns) if column.dates]:
        return [dated[0] + 1 if dated[0] + 1 in dated else dated[0]]
    first = table.columns[0]
    if len(table.columns) > 1 and not (spec.rate or first.step or first.words):
        return [0] if not first.label or _stated_unit(first.unit) else []
    return []


def time_columns_of(table: Table, index: int, times: list[int]) -> list[int]:
    """The time column for one channel: that named after it, or else the nearest on its left.

    The day may stand before it.
    """
    if not times:
        return []
    own = (i for i in times if _owner(table.columns[i]) == fold(table.columns[index].name))
    time = next(own, max((i for i in times if i <= index), default=times[0]))
    if table.columns[time].dates:
        for day in (time - 1, time + 1):
            if 0 <= day < len(table.columns) and table.columns[day].dates:
                return [day, time]
    return [time]


def _owner(time: Column) -> str | None:
    """acc, for time_acc."""
    return fold(time.name).partition("_")[2] or None


def _is_time(column: Column, pattern: str) -> bool:
    if column.words or not re.fullmatch(pattern, fold(column.name)):
        return False
    unit = column.unit
    return column.dates or not unit or bool(units.factor(unit, "s")) or not units.is_known(unit)


def read_clock(table: Table, rows: Rows, index: int, spec: FileSpec) -> Clock:
    """The times of the rows of one channel."""
    column, times = table.columns[index], time_columns_of(table, index, time_columns(table, spec))
    if not times:
        step = 1 / spec.rate if spec.rate else column.step
        if not step:
            raise _no_time(table)
        if not 1e-12 <= step <= 1e9:
            raise InputError(f"{table}: its header gives a time step of {step:g} s. Correct it.")
        count = np.arange(len(rows.cells[index]))
        return Clock(column.start + count / (spec.rate or 1 / step), "steps", date=column.date)
    if table.columns[times[-1]].dates:
        clock = _dated(table, rows, times, spec)
    else:
        clock = replace(_counted(table, rows, times[-1], spec), date=column.date)
    return replace(clock, gps=clock.gps or _is_gps(table, times, spec))


def _is_gps(table: Table, times: list[int], spec: FileSpec) -> bool:
    return spec.timezone == "GPS" or "gpst" in _heading_words(table, times)


def _heading_words(table: Table, times: list[int]) -> list[str]:
    column = table.columns[times[-1]]
    return re.findall("[a-z]+", f"{column.label} {column.unit}".lower())


class NoTime(InputError):
    """Nothing gives the time of a table's rows."""


def _no_time(table: Table) -> NoTime:
    remark = f" Note that {table.remark}" if table.remark else ""
    return NoTime(
        f"{table}: found no time column. Under [files] in the study, name it with `time`, "
        f"or give the sampling `rate`.{remark}"
    )


def _dated(table: Table, rows: Rows, times: list[int], spec: FileSpec) -> Clock:
    cells = rows.cells[times[-1]]
    assert isinstance(cells, pa.ChunkedArray)
    if len(times) == 2:
        pair = sorted((pc.cast(rows.cells[i], pa.string()) for i in times), key=_has_clock)
        if not _has_clock(pair[0]):
            cells = pc.utf8_trim_whitespace(pc.binary_join_element_wise(*pair, " "))
    gps = bool(re.search(r"GPST?$", str(cells[0]))) if len(cells) else False
    if gps or _is_gps(table, times, spec) or "utc" in _heading_words(table, times):
        spec = spec.model_copy(update={"timezone": "UTC"})
    try:
        dates = read_dates(cells, spec)
    except BadDate as bad:
        where = f"{table}, {rows.place(bad.row)}"
        raise InputError(f"{where}: {cells[bad.row].as_py()!r:.60} {bad}.") from None
    origin = int(dates.nanoseconds[dates.present.argmax()] // SECOND) if len(cells) else 0
    seconds = np.where(dates.present, (dates.nanoseconds - origin * SECOND) / SECOND, np.nan)
    return Clock(seconds, dates.kind, origin, ambiguous=dates.ambiguous, gps=gps)


def _has_clock(cells: pa.ChunkedArray) -> bool:
    return bool(pc.any(pc.match_substring(cells[:1000], ":")).as_py())


def _counted(table: Table, rows: Rows, time: int, spec: FileSpec) -> Clock:
    column = table.columns[time]
    if column.words:
        raise InputError(
            f"{table}: {table.title(time)} holds words, not times. Correct `time` under [files]."
        )
    stored = np.asarray(rows.cells[time])
    counts = known = stored.astype(float, copy=False)
    if not (finite := np.isfinite(counts)).all():
        counts, known = np.where(finite, counts, np.nan), counts[finite]
    if not len(known):
        return Clock(counts, "counted")
    if spec.time is None and not column.label and not (np.diff(known) > 0).all():
        raise _no_time(table)
    if np.abs(known).max() > 1e19:
        raise InputError(f"{table}: {table.title(time)} holds {np.abs(known).max():g}, no time.")
    if fold(column.name) == "sampletimefine":  # Xsens counts in 32 bits
        counts = counts.copy()
        counts[finite] += 2.0**32 * np.cumsum(np.diff(known, prepend=0) < -(2.0**31))
    unit = _time_unit(table, time, spec)
    epoch = _epoch_unit(known[0])
    size = unit or epoch or 1.0
    in_days = unit == DAY if unit else _step(known) < FINEST
    if in_days and DATENUM[0] < known[0] < DATENUM[1]:
        return _from_datenum(counts)
    if not unit:
        _refuse_disguised_dates(f"{table}: {table.title(time)}", known)
    per_second = float(f"{1 / size:.15g}")
    origin = int(known[0] // per_second)
    seconds = counts
    if (origin, per_second) != (0, 1):
        seconds = (counts - origin * per_second) / per_second
    precision = float(np.spacing(np.abs(known).max().astype(stored.dtype))) * size
    if size == epoch and stored.dtype == float:  # digits beyond a microsecond are noise there
        seconds, precision = np.round(seconds, 6), 0.0
    kind = "zoned" if size == epoch else "counted"
    return Clock(seconds, kind, origin, precision, assumed=not unit and size == 1)


def _epoch_unit(count: float) -> float | None:
    """The unit in which a count is a date since 1970, if there is any."""
    return next(
        (unit for unit in (1, 1e-3, 1e-6, 1e-9) if EPOCH[0] < count * unit < EPOCH[1]), None
    )


def seconds_per_count(table: Table, time: int, spec: FileSpec, first: float) -> float:
    """Of a column of times whose `first` count is known."""
    return _time_unit(table, time, spec) or _epoch_unit(first) or 1.0


def _step(counts: np.ndarray) -> float:
    return typical_step(counts) or np.inf


def _from_datenum(days: np.ndarray) -> Clock:
    first = float(np.floor(np.nanmin(days)))
    seconds, precision = (days - first) * DAY, float(np.spacing(first)) * DAY
    whole = np.floor(np.nanmin(seconds) + precision)
    return Clock(seconds - whole, "local", int((first - DATENUM_1970) * DAY + whole), precision)


def _refuse_disguised_dates(where: str, counts: np.ndarray) -> None:
    step = _step(counts)
    dated = any(low < counts[0] < high for low, high in (SERIAL, DATENUM, (2.44e6, 2.49e6)))
    slow = np.isclose(step * DAY, USUAL_STEPS, rtol=1e-3).any()
    late = step < FINEST and counts[0] > max(1, 1000 * np.ptp(counts))  # such as a day of the year
    if late or (dated and (step < 1e-4 or slow)):
        raise InputError(
            f"{where} starts at {counts[0]:.11g}, which may be a date, as a count of days. "
            'Set `time_unit` to "day" or "s" under [files].'
        )
    if 1.9e13 < counts[0] < 2.2e13:
        raise InputError(
            f"{where} starts at {counts[0]:.0f}, which may be a date run together. "
            "Write it as 2024-03-25 10:00:00, or set `time_unit` under [files]."
        )


def _stated_unit(text: str | None, whole: bool = True) -> str | None:
    """As in "time_ms" and "ms since boot", but not in "time of day", "h:mm:ss" or "m/s"."""
    words = set(re.findall(rf"(?<![^_(\[.-])(?<!of_)({UNIT_WORD})(?![^_)\].])", fold(text or "")))
    spellings = [text] * whole + list(words) * (len(words) == 1)
    return next((unit for unit in spellings if unit and units.factor(unit, "s")), None)


def _time_unit(table: Table, time: int, spec: FileSpec) -> float | None:
    """Seconds per count, where the file or the study says."""
    column = table.columns[time]
    written = _stated_unit(column.unit) or _stated_unit(column.name, whole=False)
    found = units.factor(written, "s") if written else None
    if spec.time_unit is None:
        if found is None and fold(column.name) == "sampletimefine":
            return 1e-4 if table.format == "Xsens MT" else 1e-6
        return found
    stated = units.factor(spec.time_unit, "s")
    if stated is None:
        raise InputError(
            f"{table}: time_unit '{spec.time_unit}' is no unit of time. Use s, ms, us or min."
        )
    if found and not np.isclose(found, stated, rtol=1e-6, atol=0):
        raise InputError(
            f"{table}: {table.title(time)} is in {written}, but the study's `time_unit` is "
            f"{spec.time_unit}. Correct it or leave it out."
        )
    return stated

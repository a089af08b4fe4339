"""Dates and times of day, to the nanosecond."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from polyrate.readers.cells import NO_VALUE
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
PARTS = (
    r"^(?:(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/. ]) ?(?P<b>\d{1,2}|[a-z]{3,9})(?:[-/. ]|, )"
    r"(?P<c>\d{1,4})(?:[t_-]|,? +))?(?P<h>\d{1,3}):(?P<m>\d\d)(?::(?P<s>\d\d))?"
    r"(?:[.,:](?P<fraction>\d{1,9})\d*)? ?(?P<half>am|pm)? ?(?P<zone>[a-z]{1,5})?"
    r"(?:(?P<sign>[-+])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?$"
)
COMPACT = (r"^(\d{4})(\d\d)(\d\d)t(\d\d)(\d\d)(\d\d)", r"\1-\2-\3t\4:\5:\6")
SECOND, DAY = 10**9, 86_400 * 10**9


@dataclass(frozen=True)
class Dates:
    nanoseconds: np.ndarray  # since 1970, or since midnight where there is no day
    present: np.ndarray
    kind: str  # "zoned", "local" or, where there is no day, "counted"
    ambiguous: str = ""  # the one date that all rows have, if its day and month could be swapped


class BadDate(Exception):
    def __init__(self, row: int, problem: str) -> None:
        self.row, self.problem = row, problem


def read_dates(cells: pa.ChunkedArray, spec: FileSpec) -> Dates:
    """Timestamps, or text in any common spelling. Raises BadDate with the row at fault."""
    if not pa.types.is_timestamp(cells.type):
        cells = pc.utf8_trim_whitespace(cells.cast(pa.string()))
        cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array(NO_VALUE)), None, cells)
    zones = [cells.type.tz] if pa.types.is_timestamp(cells.type) else [None, "UTC"]
    for zone in zones:
        try:
            stamps = cells.cast(pa.timestamp("ns", zone))
        except pa.ArrowInvalid:
            continue
        counts = stamps.cast(pa.int64()).fill_null(0).to_numpy()
        dates = Dates(counts, stamps.is_valid().to_numpy(), "zoned" if zone else "local")
        break
    else:
        dates = _spelled(cells.cast(pa.string()), spec.date_order)
    return _in_zone(dates, spec.timezone) if spec.timezone and dates.kind == "local" else dates


def _in_zone(dates: Dates, zone: str) -> Dates:
    import pandas as pd

    local = pd.DatetimeIndex(np.where(dates.present, dates.nanoseconds, np.iinfo(np.int64).min))
    try:
        zoned = local.tz_localize(zone, ambiguous="infer")
    except Exception as error:  # pandas 2 raises pytz's own classes
        raise InputError(f"the clocks change in {zone}, and the times do not: {error}") from None
    return Dates(zoned.asi8, dates.present, "zoned", dates.ambiguous)


def _spelled(cells: pa.ChunkedArray, order: str | None) -> Dates:
    present = cells.is_valid().to_numpy()
    text = pc.replace_substring_regex(pc.utf8_lower(cells), *COMPACT)
    parts = pc.extract_regex(text, PARTS)
    _refuse(present & parts.is_null().to_numpy(), "is not a date with a time of day")

    def has(name: str, value: str | None = None) -> np.ndarray:
        part = pc.struct_field(parts, name)
        found = pc.not_equal(part, "") if value is None else pc.equal(part, value)
        return found.fill_null(False).to_numpy()

    def number(name: str, digits: int = 1) -> np.ndarray:
        part = pc.utf8_rpad(pc.struct_field(parts, name), digits, "0")
        return part.cast(pa.int64()).fill_null(0).to_numpy()

    hour, minute, second = number("h"), number("m"), number("s")
    dated, zoned = (
        has("a"),
        has("sign") | has("zone", "z") | has("zone", "utc") | has("zone", "gmt"),
    )
    for marked, what in ((dated, "day"), (zoned, "zone")):
        _refuse(present & ~marked & marked.any(), f"has no {what}, though other rows have")
    _refuse((minute > 59) | (second > 60) | (dated & (hour > 24)), "is not a time of day")
    hour = np.where(has("half"), hour % 12 + 12 * has("half", "pm"), hour)
    seconds, period = 3600 * hour + 60 * minute + second, DAY
    if not (dated | has("s")).any() and has("fraction").any():  # minutes and seconds
        seconds, period = seconds // 60, 3600 * SECOND
    seconds -= np.where(has("sign", "-"), -60, 60) * (60 * number("zh") + number("zm"))
    counts = seconds * SECOND + number("fraction", 9)
    if not dated.any():
        turns = np.diff(counts[present], prepend=0) < -0.9 * period
        counts[present] += period * np.cumsum(turns)
        return Dates(counts, present, "counted")
    joined = pc.binary_join_element_wise(*(pc.struct_field(parts, n) for n in "abc"), "/")
    days, ambiguous = _days(joined, "dmy" if has("mark", ".").any() and not order else order)
    return Dates(counts + days * DAY, present, "zoned" if zoned.any() else "local", ambiguous)


def _days(written: pa.ChunkedArray, order: str | None) -> tuple[np.ndarray, str]:
    """Days since 1970 for each row, and the date if it is the only one and reads in two ways."""
    coded = written.combine_chunks().dictionary_encode()
    texts, rows = coded.dictionary.to_pylist(), coded.indices.fill_null(0).to_numpy()
    readings = [
        [_day(text, way) for text in texts] for way in ([order] if order else ["dmy", "mdy"])
    ]
    valid = [days for days in readings if None not in days]
    if not valid:
        _refuse(rows == readings[0].index(None), "is not a date. Check `date_order` under [files]")
    twofold = valid[0] != valid[-1]
    if twofold and len(texts) > 1:
        raise BadDate(
            0, 'may have day or month first. Set `date_order` to "dmy" or "mdy" in [files]'
        )
    return np.array(valid[0])[rows], texts[0] if twofold else ""


def _day(text: str, order: str) -> int | None:
    first, second, third = text.split("/")
    if len(first) == 4 and first.isdigit():
        order = "ymd"
    elif first.isalpha() or (second.isalpha() and order != "ymd"):
        order = "mdy" if first.isalpha() else "dmy"
    part = dict(zip(order, (first, second, third), strict=True))
    try:
        month = MONTHS.index(part["m"][:3]) + 1 if re.match("[a-z]", part["m"]) else int(part["m"])
        year = int(part["y"]) + (2000 if len(part["y"]) <= 2 else 0)
        day = np.datetime64(f"{year:04}-{month:02}-{int(part['d']):02}")
    except ValueError:
        return None
    return int(day.astype(int)) if 1700 < year < 2250 else None


def _refuse(bad: np.ndarray, problem: str) -> None:
    if bad.any():
        raise BadDate(int(bad.argmax()), problem)

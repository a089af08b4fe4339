"""Dates and times of day, to the nanosecond."""

import re
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from polyrate.readers.tables.cells import NO_VALUE
from polyrate.schemas.study import FileSpec

SECOND = 10**9
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
# Rows differ mostly in their seconds. What stands around those is parsed once for each minute.
SECONDS = (
    r"^(?P<before>.*?\d(?::\d\d)?):(?P<whole>[0-5]\d|60)"
    r"(?:[.,:](?P<fraction>\d{1,9})\d*)?(?P<after>.*)$"
)
MINUTE = re.compile(
    r"(?:(?P<day>.+?)(?:[t_-]|,? +))?(?P<hour>\d{1,3})(?::(?P<minute>[0-5]\d))?\| ?(?P<half>[ap]m)?"
    r" ?(?P<zone>[a-z]{1,5})? ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?",
    re.ASCII,
)
# Other abbreviations, such as CST and IST, mean different things in different countries.
ZONES = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "cet": 1,
    "cest": 2,
    "est": -5,
    "edt": -4,
    "pst": -8,
    "pdt": -7,
}


@dataclass(frozen=True)
class Dates:
    nanoseconds: np.ndarray  # since 1970, or since midnight where there is no day
    present: np.ndarray
    kind: str  # "zoned", "local" or, where there is no day, "counted"
    ambiguous: str = ""  # the one date that all rows have, if its day and month could be swapped


@dataclass(frozen=True)
class Minute:
    """A stamp without its last field, which counts seconds or else minutes."""

    row: int  # the first that has it
    day: str
    seconds: int
    last_field: int  # its worth in seconds
    period: int  # after which a stamp without a day starts again
    zoned: bool


class BadDate(Exception):
    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row


def read_dates(cells: pa.ChunkedArray, spec: FileSpec) -> Dates:
    """Timestamps, or text in any common spelling. Raises BadDate with the row at fault."""
    dates = _standard(cells) or _spelled(cells, spec.date_order)
    return _in_zone(dates, spec.timezone) if spec.timezone and dates.kind == "local" else dates


def _standard(cells: pa.ChunkedArray) -> Dates | None:
    """Timestamps, and text in ISO 8601."""
    for zone in [cells.type.tz] if pa.types.is_timestamp(cells.type) else [None, "UTC"]:
        try:
            cells[:1].cast(pa.timestamp("ns", zone))  # failing is slow, so fail early
            stamps = cells.cast(pa.timestamp("ns", zone))
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            continue
        counts = stamps.cast(pa.int64()).fill_null(0).to_numpy()
        return Dates(counts, stamps.is_valid().to_numpy(), "zoned" if zone else "local")
    return None


def _in_zone(dates: Dates, zone: str) -> Dates:
    import pandas as pd

    local = pd.DatetimeIndex(np.where(dates.present, dates.nanoseconds, np.iinfo(np.int64).min))
    try:
        zoned = local.tz_localize(zone, ambiguous="infer")
    except Exception:  # pandas 2 raises pytz's own classes
        unsure = local.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").isna()
        problem = f"falls where the clocks change in {zone}. Check `timezone` under [files]"
        raise BadDate(int((unsure & dates.present).argmax()), problem) from None
    return replace(dates, nanoseconds=zoned.asi8, kind="zoned")


def _spelled(cells: pa.ChunkedArray, order: str | None) -> Dates:
    known: dict[str, int] = {}  # the distinct minutes, numbered
    which, rest = np.full(len(cells), -1, np.int32), np.zeros(len(cells), np.int64)
    minutes: list[Minute] = []
    for start in range(0, len(cells), 2**16):
        rows = slice(start, start + 2**16)
        around, rest[rows] = _without_seconds(cells[rows].combine_chunks(), start)
        texts = around.dictionary.to_pylist()
        local = around.indices.fill_null(-1).to_numpy()
        for number, text in enumerate(texts):
            if text not in known:
                known[text] = len(minutes)
                minutes.append(_minute(text, start + int((local == number).argmax())))
        which[rows] = np.array([*(known[text] for text in texts), -1])[local]
    present = which >= 0
    if not minutes:
        return Dates(rest, present, "counted")
    first = minutes[0]
    for other in minutes:
        if (bool(other.day), other.zoned) != (bool(first.day), first.zoned):
            raise BadDate(other.row, "and the first row differ in having a day or a zone")
    days, ambiguous = _days(minutes, order) if first.day else ([0] * len(minutes), "")
    rest *= np.array([minute.last_field for minute in minutes])[which]
    rest += SECOND * (86_400 * np.array(days) + [minute.seconds for minute in minutes])[which]
    if first.day:
        return Dates(rest, present, "zoned" if first.zoned else "local", ambiguous)
    turns = np.diff(rest[present], prepend=0) < -0.9 * first.period * SECOND
    rest[present] += first.period * SECOND * np.cumsum(turns)
    return Dates(rest, present, "counted")


def _without_seconds(cells: pa.Array, first_row: int) -> tuple[pa.DictionaryArray, np.ndarray]:
    """What stands around each stamp's last field, and that field in billionths."""
    text = pc.utf8_lower(pc.utf8_trim_whitespace(cells.cast(pa.string())))
    text = pc.if_else(pc.is_in(text, pa.array(NO_VALUE)), None, text)
    parts = pc.extract_regex(text, SECONDS)
    bad = pc.index(pc.and_(text.is_valid(), parts.is_null()), True).as_py()
    if bad >= 0:
        raise BadDate(first_row + bad, "holds no time of day")
    before, whole, fraction, after = parts.flatten()
    billionths = pc.binary_join_element_wise(whole, pc.utf8_rpad(fraction, 9, "0"), "")
    around = pc.binary_join_element_wise(before, after, "|").dictionary_encode()
    return around, billionths.cast(pa.int64()).fill_null(0).to_numpy()


def _minute(text: str, row: int) -> Minute:
    found = MINUTE.fullmatch(text[:100])
    if not found or (found["day"] and int(found["hour"]) > 24):
        raise BadDate(row, "is not a date and time")
    day, hour = found["day"] or "", int(found["hour"])
    if not (day or found["minute"]):  # minutes and seconds, as a spreadsheet shows them
        return Minute(row, "", 60 * hour, 1, 3600, False)
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "pm")
    offset = 3600 * int(found["hours"] or 0) + 60 * int(found["minutes"] or 0)
    if not found["sign"]:
        offset = 3600 * ZONES.get(found["zone"], 0)
    seconds = 3600 * hour + 60 * int(found["minute"] or 0)
    seconds += offset if found["sign"] == "-" else -offset
    zoned = bool(found["sign"]) or found["zone"] in ZONES
    return Minute(row, day, seconds, 1 if found["minute"] else 60, 86_400, zoned)


def _days(minutes: list[Minute], order: str | None) -> tuple[list[int], str]:
    """Days since 1970 for each, and the date if it is the only one and reads in two ways."""
    orders = [order] if order else ["dmy"] if "." in minutes[0].day else ["dmy", "mdy"]
    readings = [[_day(minute.day, way) for minute in minutes] for way in orders]
    valid = [[day or 0 for day in days] for days in readings if None not in days]
    if not valid:
        row = minutes[max(days.index(None) for days in readings)].row
        raise BadDate(row, "is not a date. Check it, and `date_order` under [files]")
    if valid[0] == valid[-1]:
        return valid[0], ""
    if len(set(valid[0])) > 1:
        problem = 'may have day or month first. Set `date_order` to "dmy" or "mdy" under [files]'
        raise BadDate(minutes[0].row, problem)
    return valid[0], minutes[0].day


def _day(text: str, order: str) -> int | None:
    try:
        first, second, third = re.findall(r"\d+|[a-z]+", text)
        if len(first) == 4 and first.isdigit():
            order = "ymd"
        elif first.isalpha() or (second.isalpha() and order != "ymd"):
            order = "mdy" if first.isalpha() else "dmy"
        part = dict(zip(order, (first, second, third), strict=True))
        month = MONTHS.index(part["m"][:3]) + 1 if part["m"].isalpha() else int(part["m"])
        day = date(int(part["y"]) + 2000 * (len(part["y"]) <= 2), month, int(part["d"]))
    except (ValueError, OverflowError):
        return None
    return (day - date(1970, 1, 1)).days if 1700 < day.year < 2250 else None

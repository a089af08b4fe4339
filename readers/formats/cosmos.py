"""COSMOS 1.20 time series, volumes 0 to 2. A file may hold many channels."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from polyrate.readers.formats import strong_motion
from polyrate.readers.formats.strong_motion import FixedWidth
from polyrate.readers.tables.table import Column, Table
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec

FIRST_LINE = re.compile(r"\(Format v\d+\.\d+ with +\d+ text lines", re.I)
LAYOUT = r"format *= *\( *\d*[a-z]+([1-9]\d?)"
UNKNOWN = -999

# Positions in the integer header and in the real one, from 1 as in the specification.
VOLUME, QUANTITY, UNIT, YEAR, MONTH, DAY, HOUR, MINUTE = 1, 2, 3, 40, 42, 43, 44, 45
MICROVOLTS_PER_COUNT, SECOND, RAW_STEP, VOLTS_PER_G, GAIN, STEP_MS = 22, 30, 34, 42, 47, 62
QUANTITIES = {2: "velocity", 3: "displacement"}
UNITS = {
    **{2: "g", 4: "cm/s^2", 5: "cm/s", 6: "cm", 7: "in/s^2", 8: "in/s", 9: "in", 10: "gal"},
    **{11: "mg", 12: "ug", 23: "deg/s^2", 24: "deg/s", 25: "deg", 50: "counts", 51: "V"},
    **{60: "psi", 80: "microstrain"},
}
Header = dict[int, float]  # the values that are known, by position


def open_cosmos(path: Path, spec: FileSpec) -> list[Table]:
    lines = strong_motion.read_lines(path, spec)
    starts = [row for row, line in enumerate(lines) if FIRST_LINE.search(line) and line[0] != "|"]
    if starts and "spectr" in lines[starts[0]].lower():
        raise strong_motion.spectra(path, "COSMOS volume 3")
    tables = [
        _channel(path, lines[start:end], start + 1, number)
        for number, (start, end) in enumerate(pairwise([*starts, len(lines)]), 1)
    ]
    return sorted(tables, key=lambda table: "_" in table.columns[0].name)  # accelerations first


def _channel(path: Path, lines: list[str], first: int, number: int) -> Table:
    integers, reals = (_header(path, lines, first, kind) for kind in ("Integer", "Real"))
    row, title = _find(path, lines, first, rf"(\d+) .*(?:pts|points).*{LAYOUT}", "its samples")
    end = next((n for n in range(row, len(lines)) if re.match("(?i) *end.of", lines[n])), None)
    data = FixedWidth(path, lines[row + 1 : end], first + row + 1, int(title[1]), int(title[2]))
    volume = int(integers.get(VOLUME, 2))
    written = re.search(r"units *= *([^\s(,]+)", lines[row], re.I)
    unit = UNITS.get(int(integers.get(UNIT, 0))) or (
        written and strong_motion.unit_name(written[1])
    )
    if integers.get(UNIT) == 3:  # pairs of a time and a value
        raise strong_motion.uneven(path, f"COSMOS volume {volume}")
    # Processing may have changed the recorder's own step.
    step = reals.get(STEP_MS, 0) / 1000 or (reals.get(RAW_STEP) if volume < 2 else None)
    span = re.search(r"approx\.? *(\d+) *sec", lines[row], re.I)
    if span and step and abs(step * data.count - int(span[1])) > 2 + 0.2 * int(span[1]):
        raise InputError(
            f"{path}, line {first + row}: {data.count} samples at the header's step of {step:g} s "
            f"do not last {span[1]} s. Correct value {STEP_MS} of the real header, which is in ms."
        )
    named = re.search(r"^ *sta\w* +cha\w* *:? *(\d+) *:?(.*)", "\n".join(lines[:13]), re.I | re.M)
    place = strong_motion.place(named[2]) if named else ""
    if unit == "counts" and integers.get(QUANTITY) == 1:
        place += _calibration(reals)
    quantity = QUANTITIES.get(int(integers.get(QUANTITY, 1)), "")
    name = strong_motion.quantity_name(
        f"ch{int(named[1])}" if named else f"trace{number}", quantity
    )
    column = Column(name, name, unit or None, step=step, date=_start(integers, reals))
    return strong_motion.channel_table(path, f"COSMOS volume {volume}", column, data.values, place)


def _header(path: Path, lines: list[str], first: int, kind: str) -> Header:
    title = rf"(\d+) +{kind}.header values follow on +(\d+) lines.*{LAYOUT}"
    row, found = _find(path, lines, first, title, f"its {kind.lower()} header")
    count, length, width = map(int, found.groups())
    values = FixedWidth(path, lines[row + 1 :][:length], first + row + 1, count, width).values()
    return {n: float(v) for n, v in enumerate(values, 1) if v != UNKNOWN and np.isfinite(v)}


def _find(
    path: Path, lines: list[str], first: int, pattern: str, what: str
) -> tuple[int, re.Match[str]]:
    for row, line in enumerate(lines):
        if found := re.match(pattern, line.lstrip(), re.I):
            return row, found
    raise InputError(
        f"{path}, line {first}: this COSMOS channel lacks the line that announces {what}. "
        "Fetch the file again."
    )


def _start(integers: Header, reals: Header) -> np.datetime64 | None:
    year, month, day, hour, minute = (integers.get(n, -1) for n in (YEAR, MONTH, DAY, HOUR, MINUTE))
    return strong_motion.utc_date(year, month, day, hour, minute, reals.get(SECOND, -1))


def _calibration(reals: Header) -> str:
    """Offered, and not applied: networks differ in whether the sensitivity includes the gain."""
    volts, per_g = reals.get(MICROVOLTS_PER_COUNT, 0) / 1e6, reals.get(VOLTS_PER_G)
    if not (volts and per_g):
        return ""
    return f"; by its header {volts / per_g / (reals.get(GAIN) or 1):.6g} g a count"

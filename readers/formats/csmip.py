"""CSMIP volumes 1 and 2, from the California Geological Survey. A file may hold many channels."""

import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from polyrate.readers.formats import strong_motion
from polyrate.readers.formats.strong_motion import DECIMAL, FixedWidth
from polyrate.readers.tables.table import Column, Table
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec

CORRECTED = re.compile(
    rf" *(\d+) +points of (\w+) data equally spaced at *{DECIMAL} *sec\W+(?:in|units:) +([\w/^*]+)",
    re.I,
)
UNCORRECTED = re.compile(
    rf" *(\d+) +(accel)\w* points at *{DECIMAL} *pts/sec in units of +([\w/^*]+)", re.I
)
START = re.compile(
    r"(?:start|trigger) time: *(\d\d?)/ ?(\d\d?)/ ?(\d{1,4}),? +(\d\d?): ?(\d\d?): *"
    rf"{DECIMAL} *([a-z]*)",
    re.I,
)
BEHIND_UTC = {"PST": 8, "PDT": 7}  # hours


def open_csmip(path: Path, spec: FileSpec) -> list[Table]:
    lines = strong_motion.read_lines(path, spec)
    if re.match(r"\s*response ", "".join(lines[:3]), re.I):
        raise strong_motion.spectra(path, "CSMIP volume 3")
    ends = [row for row, line in enumerate(lines) if line.startswith("/&")]
    tables = [
        table
        for before, end in pairwise([-1, *ends, len(lines)])
        if any(line.strip() for line in lines[before + 1 : end])
        for table in _channel(path, lines[before + 1 : end], before + 2)
    ]
    return sorted(tables, key=lambda table: "_" in table.columns[0].name)  # accelerations first


def _channel(path: Path, lines: list[str], first: int) -> Iterator[Table]:
    titles = {
        row: found
        for row, line in enumerate(lines)
        if (found := CORRECTED.match(line) or UNCORRECTED.match(line))
    }
    header = "\n".join(lines[: min(titles, default=30)])
    if not titles and re.search(r"units of uncor accel are sec and", header, re.I):
        raise strong_motion.uneven(path, "CSMIP volume 1")
    named = re.search(r"^ *chan *(\d+) *:(.*)", header, re.I | re.M)
    if not (titles and named):
        raise InputError(
            f"{path}, line {first}: a CSMIP channel should begin here, with lines such as "
            "'Chan 1:' and '3000 points of accel data'. Fetch the file again."
        )
    # A station may have several recorders, each of which counts its own channels from 1.
    at_station = re.search(r"\(sta\.? *cha?n\.? *:? *(\d+) *\)", named[2], re.I)
    channel = f"ch{int((at_station or named)[1])}"
    place = strong_motion.place(named[2])
    for row, end in pairwise([*titles, len(lines)]):
        count, quantity, spacing, unit = titles[row].groups()
        corrected = titles[row].re is CORRECTED
        step = float(spacing) if corrected or not float(spacing) else 1 / float(spacing)
        name = strong_motion.quantity_name(channel, quantity)
        column = Column(name, name, strong_motion.unit_name(unit), step=step, date=_start(header))
        layout = re.search(r"\( *\d+[fe]([1-9]\d?)\.\d+ *\)", lines[row], re.I)
        width = int(layout[1]) if layout else 10
        data = FixedWidth(path, lines[row + 1 : end], first + row + 1, int(count), width)
        format = f"CSMIP volume {2 if corrected else 1}"
        yield strong_motion.channel_table(path, format, column, data.values, place)


def _start(header: str) -> np.datetime64 | None:
    if not (found := START.search(header)):
        return None
    month, day, year, hour, minute, second = map(float, found.groups()[:6])
    if year < 100:
        year += 1900 if year >= 60 else 2000
    hour += BEHIND_UTC.get(found[7].upper(), 0)
    return strong_motion.utc_date(year, month, day, hour, minute, second)

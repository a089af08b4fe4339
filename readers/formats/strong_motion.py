"""What the formats of strong-motion records share: a table a channel, and Fortran's columns."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa

from polyrate.readers.tables.cells import PLAIN
from polyrate.readers.tables.table import Column, Rows, Table, check_loadable
from polyrate.readers.text.rows import opener
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec

# In these, a table is one channel.
FORMATS = ("PEER", "CSMIP", "COSMOS", "K-NET", "ESM", "SMC", "miniSEED", "SAC")
UNCORRECTED = ("CSMIP volume 1", "COSMOS volume 0", "COSMOS volume 1", "SMC volume 1")
DECIMAL = r"(\d*\.\d+|\d+\.?)"
NUMBER = re.compile(PLAIN, re.I | re.ASCII)


def is_strong_motion(table: Table) -> bool:
    return table.format.startswith(FORMATS)


def without_derived(tables: list[Table]) -> list[Table]:
    """Without the velocities and displacements that were integrated from a channel among them."""
    names = {table.columns[0].name for table in tables if is_strong_motion(table)}
    derived = {quantity_name(name, word) for name in names for word in ("vel", "dis")}
    return [table for table in tables if table.columns[0].name not in derived]


def quantity_name(channel: str, quantity: str) -> str:
    """A channel's own name is that of its acceleration."""
    return channel + {"vel": "_velocity", "dis": "_displacement"}.get(quantity[:3].lower(), "")


def unit_name(written: str) -> str:
    """CM/SEC/SEC and cm/sec2 as cm/s^2."""
    return re.sub(r"/s(/s|\*\*2|2)$", "/s^2", written.lower().replace("sec", "s"))


def place(written: str) -> str:
    """A sensor's direction and location, from what follows its channel's number."""
    words = re.split("(?i)location:", re.sub(r"(?i)\((sta|rcrdr)[^)]*\)", "", written))
    return ", ".join(" ".join(part.split()) for part in words if part.strip())


def read_lines(path: Path, spec: FileSpec) -> list[str]:
    check_loadable(path, path.stat().st_size)
    with opener(path, spec)() as file:
        text = re.sub("[\0\x1a\ufeff]", "", file.read()).replace("\xa0", " ")
    return [line.rstrip() for line in text.split("\n")]


def channel_table(
    path: Path, format: str, column: Column, values: Callable[[], np.ndarray], part: str = ""
) -> Table:
    """Channels differ in length, rate and start, so each is a table."""
    notes = []
    if format in UNCORRECTED:
        notes.append(f"{path} is {format}: its baseline and instrument are not corrected for.")
    return Table(
        path, format, [column], lambda _: Rows({0: values()}, warnings=notes), part.strip()
    )


def utc_date(
    year: float, month: float, day: float, hour: float, minute: float, second: float
) -> np.datetime64 | None:
    """None for a date that was never set."""
    try:
        midnight = datetime(int(year), int(month), int(day))
    except (ValueError, OverflowError):
        return None
    if not (1900 < year < 2200 and 0 <= hour < 48 and 0 <= minute < 60 and 0 <= second < 61):
        return None
    return np.datetime64(midnight + timedelta(hours=hour, minutes=minute, seconds=second), "ns")


class NoTimeSeries(InputError):
    """A file that is delivered with a record, and is of no use here."""


def spectra(path: Path, format: str) -> NoTimeSeries:
    return NoTimeSeries(f"{path}: this holds spectra ({format}). Use the record's time series.")


def uneven(path: Path, format: str) -> NoTimeSeries:
    return NoTimeSeries(
        f"{path}: this is a record of times and values in pairs ({format}), which polyrate does "
        "not read. Use the corrected record, volume 2."
    )


@dataclass(frozen=True)
class FixedWidth:
    """Lines of numbers, `width` characters each, that may touch each other."""

    path: Path
    lines: Sequence[str]
    first: int  # the first line's number in the file
    count: int
    width: int

    def values(self) -> np.ndarray:
        cells = " ".join(self.lines).split()
        if len(cells) != self.count or not all(map(NUMBER.fullmatch, cells)):
            cells = [cell for row in range(len(self.lines)) for cell in self._cells(row)]
        values = pa.array(cells, pa.string()).cast(pa.float64()).to_numpy()
        if len(values) < self.count or np.any(values[self.count :]):  # zeros may fill a line up
            raise InputError(
                f"{self.path}, line {self.first}: {self.count} values should begin here, but there "
                f"are {len(values)}. Fetch the file again, or correct the count if you edited it."
            )
        return values[: self.count]

    def _cells(self, row: int) -> list[str]:
        line = self.lines[row]
        cells = [line[at : at + self.width].strip() for at in range(0, len(line), self.width)]
        if len(line) % self.width or not all(map(NUMBER.fullmatch, cells)):
            raise InputError(
                f"{self.path}, line {self.first + row}: {line.strip()!r:.90} is not a row of "
                f"numbers, each {self.width} characters wide. Fetch the file again."
            )
        return cells

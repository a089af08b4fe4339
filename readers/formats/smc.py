"""The USGS's SMC format: 11 lines of text, 48 integers, 50 reals, comments, and one channel."""

from pathlib import Path

import numpy as np

from polyrate.readers.formats import strong_motion
from polyrate.readers.formats.strong_motion import FixedWidth
from polyrate.readers.tables.table import Column, Table
from polyrate.schemas.study import FileSpec

# By the digit that begins the file: the quantity and its unit.
KINDS = {
    "0": ("value", None),
    "1": ("acceleration", "cm/s^2"),
    "2": ("acceleration", "cm/s^2"),
    "3": ("velocity", "cm/s"),
    "4": ("displacement", "cm"),
}
UNKNOWN = 1e38  # and above, among the reals


def open_smc(path: Path, spec: FileSpec) -> list[Table]:
    lines = strong_motion.read_lines(path, spec)
    top = next(row for row, line in enumerate(lines) if line)
    kind = lines[top].lstrip()[0]
    if kind not in KINDS:
        raise strong_motion.spectra(path, "SMC")
    integers = FixedWidth(path, lines[top + 11 : top + 17], top + 12, 48, 10).values()
    rate = FixedWidth(path, lines[top + 17 : top + 27], top + 18, 50, 15).values()[1]
    if not 0 < rate < UNKNOWN:
        raise strong_motion.uneven(path, "SMC volume 1")
    first = top + 27 + max(int(integers[15]), 0)
    data = FixedWidth(path, lines[first:], first + 1, int(integers[16]), 10)
    year, day, hour, minute, second, millisecond = integers[1:7]
    date = strong_motion.utc_date(year, 1, 1, hour, minute, second + max(millisecond, 0) / 1000)
    date = date + np.timedelta64(int(day) - 1, "D") if date is not None and 0 < day < 367 else None
    name, unit = KINDS[kind]
    column = Column(name, name, unit, step=1 / rate, date=date)
    format = "SMC volume 1" if kind == "1" else "SMC"
    return [strong_motion.channel_table(path, format, column, data.values)]

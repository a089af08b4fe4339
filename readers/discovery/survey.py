"""What a data file holds, as far as it can be understood without a study."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polyrate.readers.formats import open_tables
from polyrate.readers.tables.columns import address
from polyrate.readers.tables.table import Table
from polyrate.readers.time.clock import NoTime, time_columns, time_columns_of
from polyrate.readers.time.series import read_series
from polyrate.readers.time.steady import typical_step
from polyrate.schemas.study import FileSpec

AT_ONCE = 128  # columns in memory together


@dataclass(frozen=True)
class Listing:
    column: str | int  # as a study would name it
    samples: int  # that have a value
    rate: float | None  # Hz, gaps aside
    unit: str | None
    time: str | None  # the column that gives the time


@dataclass(frozen=True)
class Survey:
    format: str
    channels: list[Listing]
    warnings: list[str]


def survey(path: Path) -> Survey:
    tables, warnings = open_tables(path, FileSpec()), list[str]()
    channels = []
    for table in tables:
        try:
            channels += _listings(tables, table, FileSpec(), warnings)
        except NoTime as lack:
            warnings.append(str(lack))
            channels += _listings(tables, table, FileSpec(time=False, rate=1.0), [])
    return Survey(tables[0].format, channels, list(dict.fromkeys(warnings)))


def _listings(tables: list[Table], table: Table, spec: FileSpec, notes: list[str]) -> list[Listing]:
    times = time_columns(table, spec)
    wanted = [i for i, c in enumerate(table.columns) if not (c.dates or c.words or i in times)]
    listings = []
    for first in range(0, len(wanted), AT_ONCE):
        read = read_series(table, wanted[first : first + AT_ONCE], spec, notes)
        for index, series in sorted(read.items()):
            column, present = table.columns[index], ~np.isnan(series.values)
            if not (column.label or present.any()):
                continue
            step = typical_step(series.clock.seconds[present]) or typical_step(series.clock.seconds)
            if series.clock.assumed and step and step > 0.999:
                notes.append(f"{table}: the time has no unit, and was taken as seconds.")
            rate = float(f"{1 / step:.9g}") if step and spec.time is not False else None
            time = [table.title(i) for i in time_columns_of(table, index, times)]
            name = address(tables, table, index)
            listings.append(
                Listing(name, int(present.sum()), rate, column.unit, " and ".join(time) or None)
            )
    return listings

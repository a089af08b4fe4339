"""What a data file holds, as far as it can be understood without a study."""

from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from polyrate.readers.discovery.candidates import all_members, data_files
from polyrate.readers.discovery.unpack import Unpacker
from polyrate.readers.formats.strong_motion import (
    UNCORRECTED,
    NoTimeSeries,
    is_strong_motion,
    without_derived,
)
from polyrate.readers.tables.columns import address
from polyrate.readers.tables.table import Table
from polyrate.readers.time.clock import NoTime, time_columns, time_columns_of
from polyrate.readers.time.series import read_series
from polyrate.readers.time.steady import typical_step
from polyrate.schemas.errors import InputError, suggest
from polyrate.schemas.study import FileSpec

AT_ONCE = 128  # columns in memory together


@dataclass(frozen=True)
class Listing:
    column: str | int  # as a study would name it
    samples: int  # that have a value
    rate: float | None  # Hz, gaps aside
    unit: str | None
    time: str | None  # the column that gives the time
    file: str | None = None  # its file's path within a zip
    place: str = ""  # the sensor's direction and location, where a strong-motion record says


@dataclass(frozen=True)
class Survey:
    format: str
    channels: list[Listing]
    warnings: list[str]


def survey(path: Path) -> Survey:
    """Of a file, of the files in a zip, or of one of those: record.zip/member.csv."""
    with closing(Unpacker()) as unpacker:
        archive = next((parent for parent in path.parents if parent.is_file()), None)
        if archive and unpacker.format(archive) == "zip":
            members = all_members(unpacker, archive)
            if path not in unpacker.listed():
                hint = suggest(str(path), map(str, members))
                raise InputError(f"{path}: the zip holds no such file. {hint}")
        if unpacker.format(path) == "zip":
            return _of_zip(unpacker, path)
        return _of_tables(unpacker.tables(path, FileSpec()))


def _of_zip(unpacker: Unpacker, archive: Path) -> Survey:
    members, surveys, faults = all_members(unpacker, archive), {}, list[InputError]()
    for file in data_files(unpacker, members) or members:
        try:
            surveys[file] = _of_tables(unpacker.tables(file, FileSpec()))
        except InputError as fault:
            faults.append(fault)
    if not surveys:
        raise InputError("\n".join([*map(str, faults[:5]), f"{archive}: found no data in it."]))
    corrected = {
        c.column for s in surveys.values() if s.format not in UNCORRECTED for c in s.channels
    }
    surveys = {
        file: found
        for file, found in surveys.items()
        if found.format not in UNCORRECTED or any(c.column not in corrected for c in found.channels)
    }
    channels = [
        replace(channel, file=file.relative_to(archive).as_posix())
        for file, found in surveys.items()
        for channel in found.channels
    ]
    warnings = [warning for found in surveys.values() for warning in found.warnings]
    warnings += [str(fault) for fault in faults if not isinstance(fault, NoTimeSeries)]
    formats = ", ".join(dict.fromkeys(found.format for found in surveys.values()))
    return Survey(f"zip of {formats}", channels, list(dict.fromkeys(warnings)))


def _of_tables(tables: list[Table]) -> Survey:
    measured, channels, warnings = without_derived(tables), [], list[str]()
    for table in measured:
        try:
            channels += _listings(tables, table, FileSpec(), warnings)
        except NoTime as lack:
            warnings.append(str(lack))
            channels += _listings(tables, table, FileSpec(time=False, rate=1.0), [])
    if len(measured) < len(tables):
        warnings.append(
            "For an acceleration's integrals, add _velocity or _displacement to its name."
        )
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
            listing = Listing(
                name, int(present.sum()), rate, column.unit, " and ".join(time) or None
            )
            listings.append(replace(listing, place=table.part if is_strong_motion(table) else ""))
    return listings

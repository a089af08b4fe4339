"""LabVIEW measurement files: text in segments, each under a header of keys and values."""

import io
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TextIO

import numpy as np

from polyrate.readers.arrays.descriptions import with_descriptions
from polyrate.readers.formats.lvm_segments import (
    Segment,
    X,
    block_rows,
    by_date,
    no_step,
    owners,
    read_segments,
    sample_rows,
    segment_times,
)
from polyrate.readers.formats.text import open_text
from polyrate.readers.tables import units
from polyrate.readers.tables.table import Column, Rows, Table, check_loadable, column
from polyrate.readers.text.layout import Layout
from polyrate.readers.text.rows import Body, Opener, opener
from polyrate.readers.time import steady
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec


def open_lvm(path: Path, spec: FileSpec) -> list[Table]:
    open_ = opener(path, spec)
    with open_() as file:
        head = file.read(2000)
        delimiter = "," if re.search(r"Separator,Comma", head) else "\t"
        file.seek(0)
        segments, first_row = read_segments(path, file, delimiter)
    if not segments and "LabVIEW Measurement" not in head:  # saved without headers
        return open_text(path, spec)
    if not segments or not first_row:
        raise InputError(f"{path}: found no line X_Value with data below it, as an LVM file has.")
    alike: dict[tuple[str, ...], list[Segment]] = {}
    for segment in segments:
        alike.setdefault(tuple(segment.names), []).append(segment)
    timed = bool(first_row[0])
    if len(alike) == 1:
        return [_table(segments, open_, delimiter, timed, spec)]
    check_loadable(path, path.stat().st_size)
    return [
        replace(
            _table(own, partial(_only, own, segments, open_), delimiter, timed, spec),
            part=f"segment {segments.index(own[0]) + 1}",
        )
        for own in alike.values()
    ]


def _only(own: list[Segment], segments: list[Segment], open_: Opener) -> TextIO:
    """The file with the other segments' lines left blank."""
    keeps = {segment.line: segment.names == own[0].names for segment in segments}
    text, keep = io.StringIO(), True
    with open_() as file:
        for number, line in enumerate(file, 1):
            keep = keeps.get(number, keep)
            text.write(line if keep else "\n")
    text.seek(0)
    return text


def _table(
    segments: list[Segment], open_: Opener, delimiter: str, timed: bool, spec: FileSpec
) -> Table:
    first = segments[0]
    columns = [_column(segments, index, timed) for index in range(len(first.names))]
    kinds = ["word" if c.words else "number" for c in columns]
    decimal = spec.decimal or ("," if "," in "".join(first.about.get("Delta_X", [])) else ".")
    layout = Layout(delimiter, kinds, 1, decimal, first.line)

    def load(wanted: Sequence[int]) -> Rows:
        channels = [index for index in wanted if index in first.channels]
        _check_units(segments, channels)
        body = Body(str(first.path), layout, columns, spec.missing, headed=True)
        rows = body.read(open_, wanted)
        if timed:
            return _with_x(segments, rows, channels)
        if len(segments) == 1:
            return _packed(first, rows, channels)
        if 0 not in wanted:
            return rows
        lines = np.asarray(rows.lines)
        times = {i: segment_times(segments, i, lines, np.asarray(rows.cells[i])) for i in channels}
        return _merged(first, rows, times)

    if not timed and len(segments) > 1 and first.x_unit(1):
        columns[0] = Column(X, X, "s")
    notes = {key: " ".join(cells[1:]) for key, cells in first.about.items()}
    described = with_descriptions(columns, [{}] * len(columns), [notes])
    return Table(first.path, "LabVIEW LVM", described, load)


def _column(segments: list[Segment], index: int, timed: bool) -> Column:
    first = segments[0]
    name = first.names[index]
    if name == X and timed:
        unit = first.x_unit(index + 1)
        return Column(name, name, unit) if unit else Column(name, "X", words=True)
    if name in (X, "Comment"):
        return Column(name, name, words=True)
    found = column(name, first.text("Y_Unit_Label", index))
    if timed:  # Delta_X is then often left at 1, and the column is what counts
        return found
    step = first.seconds("Delta_X", index) if len(segments) == 1 else None
    date = first.date(index) if first.late(index) or first.date(1) is None else first.date(1)
    return replace(found, step=step or None, start=first.seconds("X0", index), date=date)


def _check_units(segments: list[Segment], channels: list[int]) -> None:
    for index in channels:
        unit = segments[0].text("Y_Unit_Label", index)
        for segment in segments:
            if (other := segment.text("Y_Unit_Label", index)) not in (unit, ""):
                raise InputError(
                    f"{segment.path}: above line {segment.line}, the unit of "
                    f"'{segment.names[index]}' changes to {other}. Save each part by itself."
                )


def _packed(segment: Segment, rows: Rows, channels: list[int]) -> Rows:
    """Without an X column, a slower channel's samples follow on across its empty cells."""
    longest = max(segment.channels, key=partial(segment.number, "Samples"), default=0)
    for index in channels:
        if segment.number("Delta_X", index) != segment.number("Delta_X", longest):
            values = np.asarray(rows.cells[index])
            own = values[sample_rows(segment, index, values)]
            rows.cells[index] = np.pad(own, (0, len(values) - len(own)), constant_values=np.nan)
    return rows


def _with_x(segments: list[Segment], rows: Rows, channels: list[int]) -> Rows:
    """The rows of a file with X columns. A single one holds only for the first channel."""
    first, lines = segments[0], np.asarray(rows.lines)
    xs = [i for i in rows.cells if first.names[i] == X and first.x_unit(i + 1)]
    if not xs or not len(lines):
        return rows
    owner, tops = owners(segments, lines)
    for x in xs:
        cells, size = np.asarray(rows.cells[x]), _size(first, x + 1)
        if len(segments) > 1 and not np.ptp(cells[tops[tops < len(cells)]]):  # X starts anew
            cells = cells + by_date(segments, x + 1)[owner] / size
        if x and first.number("Samples", x + 1) > 1:
            cells = cells + first.late(x + 1) / size
        rows.cells[x] = cells
    apart = [i for i in channels if any(_is_apart(segment, i) for segment in segments)]
    if first.names.count(X) > 1 or not apart:
        return rows
    x_seconds = np.asarray(rows.cells[0]) * _size(first, 1)
    known = ~np.isnan(x_seconds)
    x_seconds[known] = steady.restore(x_seconds[known], 0.0)
    times = dict.fromkeys(channels, x_seconds)
    for index in apart:
        values = np.asarray(rows.cells[index])
        if len(segments) > 1:
            times[index] = segment_times(segments, index, lines, values) + first.late(index)
            times[index] += x_seconds[0] - first.seconds("X0", 1)
        else:
            times[index] = _beside_x(first, index, x_seconds, values)
    merged = _merged(first, rows, times)
    merged.cells[0] = np.asarray(merged.cells[0]) / _size(first, 1)
    return merged


def _size(segment: Segment, index: int) -> float:
    return units.factor(segment.x_unit(index) or "s", "s") or 1.0


def _is_apart(segment: Segment, index: int) -> bool:
    """Whether the first channel's times are not this one's."""
    count, first_count = (segment.number("Samples", i) for i in (index, 1))
    step, first_step = (segment.seconds("Delta_X", i) for i in (index, 1))
    # Single readings and plain arrays have no timing, and LabVIEW writes a Delta_X of 1 for them.
    if count == 1 or not segment.number("Delta_X", index) or (step == 1 and count == first_count):
        return False
    return step != first_step or count > first_count or abs(segment.lag(index)) > 0.01 * step


def _beside_x(segment: Segment, index: int, x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A channel's times under one header. The X column tells when each write began."""
    step, first_step = (segment.seconds("Delta_X", i) for i in (index, 1))
    if step <= 0:
        raise no_step(segment, index)
    if step == first_step and not np.isnan(x).any():
        return x + segment.lag(index)
    rows, block = sample_rows(segment, index, values), block_rows(segment) or len(x)
    began, span = x[::block], segment.number("Samples", 1) * first_step
    times = np.full(len(x), np.nan)
    if (np.abs(np.diff(began) - span) > 0.5 * first_step + 0.002 * span).any():
        times[rows] = began[rows // block] + rows % block * step
    else:
        times[rows] = began[0] + np.arange(len(rows)) * step
    return times + segment.lag(index)


def _merged(segment: Segment, rows: Rows, times: dict[int, np.ndarray]) -> Rows:
    """A row for each time of any channel, as a table has one time column for them all."""
    lines, each = np.asarray(rows.lines), list(times.values())
    if all(np.array_equal(time, each[0], equal_nan=True) for time in each):
        return replace(rows, cells=rows.cells | {0: each[0] if each else np.zeros(len(lines))})
    own = {index: np.flatnonzero(~np.isnan(time)) for index, time in times.items()}
    rounded = {index: np.round(times[index][at], 9) for index, at in own.items()}
    union = np.unique(np.concatenate(list(rounded.values())))
    merged = Rows({0: union}, np.zeros(len(union), int), rows.warnings)
    for index, at in own.items():
        if (back := np.diff(rounded[index]) <= 0).any():
            raise InputError(
                f"{segment.path}, line {lines[at[back.argmax() + 1]]}: the clock of "
                f"'{segment.names[index]}' runs backwards. Correct or split the file."
            )
        places, cells = np.searchsorted(union, rounded[index]), np.full(len(union), np.nan)
        cells[places] = np.asarray(rows.cells[index])[at]
        merged.cells[index], np.asarray(merged.lines)[places] = cells, lines[at]
    return merged

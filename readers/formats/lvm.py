"""LabVIEW measurement files: text in segments, each under a header of keys and values."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from polyrate.readers.tables.cells import PLAIN
from polyrate.readers.tables.table import Column, Rows, Table, column, header_date
from polyrate.readers.text.layout import Layout, split
from polyrate.readers.text.rows import Body, opener
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec


@dataclass(frozen=True)
class Segment:
    path: Path
    names: list[str]
    about: dict[str, list[str]]  # the header's lines, with their cells in line with `names`
    line: int  # that of the names

    def text(self, key: str, index: int) -> str:
        """A channel's entry. With a time column for each channel, it may stand over that."""
        cells = self.about.get(key, []) + [""] * len(self.names)
        paired = index > 1 and self.names[index - 1] == "X_Value"
        return cells[index] or (cells[index - 1] if paired else "")

    def number(self, key: str, index: int) -> float:
        text = self.text(key, index).replace(",", ".") or "0"
        if not re.fullmatch(PLAIN, text.lower(), re.ASCII) or not 0 <= abs(float(text)) < 1e12:
            raise InputError(
                f"{self.path}: above line {self.line}, {key} is {text!r:.40}. Correct it."
            )
        return float(text)

    def date(self, index: int) -> np.datetime64 | None:
        day, time = self.text("Date", index), self.text("Time", index)
        return header_date(f"{day.replace('/', '-')}T{time.replace(',', '.')}")


def open_lvm(path: Path, spec: FileSpec) -> list[Table]:
    open_ = opener(path, spec)
    with open_() as file:
        delimiter = "," if re.search(r"Separator,Comma", file.read(2000)) else "\t"
        file.seek(0)
        segments, first_row = _segments(path, file, delimiter)
    if not segments or not first_row:
        raise InputError(f"{path}: found no line X_Value with data below it, as an LVM file has.")
    first = segments[0]
    if any(segment.names != first.names for segment in segments):
        raise InputError(f"{path}: its segments hold different channels. Save each by itself.")
    timed = bool(first_row[0])
    columns = [_column(first, index, timed) for index in range(len(first.names))]
    kinds = ["word" if c.words else "number" for c in columns]
    decimal = spec.decimal or ("," if "," in "".join(first.about.get("Delta_X", [])) else ".")
    layout = Layout(delimiter, kinds, 1, decimal, first.line)

    def load(wanted: Sequence[int]) -> Rows:
        body = Body(str(path), layout, columns, spec.missing, headed=True)
        rows = body.read(open_, wanted)
        if not timed and len(segments) > 1 and 0 in wanted:
            rows.cells[0] = _times(path, segments, np.asarray(rows.lines))
        return rows

    if not timed and len(segments) > 1:
        columns[0] = Column("X_Value", "X_Value", "s")
    return [Table(path, "LabVIEW LVM", columns, load)]


def _segments(path: Path, lines: Iterable[str], delimiter: str) -> tuple[list[Segment], list[str]]:
    """Each segment's header, and the cells of the first row of data."""
    segments: list[Segment] = []
    about: dict[str, list[str]] = {}
    first_row: list[str] = []
    for number, line in enumerate(lines, 1):
        if line[0].isalpha() and not line.startswith(("NaN", "Inf")):
            cells = split(line.rstrip("\n"), delimiter)
            about[cells[0]] = cells
            if cells[0] == "X_Value":
                names = cells[: max(i for i, cell in enumerate(cells) if cell) + 1]
                segments.append(Segment(path, names, dict(about), number))
        elif segments and not first_row and line.strip():
            first_row = split(line.rstrip("\n"), delimiter)
            if about.get("Multi_Headings", [])[1:2] == ["No"]:
                break
    return segments, first_row


def _column(segment: Segment, index: int, timed: bool) -> Column:
    name = segment.names[index]
    if name == "X_Value" and timed:
        return Column(name, name, "s")
    if name in ("X_Value", "Comment"):
        return Column(name, name, words=True)
    found = column(name, segment.text("Y_Unit_Label", index))
    if timed:  # Delta_X is then often left at 1, and the column is what counts
        return found
    step, start = segment.number("Delta_X", index), segment.number("X0", index)
    return replace(found, step=step or None, start=start, date=segment.date(index))


def _times(path: Path, segments: list[Segment], lines: np.ndarray) -> np.ndarray:
    """Times for segments without a time column: each begins at its X0, or else at its date."""
    step = segments[0].number("Delta_X", 1)
    owner = np.searchsorted([segment.line for segment in segments], lines) - 1
    first = np.searchsorted(owner, np.arange(len(segments)))
    starts = np.array([segment.number("X0", 1) for segment in segments])
    dates = [segment.date(1) for segment in segments]
    if not np.ptp(starts) and None not in dates:
        starts += (np.array(dates) - dates[0]) / np.timedelta64(1, "s")
    if not step or any(segment.number("Delta_X", 1) != step for segment in segments):
        raise InputError(f"{path}: its segments differ in Delta_X. Save it with a time column.")
    # Delta_X is printed to few digits, so segments that follow on seem to miss by a little.
    lengths = np.diff(first) * step
    if not np.ptp(starts):
        starts = starts[0] + first * step
    elif np.all(np.abs(np.diff(starts) - lengths) < 0.5 * step + 0.002 * lengths):
        step = (starts[-1] - starts[0]) / first[-1]
        starts = starts[0] + first * step
    return starts[owner] + (np.arange(len(lines)) - first[owner]) * step

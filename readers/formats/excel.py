"""Excel workbooks, through openpyxl. A sheet is read as the text that it would be saved as."""

import csv
import io
import zipfile
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cache, partial
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.styles.numbers import is_date_format

from polyrate.readers.long_table import by_channel
from polyrate.readers.tables.cells import kind
from polyrate.readers.tables.table import Table, check_loadable
from polyrate.readers.text.names import is_time_name
from polyrate.readers.text.notes import with_notes
from polyrate.readers.text.rows import head_lines, text_table
from polyrate.readers.text.wrapped import wrapped_table
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec

NOTES = 2**16  # bytes of a sheet that may hold notes
_is_date = cache(is_date_format)


def open_excel(path: Path, spec: FileSpec) -> list[Table]:
    with zipfile.ZipFile(path) as archive:
        check_loadable(path, sum(member.file_size for member in archive.infolist()))
    tables, faults, notes = [], [], []
    with path.open("rb") as file:  # given a path, openpyxl would insist on the suffix
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        book._date_formats = set()  # openpyxl would round dates to the millisecond
        for sheet in book.worksheets:
            text = _as_text(sheet, book.epoch).encode(errors="replace")
            if len(text) < NOTES:
                notes.append((sheet.title, text.decode().splitlines()))
            tabbed = spec.model_copy(update={"delimiter": "\t"})
            try:
                open_ = partial(_stream, text)
                wrapped = wrapped_table(path, open_, head_lines(open_, path), spec)
                table = wrapped or text_table(path, open_, tabbed, sheet.title, "Excel")
                tables.append(replace(table, part=sheet.title))
            except InputError as fault:  # a sheet of notes or charts
                faults.append(fault)
    if faults and not tables:
        raise faults[0]
    return [part for table in tables for part in by_channel(_with_sheets(table, notes), spec)]


def _with_sheets(table: Table, sheets: list[tuple[str, list[str]]]) -> Table:
    """Notes and a table of channels often have a sheet of their own."""
    clocks = [i for i, c in enumerate(table.columns) if c.dates or is_time_name(c.label)]
    lines = [
        line for title, own in sheets if title != table.part and _is_prose(own) for line in own
    ]
    return replace(table, columns=with_notes(table.columns, [table.part, *lines], clocks))


def _is_prose(lines: list[str]) -> bool:
    """Whether most lines hold words, as those of another sheet of data do not."""
    return 2 * sum("word" in map(kind, line.split("\t")) for line in lines) > len(lines)


def _stream(text: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(text), encoding="utf-8")


def _as_text(sheet: Any, epoch: datetime) -> str:
    sheet.reset_dimensions()  # some programs state them wrongly
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    width = 0
    for row in sheet.iter_rows():
        width = max(width, len(row))
        writer.writerow([*(_cell(cell, epoch) for cell in row), *[""] * (width - len(row))])
    return text.getvalue()


def _cell(cell: Any, epoch: datetime) -> str:
    """Formulas are never evaluated: a cell gives the value that was saved with it."""
    value = cell.value
    if not (isinstance(value, int | float) and _is_date(cell.number_format)):
        return "" if value is None else " ".join(str(value).split())
    since = timedelta(microseconds=10 * round(value * 864e7))  # all that a count of days holds
    if since.days > 40:
        return (epoch + since).isoformat(" ")
    minutes, seconds = divmod(since.total_seconds(), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"

"""Reads the rows of delimited text, a block at a time."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from polyrate.readers.tables.cells import NO_VALUE, kind, not_a_number, numbers
from polyrate.readers.tables.mentions import mentions
from polyrate.readers.tables.table import Cells, Column, Rows, Table, check_size
from polyrate.readers.text.encoding import FALLBACK, detect_encoding, is_foreign
from polyrate.readers.text.header import describe
from polyrate.readers.text.layout import COMMENT, PADDING, Layout, find_layout, split
from polyrate.readers.text.rates import steps_in
from polyrate.schemas.errors import InputError
from polyrate.schemas.limits import MAX_CELLS, MAX_STEPS
from polyrate.schemas.study import FileSpec

HEAD = 2**18  # characters in which the layout is found
TAIL = 2**11  # bytes in which a footer is looked for
ROW = re.compile(r"(?:[^,;\t]*[,;\t])*?[\s\"]*[-+.\d][\d\s\"+.,;:/|eETZ-]*(?:[,;\t]|$)")
BLOCK = 2**20
LONGEST_LINE = 2**20
MOST_NOTES = 10_000
Opener = Callable[[], TextIO]


def opener(path: Path, spec: FileSpec) -> Opener:
    with path.open("rb") as file:
        encoding = detect_encoding(file.read(512), str(path), spec.encoding)
    return partial(path.open, "r", encoding=encoding, errors=FALLBACK)


def head_lines(open_: Opener, where: object) -> list[str]:
    with open_() as file:
        return _whole_lines(file, HEAD, where).replace("\ufeff", "").split("\n")


def footer(open_: Opener) -> list[str]:
    """The lines of words below the last row."""
    with open_() as file:
        size = file.buffer.seek(0, os.SEEK_END)
        file.buffer.seek(max(size - TAIL, 0) // 4 * 4)  # a whole number of characters in UTF-32
        lines = file.buffer.read().decode(file.encoding, FALLBACK).splitlines()
    return list(takewhile(lambda line: not ROW.match(line), reversed(lines[1:])))[::-1]


def text_table(
    path: Path, open_: Opener, spec: FileSpec, part: str = "", format: str = ""
) -> Table:
    where = f"{path} ({part})" if part else str(path)
    head = head_lines(open_, where)
    layout = find_layout(head, spec, where)
    header = describe(head, footer(open_), layout, spec.names)
    if not (spec.encoding or part) and _has_foreign_header(path, layout):
        advice = (
            "its header is in a code page that is not Western, so a name or a unit may be missed. "
            'Give `encoding` under [files], such as "shift_jis", "gbk" or "cp1251".'
        )
        header = replace(header, remark=advice, warnings=[*header.warnings, advice])
    if spec.names and len(spec.names) < len(layout.kinds):
        raise InputError(
            f"{where}: `names` under [files] lists {len(spec.names)} columns, and the rows have "
            f'{len(layout.kinds)}. List them all, with "" for one that needs no name.'
        )

    def load(wanted: Sequence[int]) -> Rows:
        _check_length(path, len(wanted), layout.start)
        body = Body(where, layout, header.columns, spec.missing, head[: layout.start])
        rows = body.read(open_, wanted)
        rows.warnings.extend(f"{where}: {warning}" for warning in header.warnings)
        for index, cells in rows.cells.items():
            if header.no_value is not None and isinstance(cells, np.ndarray):
                rows.cells[index] = np.where(cells == header.no_value, np.nan, cells)
        return rows

    return Table(path, format or header.format, header.columns, load, part, header.remark)


def _has_foreign_header(path: Path, layout: Layout) -> bool:
    with path.open("rb") as file:
        return is_foreign(b"\n".join(file.read(HEAD).splitlines()[: layout.start]))


def _check_length(path: Path, columns: int, header: int) -> None:
    """Counting a large file's lines is quick, and takes no memory."""
    if path.stat().st_size > 2 * min(MAX_STEPS, MAX_CELLS // max(columns, 1)):
        with path.open("rb") as file:
            lines = sum(block.count(b"\n") for block in iter(partial(file.read, BLOCK), b""))
        check_size(path, lines - header, columns)


def _whole_lines(file: TextIO, size: int, where: object) -> str:
    text, rest = file.read(size), file.readline(LONGEST_LINE)
    if len(rest) == LONGEST_LINE:
        raise InputError(f"{where}: a line is over {LONGEST_LINE:,} characters. Is this a table?")
    return text + rest


@dataclass
class Body:
    """One pass over the lines below the header."""

    where: str
    layout: Layout
    columns: list[Column]
    missing: list[str | float]
    preamble: list[str] = field(default_factory=list)
    headed: bool = False  # headers between the rows are part of the format
    prose: list[int] = field(default_factory=list)  # lines of words that were passed over
    spoilt: tuple[int, str] | None = None  # the first row that has a word for its first value
    short: list[int] = field(default_factory=list)
    empty: list[int] = field(default_factory=list)
    notes: list[tuple[int, str]] = field(default_factory=list)  # among the rows, with their lines
    warnings: list[str] = field(default_factory=list)

    def read(self, open_: Opener, wanted: Sequence[int]) -> Rows:
        pieces: dict[int, list[Cells]] = {index: [] for index in wanted}
        numbered, count = [np.zeros(0, np.int32)], 0
        for lines, at in self._blocks(open_):
            block, at = self._data(lines, at)
            count += len(at)
            check_size(self.where, count, len(wanted))
            numbered.append(at)
            for index in wanted:
                pieces[index].append(self._convert(block.cells(index), index, at))
        cells: dict[int, Cells] = {}
        for index in wanted:
            parts = pieces.pop(index)
            text = self.columns[index].dates or self.columns[index].words
            cells[index] = pa.chunked_array(parts, pa.string()) if text else np.hstack(parts)
        at = np.concatenate(numbered)
        if self.spoilt and count and at[0] < self.spoilt[0] < at[-1]:  # at the end it is a total
            raise not_a_number(f"{self.where}, line {self.spoilt[0]}", self.spoilt[1])
        self._warn([n for n in self.prose if count and n < at[-1]], "hold no data and were skipped")
        self._warn(self.short, "have too few cells; their last columns were taken as empty")
        new_rate = self._check_notes([note for note in self.notes if count and note[0] < at[-1]])
        return Rows(cells, at, self.warnings, self.empty, new_rate)

    def _check_notes(self, notes: list[tuple[int, str]]) -> int | None:
        """A later segment may not change the unit. Gives the line where it changes the rate."""
        known = {found.unit for line in self.preamble for found in mentions(line)}
        known |= {column.unit for column in self.columns if column.unit}
        for number, line in notes:
            for found in mentions(line):
                if found.stated and found.amount is None and found.unit not in known:
                    raise InputError(
                        f"{self.where}, line {number}: the unit changes to {found.unit}. Put each "
                        "segment in a file of its own, or delete the line if it is only a remark."
                    )
        steps = {column.step for column in self.columns}
        return next(
            (n for n, line in notes if set(steps_in(line, self.layout.decimal)) - steps), None
        )

    def _warn(self, lines: list[int], what: str) -> None:
        if lines:
            self.warnings.append(f"{self.where}: {len(lines)} lines {what}, from line {lines[0]}.")

    def _blocks(self, open_: Opener) -> Iterator[tuple[pa.Array, np.ndarray]]:
        """Lines and their numbers."""
        with open_() as file:
            for _ in range(self.layout.start):
                file.readline()
            first = self.layout.start + 1
            while text := _whole_lines(file, BLOCK, self.where):
                lines = pc.split_pattern(pa.array([text.removesuffix("\n")]), "\n").flatten()
                last = split(lines[-1].as_py(), self.layout.delimiter)
                if not text.endswith("\n") and self._cut_off(last):
                    self.warnings.append(f"{self.where}: the last line is cut off and was skipped.")
                    lines = lines[:-1]
                yield lines, np.arange(first, first + len(lines), dtype=np.int32)
                first += len(lines)

    def _cut_off(self, cells: list[str]) -> bool:
        return 0 < len(cells) < self.layout.fewest and bool(re.match(r"[-+.\d]", cells[0]))

    def _data(self, lines: pa.Array, at: np.ndarray) -> tuple["TextBlock", np.ndarray]:
        """The lines that are rows of data, split into cells."""
        bare = pc.utf8_trim(lines, PADDING)
        keep = _mask(pc.not_equal(bare, ""))
        block = TextBlock.of(lines, self.layout.delimiter)
        anchor = block.cells(self.layout.anchor)
        odd = keep & ~_mask(pc.match_substring_regex(anchor, r"^[-+\x{2212}]?[.,]?\d"))
        if self.headed:  # its lines begin with a key, and rows at most with NaN or Inf
            keep &= ~_mask(pc.match_substring_regex(lines, r"^([*A-HJ-MO-Z]|No)"))
        elif odd.any():
            markers = NO_VALUE + [str(marker).lower() for marker in self.missing]
            blank = _mask(pc.is_in(pc.utf8_lower(anchor), pa.array(markers)))
            if len(self.columns) > 1:
                self.empty += at[_mask(pc.match_substring_regex(bare, r'^[,;|" ]+$'))].tolist()
            doubtful = ~blank | (block.counts <= self.layout.anchor)
            if self.layout.anchor:
                doubtful |= _mask(pc.match_substring_regex(bare, f"^{COMMENT}"))
            for row in np.flatnonzero(odd & doubtful):
                keep[row] = self._is_row(lines[row].as_py(), anchor[row].as_py(), int(at[row]))
        if not keep.all():
            block, at = TextBlock(block.flat, block.starts[keep], block.counts[keep]), at[keep]
        self._check_width(block, at)
        return block, at

    def _is_row(self, line: str, anchor: str, number: int) -> bool:
        cells = split(line, self.layout.delimiter)
        if self.layout.is_data(cells):
            return True
        names = [column.label for column in self.columns]
        if line.strip(PADDING) in (above.strip(PADDING) for above in self.preamble):
            return False
        if anchor and anchor in names and [c for c in cells if c] != [n for n in names if n]:
            raise InputError(
                f"{self.where}, line {number}: another header begins here, with other columns. "
                "Put each table in a file of its own."
            )
        if len(self.notes) < MOST_NOTES:
            self.notes.append((number, line))
        if not re.match(COMMENT, line.lstrip(PADDING)):
            self.prose.append(number)
            others = [cell for cell in cells if cell != anchor]
            if len(cells) >= len(names) and all(kind(cell) == "number" for cell in others):
                self.spoilt = self.spoilt or (number, anchor)
        return False

    def _check_width(self, block: "TextBlock", at: np.ndarray) -> None:
        """A cell too many, or one too few between spaces, would shift the others unseen."""
        width = len(self.columns)
        wrong = np.zeros(len(at), bool)
        for index in range(width, min(block.counts.max(initial=0), width + 20)):
            wrong |= _mask(pc.match_substring_regex(block.cells(index), r"^[-+.]?\d"))
        short = block.counts < self.layout.fewest
        if self.layout.delimiter == " ":
            wrong |= block.counts < len(self.layout.kinds)
        self.short += at[short].tolist()
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(
                f"{self.where}, line {at[row]}: {block.counts[row]} cells where the table has "
                f"{width} columns. Correct the line, or under [files] set `delimiter`; or "
                "`wrapped`, if these are all values of one channel."
            )

    def _convert(self, cells: pa.Array, index: int, at: np.ndarray) -> Cells:
        if self.columns[index].dates or self.columns[index].words:
            return cells
        name = self.columns[index].label or index + 1
        return numbers(
            cells,
            self.layout.decimal,
            self.missing,
            lambda row: f"{self.where}, line {at[row]}, column {name!r}",
        )


@dataclass(frozen=True)
class TextBlock:
    """Rows of any lengths, as one array of cells."""

    flat: pa.Array
    starts: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, lines: pa.Array, delimiter: str) -> "TextBlock":
        quoted = rf'^[^"]*("[^"]*"[^"]*)*"[^"]*[{delimiter}][^"]*"'
        if pc.any(pc.match_substring_regex(lines, quoted)).as_py():
            cells = [split(line, delimiter) for line in lines.to_pylist()]
            rows = pa.array(cells, pa.list_(pa.string()))
        elif delimiter == " ":
            rows = pc.ascii_split_whitespace(pc.utf8_trim(lines, PADDING))
        else:
            rows = pc.split_pattern(lines, delimiter)
        offsets = rows.offsets.to_numpy()
        return cls(rows.values, offsets[:-1], np.diff(offsets))

    def cells(self, index: int) -> pa.Array:
        """One column, trimmed; empty where a row ends before it."""
        found = self.flat.take(pa.array(self.starts + index, mask=self.counts <= index))
        return pc.utf8_trim(found.fill_null(""), PADDING + "\"'")


def _mask(flags: pa.Array) -> np.ndarray:
    return flags.to_numpy(zero_copy_only=False)

"""Reads names, units and the sampling rate from the lines around a text file's data."""

import re
from dataclasses import dataclass, field, replace
from itertools import pairwise

from polyrate.readers.tables.cells import kind
from polyrate.readers.tables.mentions import UNIT_KEY
from polyrate.readers.tables.table import Column, column, goes_round, header_date
from polyrate.readers.text.layout import COMMENT, Layout, split
from polyrate.readers.text.names import aligned, is_time_name, runs_on, without_key
from polyrate.readers.text.notes import with_notes
from polyrate.readers.text.rates import steps_in, with_rates

UNIT_WORD = (
    r"[mcunkd\xb5\u03bc]?(?:m|s|g|n|v|a|pa|hz|rad|e|\u03b5|strain|nm)|gal|in|ft|lbf?|kips?|sec|min|h"
    r"|micro\w+|milli\w+|deg ?c?|\xb0[cf]?|%|volts?|counts?|newtons?|seconds?|met(?:er|re)s?|ts|rn"
    r"|radians?|unitless|gpst|utc"
)
UNIT = re.compile(
    rf"[\[(].*[\])]|(?:{UNIT_WORD})(?:[/*. ]\(?(?:{UNIT_WORD})(?:\^?-?\d|\xb2|\*\*2)?\)?)*", re.I
)
EARLY = 300  # rows that show what a column holds


@dataclass(frozen=True)
class Header:
    format: str
    columns: list[Column]
    no_value: float | None = None  # the number that this format writes for none
    remark: str = ""
    warnings: list[str] = field(default_factory=list)


def describe(head: list[str], tail: list[str], layout: Layout, stated: list[str] | None) -> Header:
    """`tail` is the lines of words after the last row, and `stated` the study's names."""
    lines = [line for line in head[: layout.start] if any(_cells(line, layout))]
    rows = [_cells(line, layout) for line in lines]
    if special := _of_a_logger(rows, layout):
        return special
    body = [split(line, layout.delimiter) for line in head[layout.start : layout.start + EARLY]]
    body = [cells for cells in body if layout.is_data(cells)]
    named, united = _headings(rows, layout)
    names, remark = aligned(rows[named], lines[named], body, layout) if named >= 0 else ([], "")
    if rows and named < 0 and len(rows[-1]) != len(layout.kinds):
        commas = " Are commas both delimiter and decimal mark?" * (layout.delimiter == ",")
        remark = (
            f"its rows have {len(layout.kinds)} cells and the line above has {len(rows[-1])}, so "
            f"that was not taken as a header.{commas} `names` under [files] can list the columns."
        )
    units = _units(rows[united], rows[named], names, layout) if united >= 0 and names else []
    if stated:
        units = units if len(stated) == len(names) else []
        names, remark = stated, ""
    headings = {named if names and not stated else -1, united if units else -1}
    notes = [line for number, line in enumerate(lines) if number not in headings]
    notes += [" ".join(n for i, n in enumerate(names) if not any(_column(body, i)))]
    notes += [" ".join(cells[: layout.anchor]) for cells in body[:40] if layout.anchor > 1]

    columns = _columns(names, units, layout)
    for index, found in enumerate(columns):
        settings = index < layout.blank and "word" in map(kind, _column(body, index))
        columns[index] = replace(found, cycles=_cycles(body, index), words=found.words or settings)
    clocks = [i for i, c in enumerate(columns) if c.dates or is_time_name(c.label)]
    # A note's unit of time is no evidence that 1, 2, 3 are times.
    if not names and len(columns) > 1 and runs_on(body, 0) and not _counts_rows(body):
        clocks.append(0)
    data = [i for i, c in enumerate(columns) if not (i in clocks or c.words)]
    columns, rates = with_rates(columns, notes, data, layout.decimal)
    columns = with_notes(columns, notes + tail, clocks)
    if "SampleTimeFine" in names:
        return Header("Xsens MT" if lines[0].startswith("//") else "Xsens DOT", columns)
    warnings = [remark] if names and remark else []
    return Header("delimited text", columns, None, remark or rates, warnings)


def _cells(line: str, layout: Layout) -> list[str]:
    """A heading's cells, without a comment mark before them or a spreadsheet's padding after."""
    line = re.sub(rf"^\s*{COMMENT}+ *(?![,;\t])", "", line)
    cells = without_key(split(line, layout.delimiter), len(layout.kinds))
    if layout.delimiter == " " and len(cells) != len(layout.kinds):
        ways = (r"\s+(?![\s\[(])", r"\s{2,}|\t", r"\s*,\s*")  # names may hold spaces
        tried = (re.split(way, line.strip()) for way in ways)
        cells = next((c for c in tried if len(c) == len(layout.kinds)), cells)
        if layout.kinds[:2] == ["date", "date"] and len(cells) == len(layout.kinds) - 1:
            cells.insert(0, "date")
    if len(cells) == 1 and len(words := cells[0].split()) == len(layout.kinds) > 1:
        cells = words if is_time_name(words[0]) and column(words[0]).unit else cells
    mostly_named = 2 * sum(map(bool, cells)) > len(layout.kinds)
    while cells and not cells[-1] and not (mostly_named and len(cells) <= len(layout.kinds)):
        cells.pop()
    return cells


def _column(body: list[list[str]], index: int) -> list[str]:
    return ["".join(row[index : index + 1]) for row in body]


def _counts_rows(body: list[list[str]]) -> bool:
    cells = _column(body, 0)
    return all(map(str.isdecimal, cells)) and all(int(b) - int(a) == 1 for a, b in pairwise(cells))


def _cycles(body: list[list[str]], index: int) -> bool:
    cells = _column(body, index)
    return all(map(str.isdigit, cells)) and goes_round(cells)


def _headings(rows: list[list[str]], layout: Layout) -> tuple[int, int]:
    """Which row holds the names and which the units, among titles and notes; -1 for none."""
    width = len(layout.kinds)
    fitting = [
        i
        for i, cells in enumerate(rows)
        if (len(cells) == width if layout.delimiter == " " else len(cells) >= width)
        and not any(kind(cell) == "date" for cell in cells)
        and not _is_setting(cells)
        and not (width == 1 and re.search("[:=]", cells[0]))
        and set(cells) != {"-"}
        and not steps_in(",".join(cells))
    ]
    keyed = [i for i in fitting if re.search(rf"{UNIT_KEY}\W*$", rows[i][0], re.I)]
    named = [i for i in fitting if not ((i - 1 in fitting or i in keyed) and _are_units(rows[i]))]
    named = [i for i in named if i == named[-1] or not any(map(_is_key, rows[i][1:]))]
    if not named:
        return -1, -1
    timed = [i for i in named if _names_time(rows[i])]
    above_units = [i for i in named if i + 1 < len(rows) and _are_units(rows[i + 1])]
    chosen = (timed or above_units or named)[-1]
    below = rows[chosen + 1] if chosen + 1 < len(rows) else []
    if any(UNIT.fullmatch(cell[:40]) for cell in below) and len(below) <= len(rows[chosen]):
        return chosen, chosen + 1
    near = [*range(chosen + 1, min(chosen + 4, len(rows))), *range(max(chosen - 1, 0), chosen)]
    near += [i for i in keyed if i > chosen and _is_key(rows[i][0])]
    return chosen, next((i for i in near if _are_units(rows[i])), -1)


def _is_setting(cells: list[str]) -> bool:
    """True of "Station: A", "Peak E: 8.3 -9.9" and "Offset,0,0", though they fit the columns."""
    values = cells[1:]
    if len(set(values)) < len(values) and all(kind(cell) == "number" for cell in values):
        return not is_time_name(cells[0])
    if re.search(r"[:=]$|^sep=", cells[0]) or "=" in cells:
        return True
    return any(
        key.endswith((":", "=")) and re.match(r"[-+.]*\d", value) for key, value in pairwise(cells)
    )


def _units(cells: list[str], written: list[str], names: list[str], layout: Layout) -> list[str]:
    """The row of units in line with the names, or none if that is unsure: it is then a note."""
    if any(cell in names for cell in cells if cell and not UNIT.fullmatch(cell)):
        return []  # a row of a table of channels
    if _is_key(cells[0]):
        cells = ["", *cells[1:]]
    elif re.search(rf"\b{UNIT_KEY}\b", cells[0], re.I) or (
        len(cells) < len(names) and cells[0].strip("-") and not UNIT.fullmatch(cells[0])
    ):
        return []
    short = len(cells) < len(names) and is_time_name(names[0]) and cells[0].strip("-")
    if short or (layout.delimiter == " " and len(cells) != len(names)):  # which column lacks one?
        return cells if is_time_name(names[0]) and re.fullmatch(r"\W*m?s\w*\W*", cells[0]) else []
    if len(cells) > len(names):
        keyed = len(cells) == len(names) + 1 and not UNIT.fullmatch(cells[0])
        return cells[1:] if keyed else []
    return cells if len(names) in (len(written), len(cells)) else []


def _is_key(cell: str) -> bool:
    return bool(re.fullmatch(rf"\W*{UNIT_KEY}\W*", cell, re.I))


def _names_time(cells: list[str]) -> bool:
    return any(map(is_time_name, cells)) and not (len(cells) == 2 and kind(cells[1]) == "number")


def _are_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell not in ("", "-")]
    others = [cell for cell in filled if len(cell) > 40 or not UNIT.fullmatch(cell)]
    if len(others) == len(filled) or _names_time(others):
        return False
    return 2 * len(others) <= len(filled)


def _columns(names: list[str], units: list[str], layout: Layout) -> list[Column]:
    width = max(len(names), len(layout.kinds))
    names, units, kinds = ([*row, *[""] * width][:width] for row in (names, units, layout.kinds))
    return [column(n, u, k) for n, u, k in zip(names, units, kinds, strict=True)]


def _of_a_logger(rows: list[list[str]], layout: Layout) -> Header | None:
    """The headers that have a fixed form."""
    first = rows[0][0] if rows else ""
    if first == "TOA5" and len(rows) >= 3:
        return Header("Campbell TOA5", _columns(rows[1], rows[2], layout), no_value=-7999.0)
    wide = [cells for cells in rows if len(cells) >= max(layout.fewest, 2)]
    if first.startswith("HBM_CATMAN") and len(wide) >= 2:
        return _catman(wide, layout)
    if len(rows) == 2 and rows[0][-2:] == ["Start", "Increment"] and len(rows[1]) == len(rows[0]):
        # The first column counts the samples, and the last two cells are the time axis.
        start, step = map(float, rows[1][-2:])
        columns = _columns(rows[0][:-2], ["", *rows[1][1:-2]], layout)
        columns[0] = replace(columns[0], words=True)
        return Header("Rigol CSV", [replace(c, step=step, start=start) for c in columns])
    return None


def _catman(rows: list[list[str]], layout: Layout) -> Header:
    """Names, units, then a row for each setting, with a cell for each channel."""
    columns = _columns(rows[0], rows[1], layout)
    for cells in rows[2:]:
        for index, cell in enumerate(cells[: len(columns)]):
            if cell.startswith("dt"):
                step = next(iter(steps_in(cell, layout.decimal)), None)
                columns[index] = replace(columns[index], step=step)
            elif found := re.fullmatch(r"T0 ?= ?(\d\d)\.(\d\d)\.(\d{4}) (\S+)", cell):
                columns[index] = replace(
                    columns[index], date=header_date(found.expand(r"\3-\2-\1T\4"))
                )
    return Header("HBM catman", columns, no_value=-1e6)

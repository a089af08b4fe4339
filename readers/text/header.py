"""Reads names, units and the sampling rate from the lines above a text file's data."""

import re
from dataclasses import dataclass, replace

from polyrate.readers.tables.cells import kind
from polyrate.readers.tables.table import Column, column, fold, header_date
from polyrate.readers.text.layout import COMMENT, Layout, split
from polyrate.readers.time.clock import TIME_NAMES

UNIT_WORD = (
    r"[mcunkd\xb5\u03bc]?(?:m|s|g|n|v|a|pa|hz|rad|e|\u03b5|strain|nm)|gal|in|ft|lbf?|kips?|sec|min|h"
    r"|micro\w+|milli\w+|deg ?c?|\xb0[cf]?|%|volts?|counts?|newtons?|seconds?|met(?:er|re)s?|ts|rn"
)
UNIT = re.compile(
    rf"[\[(].*[\])]|(?:{UNIT_WORD})(?:[/*. ](?:{UNIT_WORD})(?:\^?-?\d|\xb2|\*\*2)?)*", re.I
)
AMOUNT = r"[\s:=,;\"']*(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)[\s,;\"']*"
BRACKETED = r"\s*(?:[\[(](\w+)[\])])?"
RATE = re.compile(
    rf"(?:\b(?:sampl\w*|update|output|scan|data)[ _]?(?:rate|freq\w*)|\bfs|abtastrate|^\W*rate)"
    rf"{BRACKETED}{AMOUNT}([a-z/]*)",
    re.I,
)
STEP = re.compile(
    rf"(?:\bdt|\bdelta[ _]?t|\btime[ _]?step|\bsampl\w*[ _]?(?:interval|period))"
    rf"{BRACKETED}{AMOUNT}([a-z\xb5]*)",
    re.I,
)
HERTZ = {"": 1, "hz": 1, "sps": 1, "s/s": 1, "samples/s": 1, "khz": 1e3, "ks/s": 1e3}
SECONDS = {"": 1, "s": 1, "sec": 1, "seconds": 1, "ms": 1e-3, "us": 1e-6, "\xb5s": 1e-6}


@dataclass(frozen=True)
class Header:
    format: str
    columns: list[Column]
    no_value: float | None = None  # the number that this format writes for none
    remark: str = ""


def describe(head: list[str], layout: Layout) -> Header:
    lines = head[: layout.start]
    rows = [cells for line in lines if any(cells := _cells(line, layout))]
    first = rows[0][0] if rows else ""
    if first == "TOA5" and len(rows) >= 3:
        return Header("Campbell TOA5", _columns(rows[1], rows[2], layout), no_value=-7999.0)
    wide = [cells for cells in rows if len(cells) >= max(layout.fewest, 2)]
    if first.startswith("HBM_CATMAN") and len(wide) >= 2:
        return _catman(wide, layout)
    names, units = _headings(rows, layout)
    step = _stated_step([line for line in lines if _cells(line, layout) != names])
    columns = [replace(found, step=step) for found in _columns(names, units, layout)]
    if "SampleTimeFine" in names:
        return Header("Xsens MT" if lines[0].startswith("//") else "Xsens DOT", columns)
    remark = ""
    if rows and not names:
        remark = (
            f"its rows have {len(layout.kinds)} cells and the line above has {len(rows[-1])}, "
            "so that was not taken as a header. Are commas both delimiter and decimal mark?"
        )
    return Header("delimited text", columns, remark=remark)


def _cells(line: str, layout: Layout) -> list[str]:
    """A heading's cells, without a comment mark before them or a spreadsheet's padding after."""
    line = re.sub(rf"^\s*{COMMENT}+ *(?![,;\t])", "", line)
    cells = split(line, layout.delimiter)
    if layout.delimiter == " " and len(cells) != len(layout.kinds):
        ways = (r"\s+(?![\s\[(])", r"\s{2,}|\t", r"\s*,\s*")  # names may hold spaces
        tried = (re.split(way, line.strip()) for way in ways)
        cells = next((c for c in tried if len(c) == len(layout.kinds)), cells)
        if layout.kinds[:2] == ["date", "date"] and len(cells) == len(layout.kinds) - 1:
            cells.insert(0, "date")
    mostly_named = 2 * sum(map(bool, cells)) > len(layout.kinds)
    while cells and not cells[-1] and not (mostly_named and len(cells) <= len(layout.kinds)):
        cells.pop()
    return cells


def _headings(rows: list[list[str]], layout: Layout) -> tuple[list[str], list[str]]:
    """The row of names and the row of units, among titles and notes."""
    width = len(layout.kinds)
    fitting = [
        i
        for i, cells in enumerate(rows)
        if (len(cells) == width if layout.delimiter == " " else len(cells) >= width)
        and not any(kind(cell) == "date" for cell in cells)
        and not re.search(r"[:=]$|^sep=", cells[0])
        and not (width == 1 and re.search("[:=]", cells[0]))
    ]
    named = [i for i in fitting if not (i - 1 in fitting and _are_units(rows[i]))]
    if not named:
        return [], []
    timed = [i for i in named if _names_time(rows[i])]
    above_units = [i for i in named if i + 1 < len(rows) and _are_units(rows[i + 1])]
    chosen = (timed or above_units or named)[-1]
    below = rows[chosen + 1] if chosen + 1 < len(rows) else []
    if any(UNIT.fullmatch(cell[:40]) for cell in below) and len(below) <= len(rows[chosen]):
        return rows[chosen], below
    near = [*rows[chosen + 1 : chosen + 4], *rows[max(chosen - 1, 0) : chosen]]
    return rows[chosen], next((cells for cells in near if _are_units(cells)), [])


def _names_time(cells: list[str]) -> bool:
    names = [fold(column(cell).name) for cell in cells]
    timed = any(re.fullmatch(pattern, name) for pattern in TIME_NAMES for name in names)
    return timed and not (len(cells) == 2 and kind(cells[1]) == "number")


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


def _stated_step(lines: list[str]) -> float | None:
    """Seconds between samples, from a note such as "Sampling rate: 200 Hz" or "dt = 5 ms"."""
    for line in lines:
        for pattern, sizes in ((RATE, HERTZ), (STEP, SECONDS)):
            found = pattern.search(line[:500])
            size = found and sizes.get((found[1] or found[3]).lower())
            if found and size and 0 < (amount := float(found[2].replace(",", ".")) * size) < 1e12:
                return 1 / amount if pattern is RATE else amount
    return None


def _catman(rows: list[list[str]], layout: Layout) -> Header:
    """Names, units, then a row for each setting, with a cell for each channel."""
    columns = _columns(rows[0], rows[1], layout)
    for cells in rows[2:]:
        for index, cell in enumerate(cells[: len(columns)]):
            if cell.startswith("dt"):
                columns[index] = replace(columns[index], step=_stated_step([cell]))
            elif found := re.fullmatch(r"T0 ?= ?(\d\d)\.(\d\d)\.(\d{4}) (\S+)", cell):
                columns[index] = replace(
                    columns[index], date=header_date(found.expand(r"\3-\2-\1T\4"))
                )
    return Header("HBM catman", columns, no_value=-1e6)

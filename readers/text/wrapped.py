"""One channel printed with several values a line, as Fortran programs write ground motions."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa

from polyrate.readers.tables.cells import PLAIN, numbers
from polyrate.readers.tables.table import Column, Table, check_loadable, in_memory
from polyrate.readers.text.names import is_time_name
from polyrate.readers.text.notes import with_notes
from polyrate.readers.text.rates import with_rates
from polyrate.readers.text.rows import Opener
from polyrate.readers.time.interleaving import smoother
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec

VALUE = re.compile(PLAIN.replace("e[", "[ed]["), re.I | re.ASCII)
DECLARED = re.compile(
    r"\(\s*\d+\s*[EFG]\d+\.\d+\s*\)|(?:values|points|samples) (?:per|a|/) ?(?:line|row)", re.I
)
COUNT = re.compile(r"(?<![\d.])\d+(?![\d.])")
COUNTING = re.compile(r"pts|points|samples|values|data|count|length|number|\bnp?\b", re.I)
FEWEST = 4  # lines of equal length, where the data are taken to begin
SAMPLE = 20_000  # values that show how the lines follow on


def wrapped_table(path: Path, open_: Opener, head: list[str], spec: FileSpec) -> Table | None:
    """The channel, if the file is of this kind. Raises InputError if it only may be."""
    if spec.wrapped is False or spec.names:
        return None
    start, rows = _first_rows(head, 1 if spec.wrapped else FEWEST)
    if not rows:
        if spec.wrapped:
            raise InputError(f"{path}: found no lines of several numbers, as `wrapped` says.")
        return None
    notes, grid = head[:start], np.array([[_float(cell) for cell in row] for row in rows])
    paired = grid.shape[1] % 2 == 0 and grid.shape[1] > 2 and _steady(grid[:, ::2].ravel())
    counted = not paired and len(grid) > 2 and _steady(grid[:, 0])
    values, names = grid[:, counted:], re.split(r"[,;\t]", notes[-1]) if notes else []
    timed = any(map(is_time_name, " ".join(names).split()))
    if values.shape[1] < 2 or (counted and timed and not spec.wrapped):
        return None
    flows = _flows_on(values)
    columnar = counted or (len(names) == grid.shape[1] and not re.search("[=:]", notes[-1]))
    declared = not columnar and any(map(DECLARED.search, notes))
    by_count = [] if columnar else _stated_counts(notes, values.size, len(head) - start)
    if not (spec.wrapped or paired or flows or declared or by_count):
        return None
    if not (spec.wrapped or paired or flows) and _has_channels(values):
        return None

    cells, short = _all_values(path, open_, start, grid.shape[1], counted)
    stated = [n for n in by_count if 0 <= len(cells) - n < grid.shape[1]]
    proven = declared or stated or (flows and short)
    if not (spec.wrapped or paired or proven):
        if not flows:
            return None
        raise InputError(
            f"{path}: each line's last value runs on into the next line's first, as if this were "
            f"one channel with {values.shape[1]} values a line. Under [files], set `wrapped` to "
            "true if it is, or to false if these are columns."
        )
    series = numbers(pa.array(cells), ".", spec.missing, lambda i: f"{path}, value {i + 1}")
    if stated and not series[stated[-1] :].any():  # zeros may fill up the last line
        series = series[: stated[-1]]
    arrays = [series[: len(series) // 2 * 2][k::2] for k in (0, 1)] if paired else [series]
    name = notes[-1].strip() if notes and re.fullmatch(r"\s*\w+\s*", notes[-1]) else ""
    columns = [Column("", "")] * paired + [Column(name, name)]
    columns, remark = with_rates(columns, notes, [len(columns) - 1], ".")
    columns = with_notes(columns, notes, [0] * paired)
    if paired:
        columns[0] = Column("time", "time", columns[0].unit)
    remark = remark or f"it is one channel, with {values.shape[1]} values a line."
    return Table(path, "wrapped text", columns, in_memory(arrays), remark=remark)


def _cells(line: str) -> list[str]:
    """The numbers of a line that holds nothing else. A minus sign may be all that parts two."""
    if "." not in line and re.search(r"\d,\d+[\s;]+\S", line):
        line = line.replace(",", ".")
    cells = re.sub(
        r"(?<=\d)-(?=\d*\.)|[,;\x1a]", lambda m: " -" if m[0] == "-" else " ", line
    ).split()
    whole = all(map(VALUE.fullmatch, cells)) and not re.search(r"[,;]\s*[,;]|^\s*[,;]", line)
    return cells if whole else []


def _float(cell: str) -> float:
    return float(cell.lower().replace("d", "e"))


def _first_rows(head: list[str], fewest: int) -> tuple[int, list[list[str]]]:
    """Where the first run of equally long lines of numbers begins, and its first lines."""
    runs: list[tuple[int, list[list[str]]]] = []
    rows: list[list[str]] = []
    for number, line in enumerate(head[:5000]):
        cells = _cells(line)
        if len(rows) >= FEWEST and (len(cells) != len(rows[0]) or len(rows) * len(cells) > SAMPLE):
            break
        if not rows or len(cells) != len(rows[0]):
            rows = []
            runs += [(number, rows)] * bool(cells)
        rows += [cells] * bool(cells)
    start, rows = max(runs, key=lambda run: len(run[1]) * len(run[1][0]), default=(0, []))
    return (start, rows) if len(rows) >= fewest and len(rows[0]) > 1 else (0, [])


def _steady(times: np.ndarray) -> bool:
    steps = np.diff(times)
    return bool(len(steps) and steps.min() > 0 and steps.max() < 1.5 * steps.min())


def _flows_on(grid: np.ndarray) -> bool:
    """Whether each value is nearer to the one before it in print than to the one above it."""
    along = np.diff(grid.ravel())[grid.shape[1] - 1 :].reshape(-1, grid.shape[1])
    return all(smoother(steps, np.diff(grid, axis=0)) for steps in along.T)


def _has_channels(grid: np.ndarray) -> bool:
    return smoother(np.diff(grid, axis=0), grid[1:, 0] - grid[:-1, -1])


def _stated_counts(notes: list[str], seen: int, lines: int) -> list[int]:
    """The numbers in the notes that could count all the values, and so cannot count the rows."""
    telling = [line for line in notes if COUNTING.search(line) or _cells(line)]
    found = {int(count) for line in telling for count in COUNT.findall(line) if len(count) < 10}
    return sorted(count for count in found if count > max(lines, 0.9 * seen))


def _all_values(
    path: Path, open_: Opener, start: int, width: int, counted: bool
) -> tuple[list[str], bool]:
    """Every value in the order of print, and whether the last line is short."""
    check_loadable(path, path.stat().st_size)
    cells: list[str] = []
    ended = short = 0
    with open_() as file:
        for number, line in enumerate(file, 1):
            row = _cells(line) if number > start else []
            if row and (ended or len(row) > width):
                raise InputError(
                    f"{path}, line {ended or number}: the lines of {width} values end here, but "
                    "more numbers follow. Put each series in a file of its own; or, if these are "
                    "columns, set `wrapped = false` under [files]."
                )
            cells += row[counted:]
            if number > start and line.strip() and len(row) < width:
                ended, short = ended or number, short or len(row)
    return cells, bool(short)

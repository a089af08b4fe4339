"""One channel printed with several values a line, as Fortran programs write ground motions."""

import os
import re
from dataclasses import dataclass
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
COUNT = re.compile(r"(?<![\d.])\d{1,9}(?![\d.])")
ONE_MOTION = re.compile(r"ground motion|accelerogram|earthquake|\bcomponent\b", re.I)
SEVERAL = re.compile(r"channels|columns|components|floors|sensors|stor(?:ey|ie)s", re.I)
FEWEST = 4  # lines of equal length, where the data are taken to begin
SAMPLE = 20_000  # values that show how the lines follow on


@dataclass(frozen=True)
class Lines:
    """The first lines of numbers in a file, and what stands above them."""

    notes: list[str]
    grid: np.ndarray
    expected: float  # values in the whole file, by its size

    @property
    def paired(self) -> bool:
        """Whether time and value alternate."""
        width = self.grid.shape[1]
        return width % 2 == 0 and width > 2 and _steady(self.grid[:, ::2].ravel())

    @property
    def counted(self) -> bool:
        """Whether each line begins with its number or its time."""
        return not self.paired and len(self.grid) > 2 and _steady(self.grid[:, 0])

    @property
    def kept(self) -> slice:
        """The cells of a line that are values. A punched card ended in its number."""
        card = len(self.grid) > 2 and not self.paired and np.all(np.diff(self.grid[:, -1]) == 1)
        return slice(int(self.counted), -1 if card else None)

    @property
    def values(self) -> np.ndarray:
        return self.grid[:, self.kept]

    @property
    def heading(self) -> list[str]:
        return re.split(r"[,;\t]", self.notes[-1]) if self.notes else []

    @property
    def flow(self) -> bool:
        """Whether each value follows on from the one before it in print, across the lines too."""
        grid, width = self.values, self.values.shape[1]
        along = np.diff(grid.ravel())[width - 1 :].reshape(-1, width)
        if all(smoother(steps, np.diff(grid, axis=0)) for steps in along.T):
            return True
        if len(grid) < 20 or not np.all(np.ptp(grid[1:-1], axis=0) > 0):
            return False
        # A noisy motion is not smooth, but all neighbours are still correlated alike.
        after = np.c_[grid[:-1, 1:], grid[1:, 0]]
        near, below = _correlations(grid[:-1], after), _correlations(grid[:-1], grid[1:]).mean()
        chance = 3 / np.sqrt(len(grid))
        return bool(np.ptp(near) < chance < min(near.min(), near.mean() - below))

    @property
    def like_columns(self) -> bool:
        """By their heading, or by values that follow on downwards."""
        grid = self.values
        headed = len(self.heading) == self.grid.shape[1] and not re.search("[=:]", self.notes[-1])
        return (
            self.counted or headed or smoother(np.diff(grid, axis=0), grid[1:, 0] - grid[:-1, -1])
        )

    @property
    def numbers(self) -> set[int]:
        return {int(count) for line in self.notes for count in COUNT.findall(line)}

    @property
    def stated_counts(self) -> list[int]:
        """The numbers in the notes that could count all the values, and not the lines."""
        return sorted(count for count in self.numbers if 0.6 < count / self.expected < 1.4)


def wrapped_table(path: Path, open_: Opener, head: list[str], spec: FileSpec) -> Table | None:
    """The channel, if the file is of this kind. Raises InputError if it only may be."""
    if spec.wrapped is False or spec.names:
        return None
    lines = _first_lines(open_, head, 1 if spec.wrapped else FEWEST)
    if lines is None or lines.values.shape[1] < 2:
        if spec.wrapped:
            raise InputError(f"{path}: found no lines of several numbers, as `wrapped` says.")
        return None
    timed = lines.counted and any(map(is_time_name, " ".join(lines.heading).split()))
    flow, notes = lines.flow and not timed, "\n".join(lines.notes)
    possible, declared = flow or not lines.like_columns, DECLARED.search(notes)
    titled = ONE_MOTION.search(notes) and not SEVERAL.search(notes)
    suspected = flow or (possible and (declared or titled))
    sure = spec.wrapped or lines.paired or len(lines.grid) == 1
    if not (sure or suspected or (possible and lines.stated_counts)):
        return None

    cells, short = _all_values(path, open_, lines)
    width = lines.values.shape[1]
    counts = [n for n in lines.stated_counts if 0 <= len(cells) - n < width]
    if not (sure or counts or short) and len(cells) // width in lines.numbers:
        return None  # the notes count the lines
    if sure or counts or (flow and (short or declared)):
        values = numbers(pa.array(cells), ".", spec.missing, lambda i: f"{path}, value {i + 1}")
        padded = counts and not values[counts[-1] :].any()  # zeros may fill up the last line
        return _table(path, lines, values[: counts[-1]] if padded else values)
    if suspected:
        raise InputError(
            f"{path}: this seems to be one channel with {width} values a line. Under [files], set "
            "`wrapped` to true if it is, or to false if these are columns."
        )
    return None


def _table(path: Path, lines: Lines, values: np.ndarray) -> Table:
    notes, paired = lines.notes, lines.paired
    arrays = [values[: len(values) // 2 * 2][k::2] for k in (0, 1)] if paired else [values]
    name = notes[-1].strip() if notes and re.fullmatch(r"\s*\w+\s*", notes[-1]) else ""
    columns = [Column("time", "time")] * paired + [Column(name, name)]
    columns, remark = with_rates(columns, notes, [len(columns) - 1], ".")
    columns = with_notes(columns, notes, [0] * paired)
    remark = remark or (
        f"it is one channel, with {lines.values.shape[1]} values a line. If those are columns, "
        "set `wrapped = false` under [files]."
    )
    return Table(path, "wrapped text", columns, in_memory(arrays), remark=remark)


def _cells(line: str) -> list[str]:
    """The numbers of a line that holds nothing else. A minus sign may be all that parts two."""
    if "." not in line and re.search(r"\d,\d+[\s;]+\S", line):
        line = line.replace(",", ".")
    cells = re.sub(r"[,;\x1a]", " ", re.sub(r"(?<=\d)-(?=\d*\.)", " -", line)).split()
    whole = all(map(VALUE.fullmatch, cells)) and not re.search(r"[,;]\s*[,;]|^\s*[,;]", line)
    return cells if whole else []


def _first_lines(open_: Opener, head: list[str], fewest: int) -> Lines | None:
    """The first run of equally long lines of numbers."""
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
    one_line = len(runs) == 1 and len(rows) == 1 and len(rows[0]) >= 50
    if len(rows) < fewest and not one_line:
        return None
    grid = np.array([[float(cell.lower().replace("d", "e")) for cell in row] for row in rows])
    with open_() as file:
        size = file.buffer.seek(0, os.SEEK_END)
        above, own = (
            len("\n".join(part).encode(file.encoding, "replace"))
            for part in (head[:start], head[start : start + len(rows)])
        )
    return Lines(head[:start], grid, grid.size * max((size - above) / own, 1))


def _correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Column by column."""
    first, second = ((x - x.mean(axis=0)) / x.std(axis=0) for x in (first, second))
    return np.mean(first * second, axis=0)


def _steady(times: np.ndarray) -> bool:
    steps = np.diff(times)
    return bool(len(steps) and steps.min() > 0 and steps.max() < 1.5 * steps.min())


def _all_values(path: Path, open_: Opener, lines: Lines) -> tuple[list[str], bool]:
    """Every value in the order of print, and whether the last line is short."""
    check_loadable(path, path.stat().st_size)
    start, width, kept = len(lines.notes), lines.grid.shape[1], lines.kept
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
            cells += row[kept]
            if number > start and line.strip() and len(row) < width:
                ended, short = ended or number, short or len(row)
    return cells, bool(short)

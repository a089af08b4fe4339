"""What every format is read into: named columns that are loaded on demand."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from polyrate.schemas.errors import InputError
from polyrate.schemas.limits import MAX_CELLS, MAX_COLUMNS, MAX_STEPS, MAX_WHOLE_FILE_BYTES

# Numbers, with NaN for no value; or dates, as text or timestamps; or words.
Cells: TypeAlias = np.ndarray | pa.ChunkedArray

UNIT_IN_NAME = re.compile(
    r"(.+?)[\s_]*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)|\{([^{}]*)\}|\s(?:/|in)\s+(\S+)"
    r"|/([mun\xb5]?s)|,\s*(m?g|m?s|k?N|[mcu\xb5]?m(?:/\S+)?))"
)
# Units that may end a name, as in disp_mm. Only g may as well mean something else: the ground.
UNIT_ENDING = re.compile(r"(.+)_(g|mg|mps2|mm|cm|um|kN|ue|ustrain|microstrain|mrad)")
WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")


@dataclass(frozen=True)
class Hint:
    """A unit that a file names without saying which column it is for."""

    unit: str
    note: str
    peak: float | None = None  # it holds only for a column whose peak is near this


@dataclass(frozen=True)
class Column:
    label: str  # as the file has it; empty where there is no header
    name: str  # the label without its unit
    unit: str | None = None
    dates: bool = False  # holds dates or times of day
    words: bool = False  # holds text, and so is no channel
    step: float | None = None  # seconds between samples, where the header says
    start: float = 0.0  # the first sample's time, where only the header says
    date: np.datetime64 | None = None  # when time was zero, where the header says
    noted: bool = False  # the unit is from a note or a property, where `scale` may stand in for it
    hints: tuple[Hint, ...] = ()
    alias: str = ""  # the sensor whose values it holds, in a long table
    cycles: bool = False  # its first rows go round a few whole numbers, which may be sensors'
    order: float = 0  # among the file's columns, where that is not the order of their tables


@dataclass(frozen=True)
class Rows:
    cells: dict[int, Cells]  # by position in Table.columns
    lines: np.ndarray | None = None  # each row's line in a text file
    warnings: list[str] = field(default_factory=list)
    empty: list[int] = field(default_factory=list)  # lines that hold nothing but delimiters
    new_rate: int | None = None  # the first line among the rows that states another rate

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"


Loader: TypeAlias = Callable[[Sequence[int]], Rows]


@dataclass(frozen=True, eq=False)
class Table:
    """A file, or a part of one such as a sheet or a group."""

    path: Path
    format: str
    columns: list[Column]
    load: Loader
    part: str = ""
    remark: str = ""  # why a column that the user expects may be missing
    source: "Table | None" = None  # the long table, if these are one sensor's rows of it

    def __post_init__(self) -> None:
        if len(self.columns) > MAX_COLUMNS:
            raise InputError(
                f"{self}: {len(self.columns):,} columns are over the limit of {MAX_COLUMNS:,}. "
                "Write a row for each sample and a column for each channel."
            )

    def __str__(self) -> str:
        return f"{self.path} ({self.part})" if self.part else str(self.path)

    def title(self, index: int) -> str:
        """A column as messages call it."""
        label = self.columns[index].label
        return f"column '{label}'" if label else f"column {index + 1}"


def column(label: str, unit: str | None = None, holds: str = "number") -> Column:
    """A column under a heading, which may hold the unit if none is given apart."""
    name = label = label.strip()
    unit = (unit or "").strip()
    if unit[:1] + unit[-1:] in ("[]", "()"):
        unit = unit[1:-1].strip()
    if found := UNIT_IN_NAME.fullmatch(label[:300].translate(WIDE_BRACKETS)):
        inner = found[found.lastindex or 0].strip()
        if inner == unit or not (unit or re.fullmatch(r"[\d,. ]+", inner)):
            name, unit = found[1], inner
    return Column(
        label, name, unit if unit not in ("", "-") else None, holds == "date", holds == "word"
    )


def goes_round(cells: Sequence[object]) -> bool:
    """Whether a column's first cells take a few values in turn."""
    turns = Counter(pair for pair in pairwise(cells) if pair[0] != pair[1])
    usual = sum(count for _, count in turns.most_common(len(set(cells))))
    return 1 < len(set(cells)) <= len(cells) / 3 and usual >= 0.8 * (len(cells) - 1)


def header_date(iso: str) -> np.datetime64 | None:
    """The date, unless it is spoilt or was never set: loggers then write 1904 or 1970."""
    try:
        return np.datetime64(iso[:29], "ns") if "1971" < iso < "2200" else None
    except ValueError:
        return None


@lru_cache(maxsize=4096)
def fold(name: str) -> str:
    """A name without the differences that nobody means: case, spacing, Unicode forms."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_]+", "_", re.sub("[\u200b\ufeff]", "", plain).strip())


def in_memory(arrays: Sequence[np.ndarray]) -> Loader:
    """The loader of a table whose format was read whole."""
    return lambda wanted: Rows({index: arrays[index] for index in wanted})


def check_size(where: object, rows: int, columns: int) -> None:
    if rows > MAX_STEPS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{where}: {rows:,} rows of {columns:,} columns are over the limit of {MAX_STEPS:,} "
            f"rows and {MAX_CELLS:,} values. Split it into records and use `polyrate reprocess`."
        )


def check_loadable(path: Path, size: int) -> None:
    """Refuse a file that would have to be held in memory whole, and is too large for that."""
    if size > MAX_WHOLE_FILE_BYTES:
        raise InputError(
            f"{path}: {size:,} bytes are over this format's limit of {MAX_WHOLE_FILE_BYTES:,}. "
            "Split the file, or save it as Parquet."
        )

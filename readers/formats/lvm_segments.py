"""The headers of an LVM file's segments, and the times that they give each channel's rows."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polyrate.readers.tables import units
from polyrate.readers.tables.cells import PLAIN
from polyrate.readers.tables.table import header_date
from polyrate.readers.text.layout import split
from polyrate.schemas.errors import InputError

X = "X_Value"


@dataclass(frozen=True)
class Segment:
    path: Path
    names: list[str]
    about: dict[str, list[str]]  # the header's lines, with their cells in line with `names`
    line: int  # that of the names

    @property
    def channels(self) -> list[int]:
        return [index for index, name in enumerate(self.names) if name not in (X, "Comment")]

    def text(self, key: str, index: int) -> str:
        """A channel's entry. With a time column for each channel, it may stand over that."""
        cells = self.about.get(key, []) + [""] * (len(self.names) + 1)
        paired = 1 < index <= len(self.names) and self.names[index - 1] == X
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

    def x_unit(self, index: int) -> str | None:
        """The unit of a channel's X axis; None if that is no time, as in a spectrum."""
        label = self.text("X_Unit_Label", index)
        if label.lower() in ("", "time"):
            timed = self.text("X_Dimension", index).lower() in ("", "time", "zeit", "unknown")
            return "s" if timed else None
        return label if units.factor(label, "s") else None

    def seconds(self, key: str, index: int) -> float:
        """X0 or Delta_X. Zero if the axis is no time."""
        unit = self.x_unit(index)
        return self.number(key, index) * (units.factor(unit, "s") or 0) if unit else 0.0

    def late(self, index: int) -> float:
        """Seconds by which a channel's date follows the first one's, unless X0 says so too."""
        date, zero = self.date(index), self.date(1)
        if date is None or zero is None:
            return 0.0
        late = float((date - zero) / np.timedelta64(1, "s"))
        told = self.seconds("X0", index) - self.seconds("X0", 1)
        return 0.0 if told and abs(late - told) < 1e-3 else late

    def lag(self, index: int) -> float:
        """Seconds by which a channel starts after the first one."""
        return self.seconds("X0", index) - self.seconds("X0", 1) + self.late(index)


def read_segments(
    path: Path, lines: Iterable[str], delimiter: str
) -> tuple[list[Segment], list[str]]:
    """Each segment's header, and the cells of the first row of data."""
    segments: list[Segment] = []
    about: dict[str, list[str]] = {}
    first_row: list[str] = []
    for number, line in enumerate(lines, 1):
        if line[0].isalpha() and not line.startswith(("NaN", "Inf")):
            cells = split(line.rstrip("\n"), delimiter)
            about[cells[0]] = cells
            if cells[0] == X:
                names = cells[: max(i for i, cell in enumerate(cells) if cell) + 1]
                # What a header leaves out stays as it was, if the channels are the same.
                before = segments[-1].about if segments and segments[-1].names == names else {}
                segments.append(Segment(path, names, before | about, number))
                about = {}
        elif segments and not first_row and line.strip():
            first_row = split(line.rstrip("\n"), delimiter)
            if segments[0].about.get("Multi_Headings", [])[1:2] == ["No"]:
                break
    return segments, first_row


def owners(segments: list[Segment], lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's segment, and each segment's first row."""
    owner = np.searchsorted([segment.line for segment in segments], lines) - 1
    return owner, np.searchsorted(owner, np.arange(len(segments)))


def by_date(segments: list[Segment], index: int) -> np.ndarray:
    """Seconds from the first segment's date to each one's; zeros if there are no dates."""
    dates = [segment.date(index) for segment in segments]
    if any(date is None for date in dates):
        return np.zeros(len(segments))
    return (np.array(dates) - dates[0]) / np.timedelta64(1, "s")


def segment_times(
    segments: list[Segment], index: int, lines: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """A channel's times by the headers: each segment begins at its X0, or else at its date."""
    owner, first = owners(segments, lines)
    steps = np.array([segment.seconds("Delta_X", index) for segment in segments])
    if not (steps > 0).all():
        raise no_step(segments[int((steps <= 0).argmax())], index)
    within = np.arange(len(lines)) - first[owner]
    counts = np.diff(first, append=len(lines))
    # Beside a longer channel, the rows after its last sample are empty.
    stated = np.array([segment.number("Samples", index) for segment in segments], int)
    beyond = (within >= stated[owner]) & ~np.isnan(values)
    trusted = (stated > 0) & (np.bincount(owner[beyond], minlength=len(segments)) == 0)
    counts = np.where(trusted, np.minimum(stated, counts), counts)
    starts = np.array([segment.seconds("X0", index) for segment in segments])
    if not np.ptp(starts):
        starts += by_date(segments, index)
    lengths, done = (counts * steps)[:-1], np.cumsum(counts) - counts
    # Delta_X is printed to few digits, so segments that follow on seem to miss by a little.
    follow = np.abs(np.diff(starts) - lengths) < 0.5 * steps[:-1] + 0.002 * lengths
    if not np.ptp(starts):
        starts = starts[0] + np.cumsum([0, *lengths])
    elif follow.all() and not np.ptp(steps) and done[-1]:
        steps = np.full(len(steps), (starts[-1] - starts[0]) / done[-1])
        starts = starts[0] + done * steps
    return np.where(within < counts[owner], starts[owner] + within * steps[owner], np.nan)


def sample_rows(segment: Segment, index: int, values: np.ndarray) -> np.ndarray:
    """The rows that are a channel's samples, under one header.

    Each write adds as many rows as its longest channel has, and leaves the others' cells empty.
    """
    rows, present = np.arange(len(values)), ~np.isnan(values)
    count = int(segment.number("Samples", index))
    if 0 < count < (block := block_rows(segment)):
        own = rows % block < count
        if not present[~own].any():
            return rows[own]
        if (np.diff(rows[present]) > 1).any():
            raise InputError(
                f"{segment.path}: '{segment.names[index]}' has its own rate, and not the {count} "
                "samples a write that its header says. Save it with an X column for each channel."
            )
    return rows


def block_rows(segment: Segment) -> int:
    return int(max(segment.number("Samples", index) for index in segment.channels))


def no_step(segment: Segment, index: int) -> InputError:
    return InputError(
        f"{segment.path}: above line {segment.line}, '{segment.names[index]}' has no Delta_X in "
        "a unit of time. Set `time = false` and `rate` under [files]."
    )

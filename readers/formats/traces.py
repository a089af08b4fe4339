"""ObsPy's traces, as tables."""

import io
import threading
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import obspy

from polyrate.readers.tables.table import Column, Rows, Table, check_loadable, check_size
from polyrate.schemas.errors import InputError

_READING = threading.Lock()  # libmseed reports its faults through global callbacks


def read_bytes(path: Path) -> bytes:
    check_loadable(path, path.stat().st_size)
    return path.read_bytes()


def read_traces(content: bytes, format: str, **options: object) -> tuple[list[Any], list[str]]:
    """The traces, and what ObsPy had to say of them.

    ObsPy gets no path, which it would take for a glob or a URL, and is never left to find the
    format, for it would try to unpickle the file.
    """
    with _READING, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stream = obspy.read(io.BytesIO(content), format, check_compression=False, **options)
    said = [" ".join(str(w.message).split()) for w in caught if issubclass(w.category, UserWarning)]
    return list(stream), said


def trace_table(
    path: Path,
    format: str,
    segments: Sequence[Any],
    unit: str | None,
    notes: Sequence[str] = (),
    part: str = "",
) -> Table:
    """One channel from its segments, which share a rate. Gaps have no values."""
    segments = sorted(segments, key=lambda segment: segment.stats.starttime)
    stats = segments[0].stats
    label = segments[0].id.strip(".") or "trace"
    dated = 1970 < stats.starttime.year < 2200  # a clock that was never set starts in 1970
    column = Column(
        label,
        stats.channel or label,
        unit,
        step=stats.delta,
        start=0.0 if dated else stats.starttime.timestamp,
        date=np.datetime64(stats.starttime.ns, "ns") if dated else None,
    )

    def load(_: Sequence[int]) -> Rows:
        values, remarks = _joined(f"{path}, {label}", segments)
        return Rows({0: values}, warnings=[*(f"{path}: {note}" for note in notes), *remarks])

    return Table(path, format, [column], load, part)


def counts_or_unknown(segments: Sequence[Any]) -> str | None:
    """Whole numbers are a digitiser's counts, in whatever type they are stored."""
    return "counts" if all((s.data == np.round(s.data)).all() for s in segments) else None


def _joined(where: str, segments: Sequence[Any]) -> tuple[np.ndarray, list[str]]:
    zero, step = segments[0].stats.starttime, segments[0].stats.delta
    firsts = [round((s.stats.starttime - zero) / step) for s in segments]
    length = max(first + len(s) for first, s in zip(firsts, segments, strict=True))
    check_size(where, length, 1)
    values, clash, moved = np.full(length, np.nan), np.zeros(length, bool), 0.0
    for first, segment in zip(firsts, segments, strict=True):
        rows = slice(first, first + len(segment))
        clash[rows] |= ~np.isnan(values[rows]) & (values[rows] != segment.data)
        values[rows] = segment.data
        ends = (segment.stats.starttime, rows.start), (segment.stats.endtime, rows.stop - 1)
        moved = max(moved, *(abs(time - zero - row * step) for time, row in ends))
    if moved > step:
        raise InputError(f"{where}: the rate drifts between its segments. Resample it with ObsPy.")
    notes = []
    if len(segments) > 1 and (lost := int(np.isnan(values).sum())):
        notes.append(f"{where}: {lost:,} samples are missing between {len(segments)} segments.")
    if clash.any():
        values[clash] = np.nan
        notes.append(f"{where}: segments overlap and differ in {clash.sum():,} samples, left out.")
    if len(segments) > 1 and moved > 0.02 * step:
        notes.append(f"{where}: segments were moved by up to {moved:.2g} s, onto a steady rate.")
    return values, notes

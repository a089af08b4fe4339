"""Reads a logger's rows as they arrive.

The first table of each layout goes through the same search for columns and units as a record does.
What that finds is kept as a plan, by which each later table is read in microseconds.
"""

from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from polyrate.readers.frames import Frames, labelled
from polyrate.readers.ingest.differences import differences, wait
from polyrate.readers.ingest.units import si_unit, to_si
from polyrate.readers.tables.table import Table
from polyrate.readers.time.clock import (
    EPOCH,
    Clock,
    seconds_per_count,
    time_columns,
    time_columns_of,
)
from polyrate.readers.time.series import OVERFLOW, TimedColumn
from polyrate.schemas.errors import InputError
from polyrate.schemas.online import LoggerState, ReaderState
from polyrate.schemas.study import FileSpec, Study

Chunk = tuple[np.ndarray, np.ndarray]  # increasing seconds; and values in SI, NaN for no sample
RATE_SAMPLES = 8  # from which a channel's rate is checked
RATE_OFF = 1.5  # a factor: the calibrated noise is that of one sample at the calibrated rate
INDEX = -1  # as the place of the time among a DataFrame's columns


class _Plan(NamedTuple):
    """How one channel is read from a DataFrame."""

    name: str
    places: list[int]  # of its columns
    weights: np.ndarray  # that average them, take off `minus`, and convert to SI
    time: int | None  # the place of its time; None if the rows are evenly spaced
    unit: float  # seconds per count of the time, or from one row to the next
    spec: FileSpec
    delay: float
    part: Literal["whole", "own", "minus"]  # not whole where another logger has the `minus` column
    factor: float | None  # to SI; None for a `minus` column that names no unit


class ChunkReader:
    def __init__(
        self, study: Study, offsets: Mapping[str, float], intervals: Mapping[str, float]
    ) -> None:
        """Reads the channels that have an offset and an expected interval, in SI."""
        self.study, self.offsets, self.intervals = study, offsets, intervals
        self.state = ReaderState({name: LoggerState() for name in offsets})
        self.warnings: list[str] = []
        self._plans: dict[tuple, list[_Plan]] = {}

    def read(self, tables: Any) -> list[tuple[str, Chunk]]:
        """Each channel's new rows. A bad table raises InputError, and then nothing has changed."""
        channels = {name: replace(logger) for name, logger in self.state.channels.items()}
        state, chunks = replace(self.state, channels=channels), []
        for label, file, frame in labelled(tables, "tables"):
            if not len(frame):
                continue
            layout = file, tuple(frame.columns.tolist()), type(frame.index), frame.index.name
            if layout not in self._plans:
                self._plans[layout] = self._planned(label, file, frame)
            cells = frame.to_numpy()
            for plan in self._plans[layout]:
                time, values = self._chunk(label, frame, cells, plan, state)
                if len(time):
                    chunks.append((plan.name, (time, values - self.offsets[plan.name])))
        self.state = state
        return chunks

    def _chunk(
        self, label: str, frame: pd.DataFrame, cells: np.ndarray, plan: _Plan, state: ReaderState
    ) -> Chunk:
        own, minus = state.channels[plan.name], f"{plan.name}.minus"
        logger = state.channels.setdefault(minus, LoggerState()) if plan.part == "minus" else own
        time = _seconds(label, frame, cells, plan, state, logger) - plan.delay
        values = _numbers(label, frame, cells, plan)
        if plan.part == "minus":
            time, values = time[np.isfinite(values)], values[np.isfinite(values)]
        elif not own.checked:
            self._check_rate(label, plan.name, own, time[np.isfinite(values)])
        if plan.part == "whole":
            return time, values
        logger.factor = plan.factor
        wait(logger, time, values)
        return differences(own, state.channels.get(minus, LoggerState()), self.intervals[plan.name])

    def _planned(self, label: str, file: str | None, frame: pd.DataFrame) -> list[_Plan]:
        head = frame.iloc[:100]
        given = head if file is None else {file: head}
        frames = Frames(self.study, given, label.partition("[")[0] if file else label)
        plans = []
        for key, spec in self.study.channels.items():
            own = spec.model_copy(update={"minus": None})
            base = own.model_copy(update={"column": spec.minus, "file": None})
            has_base = spec.minus is not None and frames.holds(key, base)
            if frames.holds(key, spec):
                whole = has_base or spec.minus is None
                sources = frames.sources(key, spec if whole else own)
                plans.append(
                    self._plan(label, frames, head, key, sources, "whole" if whole else "own")
                )
            elif has_base:
                plans.append(
                    self._plan(label, frames, head, key, frames.sources(key, base), "minus")
                )
        if not plans:
            raise InputError(
                f"{label}: it has none of the study's channels, {', '.join(self.offsets)}. Its "
                f"columns are {', '.join(map(str, frame.columns[:12]))}."
            )
        return [plan for plan in plans if plan.name in self.offsets]

    def _plan(
        self,
        label: str,
        frames: Frames,
        head: pd.DataFrame,
        key: str,
        sources: list[list[tuple[Table, int]]],
        part: Literal["whole", "own", "minus"],
    ) -> _Plan:
        spec, places = self.study.channels[key], [parts[0] for parts in sources]
        table, first = places[0]
        if table.source:
            raise InputError(f"{label}: give each sensor a column, as DataFrame.pivot does.")
        shift = len(table.columns) - head.shape[1]  # the index stands first, if it is read
        averaged = len(places) - (spec.minus is not None and part != "own")
        si = si_unit(self.study, key, table.columns[first].unit)
        weights, factor = [], None
        for number, (_, index) in enumerate(places):
            if number < averaged or table.columns[index].unit:
                values = pd.to_numeric(head.iloc[:, index - shift], errors="coerce").to_numpy(float)
                column = TimedColumn(table, index, Clock(np.zeros(0), "steps"), values)
                factor = to_si(key, spec, si, column, self.warnings)
            weights.append((factor or 1.0) * (1 / averaged if number < averaged else -1))
        settings = frames.spec(table.path)
        return _Plan(
            key.split(".", 1)[1],
            [index - shift for _, index in places],
            np.ones(1) if part == "minus" else np.array(weights),
            *_time_of(label, table, first, settings, head, shift),
            settings,
            0.0 if part == "minus" else spec.known_delay,  # that is the fault of its own logger
            part,
            factor,
        )

    def _check_rate(self, label: str, name: str, logger: LoggerState, time: np.ndarray) -> None:
        logger.recent = (*logger.recent, *time[:RATE_SAMPLES].tolist())
        if len(steps := np.diff(np.unique(logger.recent))) < RATE_SAMPLES - 1:
            return
        interval, expected = float(np.median(steps)), self.intervals[name]
        if not 1 / RATE_OFF < interval / expected < RATE_OFF:
            raise InputError(
                f"{label}: {name} comes at {1 / interval:.4g} Hz, and was calibrated at "
                f"{1 / expected:.4g} Hz. Give the time in the unit that the calibration's records "
                "had, and one logger's rows in each table; or calibrate at this rate."
            )
        logger.recent, logger.checked = (), True


def _time_of(
    label: str, table: Table, channel: int, spec: FileSpec, frame: pd.DataFrame, shift: int
) -> tuple[int | None, float]:
    """The place of a channel's time among the frame's columns, and the seconds in one count."""
    times = time_columns_of(table, channel, time_columns(table, spec))
    if not times and spec.rate:
        return None, 1 / spec.rate
    if len(times) != 1:
        raise InputError(
            f"{label}: give one time column or index, with seconds or with dates. Under [files] in "
            "the study, `time` names another column, and `rate` stands in for one."
        )
    place = max(times[0] - shift, INDEX)
    first = frame.index[0] if place == INDEX else frame.iloc[0, place]
    if table.columns[times[0]].dates or isinstance(first, pd.Timedelta):
        return place, 1.0
    return place, seconds_per_count(table, times[0], spec, pd.to_numeric(first, errors="coerce"))


def _seconds(
    label: str,
    frame: pd.DataFrame,
    cells: np.ndarray,
    plan: _Plan,
    state: ReaderState,
    logger: LoggerState,
) -> np.ndarray:
    """The rows' times, from the reader's origin. That is a whole second, so dates stay precise."""
    spec, dated = plan.spec, False
    if plan.time is None:
        whole, time = 0, plan.unit * (logger.rows + np.arange(len(frame)))
    elif plan.time != INDEX and cells.dtype == float:
        whole, time = 0, cells[:, plan.time] * plan.unit
    else:
        stamps = frame.index if plan.time == INDEX else pd.Index(frame.iloc[:, plan.time])
        whole, time, dated = _stamped(label, stamps, plan)
    if not (np.isfinite(time).all() and (time[1:] > time[:-1]).all()):
        row = int(np.argmin(np.isfinite(time) & (np.diff(time, prepend=-np.inf) > 0)))
        raise InputError(f"{label}, row {row + 1}: the time is missing, or does not increase.")
    dated |= bool(time[0] > EPOCH[0])
    if logger.first is None:
        logger.first = whole + float(time[0])
    logger.rows += len(frame)
    if isinstance(start := spec.start, datetime):
        start, dated = start.replace(tzinfo=start.tzinfo or UTC).timestamp(), True
    elif start is not None:
        dated = False
    shift = 0.0 if start is None else start - logger.first
    if state.dated is None:
        state.dated, state.origin = dated, int(whole + time[0] + shift)
    if dated != state.dated:
        raise InputError(
            f"{label}: some tables have dates and others do not, so their clocks cannot be "
            "matched. Give dates in all, or seconds in all."
        )
    return time + (whole - (state.origin or 0) + shift)


def _stamped(label: str, stamps: pd.Index, plan: _Plan) -> tuple[int, np.ndarray, bool]:
    """A whole second, the seconds after it, and whether they are dates."""
    if stamps.dtype.kind in "fiu":
        return 0, stamps.to_numpy(float) * plan.unit, False
    if stamps.dtype.kind == "m":
        return 0, stamps.total_seconds().to_numpy(float), False
    try:
        if stamps.dtype.kind != "M":
            stamps = pd.to_datetime(stamps, format="ISO8601")
        if stamps.tz is None and plan.spec.timezone not in (None, "GPS"):
            stamps = stamps.tz_localize(plan.spec.timezone)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{label}: {str(error)[:150]} Give the dates as datetimes in UTC."
        ) from None
    counts = stamps.as_unit("ns").asi8
    whole = int(counts[0] // 10**9)
    return whole, np.where(stamps.isna(), np.nan, (counts - whole * 10**9) / 1e9), True


def _numbers(label: str, frame: pd.DataFrame, cells: np.ndarray, plan: _Plan) -> np.ndarray:
    columns = cells[:, plan.places]
    if columns.dtype != float:
        try:
            part = frame.iloc[:, plan.places]
            part = part.mask(part.isin(plan.spec.missing)) if plan.spec.missing else part
            columns = part.to_numpy(float, na_value=np.nan)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"{label}: the column of {plan.name} must hold numbers: {error}."
            ) from None
    absent = ~(abs(columns) < OVERFLOW)
    for marker in (x for x in plan.spec.missing if not isinstance(x, str)):
        absent |= columns == marker
    return np.where(absent, np.nan, columns) @ plan.weights

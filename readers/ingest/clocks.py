"""Puts the columns of a record on one clock, and joins those that span several files."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from polyrate.readers.ingest.gps import in_utc
from polyrate.readers.tables.table import check_size
from polyrate.readers.time.clock import Clock
from polyrate.readers.time.dates import SECOND
from polyrate.readers.time.series import Disorder, TimedColumn, without_repeats
from polyrate.readers.time.steady import typical_step
from polyrate.schemas.errors import InputError

DATED = ("zoned", "local")
Signal = tuple[np.ndarray, np.ndarray]  # times and values


def common_times(
    columns: Sequence[list[TimedColumn]],
    warnings: list[str],
    delays: Mapping[Clock, float] | None = None,
) -> tuple[dict[Clock, np.ndarray], int | None]:
    """For each clock, seconds after a zero that all share; and that zero in seconds since 1970, if
    there are dates. Each column is in parts."""
    everything = [series for parts in columns for series in parts]
    _check_dates(everything, warnings)
    clocks = {series.clock: series.clock for series in everything}
    if all(clock.date is not None or clock.kind in DATED for clock in clocks.values()):
        clocks = {key: _by_header(clock) for key, clock in clocks.items()}
    else:
        clocks |= _from_earliest_header(clocks)
        for parts in columns:
            clocks |= _end_to_end(parts, warnings)
    clocks |= in_utc(clocks, everything, delays or {}, warnings)
    dated = [clock for clock in clocks.values() if clock.kind in DATED]
    if dated and len(dated) < len(clocks):
        _check_mixed(everything, warnings)
        first = min(dated, key=lambda clock: clock.origin + clock.seconds[0])
        for key, clock in clocks.items():
            if clock.kind not in DATED:
                clocks[key] = Clock(clock.seconds + first.seconds[0], first.kind, first.origin)
    origin = min(clock.origin for clock in clocks.values())
    times = {key: shifted(c.seconds, float(c.origin - origin)) for key, c in clocks.items()}
    return times, origin if dated else None


def shifted(time: np.ndarray, by: float) -> np.ndarray:
    """No copy for no shift, so that the channels of a long record share their times."""
    return time + by if by else time


def _by_header(clock: Clock) -> Clock:
    if clock.date is None or clock.kind in DATED:
        return clock
    whole, rest = divmod(int(clock.date.astype("datetime64[ns]").astype(np.int64)), SECOND)
    return Clock(clock.seconds + rest / SECOND, "local", clock.origin + whole)


def _from_earliest_header(clocks: dict[Clock, Clock]) -> dict[Clock, Clock]:
    """Beside files without dates, the headers' dates still tell which file began how much later."""
    dates = {key: clock.date for key, clock in clocks.items() if clock.date is not None}
    later = {
        key: (date - min(dates.values())) / np.timedelta64(1, "s") for key, date in dates.items()
    }
    return {key: _later(clocks[key], float(by)) for key, by in later.items()}


def _end_to_end(parts: list[TimedColumn], warnings: list[str]) -> dict[Clock, Clock]:
    """Clocks for the parts of a column that have only a rate, in the order of their names."""
    clocks = [part.clock for part in parts]
    if len(parts) == 1 or any(
        c.kind != "steps" or c.date is not None or c.seconds[0] for c in clocks
    ):
        return {}
    names = ", ".join(part.table.path.name for part in parts[:6])
    warnings.append(f"Files without times were joined end to end, in this order: {names}.")
    step = typical_step(clocks[0].seconds) or 0
    spans = [len(clock.seconds) * (typical_step(clock.seconds) or step) for clock in clocks]
    starts = np.cumsum([0, *spans[:-1]])
    return {clock: _later(clock, by) for clock, by in zip(clocks, starts, strict=True)}


def _later(clock: Clock, by: float) -> Clock:
    return replace(clock, seconds=shifted(clock.seconds, by))


def check_time_units(everything: list[TimedColumn]) -> None:
    """Bare counts with steps of 1 or more are seconds only if a faster channel bears that out."""
    doubtful = [
        s for s in everything if s.clock.assumed and (typical_step(s.clock.seconds) or 0) > 0.999
    ]
    sure = [s for s in everything if not any(s is other for other in doubtful)]
    longest = max((np.ptp(s.clock.seconds) for s in sure), default=0)
    for series in doubtful:
        if np.ptp(series.clock.seconds) > 20 * longest:
            raise InputError(
                f"{series.table}: the time advances by {typical_step(series.clock.seconds):.6g} "
                'a row, in no stated unit. Set `time_unit` under [files], such as "ms" or "s". '
                "If another column is the time, name it as `time`."
            )


def _check_dates(everything: list[TimedColumn], warnings: list[str]) -> None:
    dated = [series for series in everything if series.clock.kind in DATED]
    if unsure := next((series for series in dated if series.clock.ambiguous), None):
        problem = f"{unsure.table}: the date {unsure.clock.ambiguous} may have day or month first"
        if any(series.clock.ambiguous != unsure.clock.ambiguous for series in dated):
            raise InputError(f'{problem}. Set `date_order` to "dmy" or "mdy" under [files].')
        warnings.append(f"{problem}. Within one day it changes nothing; `date_order` settles it.")
    local = next((series for series in dated if series.clock.kind == "local"), None)
    if local and any(series.clock.kind == "zoned" and not series.clock.gps for series in dated):
        warnings.append(
            f"{local.table}: its dates have no zone, though other files' have, and were taken as "
            "UTC. Set `timezone` under [files]."
        )


def _check_mixed(everything: list[TimedColumn], warnings: list[str]) -> None:
    dated = next(series for series in everything if series.clock.kind in DATED)
    for series in everything:
        problem = f"{series.table} has no dates, but {dated.table} has"
        remedy = "Under [files], give the time of a file's first row as `start`."
        if series.clock.kind == "counted":
            raise InputError(f"{problem}, so their clocks cannot be matched. {remedy}")
        if series.clock.kind == "steps":
            warnings.append(f"{problem}. They were taken to start together. {remedy}")


def join(parts: list[tuple[TimedColumn, Signal]]) -> Signal:
    """One column from its parts, in order of time. Where parts overlap they must agree."""
    if len(parts) == 1:
        return parts[0][1]
    parts = sorted(parts, key=lambda part: part[1][0][0])
    ends = np.cumsum([len(time) for _, (time, _) in parts])
    check_size(parts[0][0], int(ends[-1]), 1)
    time, values = (np.concatenate([samples[k] for _, samples in parts]) for k in (0, 1))
    try:
        time, (values,) = without_repeats(time, [values], 0.01 * (typical_step(time) or 0))
    except Disorder as fault:
        late = int(np.searchsorted(ends, fault.row, side="right"))
        raise InputError(
            f"{parts[late][0]} overlaps {parts[late - 1][0].table} in time, with conflicting "
            "values. Narrow `file` to one channel's files, or give each its `start` under [files]."
        ) from None
    return time, values


def check_overlap(spans: dict[str, tuple[float, float]], where: object) -> None:
    """Refuse a record that falls into stretches with no channel in common."""
    (reaching, (_, reach)), *later = sorted(spans.items(), key=lambda item: item[1])
    for name, (start, end) in later:
        if start > reach:
            raise InputError(
                f"{where}: {name} ({start:.6g} to {end:.6g} s) does not overlap {reaching} "
                f"({spans[reaching][0]:.6g} to {reach:.6g} s). Check `time_unit`, `timezone` and "
                "`start` under [files], or correct the channel's clock with `delay`."
            )
        if end > reach:
            reaching, reach = name, end

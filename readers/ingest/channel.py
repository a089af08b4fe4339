"""Makes one channel of its columns: averaged, less a base, less an offset, within the window."""

from dataclasses import replace

import numpy as np

from polyrate.readers.ingest.clocks import Signal, join, shifted
from polyrate.readers.ingest.units import is_assumed, si_unit, to_si
from polyrate.readers.time.clock import Clock
from polyrate.readers.time.series import TimedColumn
from polyrate.readers.time.steady import typical_step
from polyrate.schemas.errors import InputError
from polyrate.schemas.record import Channel
from polyrate.schemas.study import Study

EDGE = 1e-9  # seconds by which rounding may put a sample outside a window
FEWEST_QUIET = 20  # samples; with fewer, the noise is better found from the whole record


def assemble(
    study: Study,
    key: str,
    columns: list[list[TimedColumn]],
    times: dict[Clock, np.ndarray],
    warnings: list[str],
) -> Channel:
    """A channel over the whole record, from its columns' parts. `minus` is the last column."""
    spec, first = study.channels[key], columns[0][0]
    si = si_unit(study, key, first.column.unit)
    averaged = len(columns) - (spec.minus is not None)
    samples, factor = [], 1.0
    for number, parts in enumerate(columns):
        scaled = []
        for part in parts:
            if number < averaged or part.column.unit:  # else `minus` is in the channel's unit
                factor = to_si(key, spec, si, part, warnings)
            values = part.values if factor == 1 else part.values * factor
            # `delay` is the fault of the channel's own logger, and not of one that gives `minus`.
            apart = number == averaged and part.table not in [own.table for own in columns[0]]
            scaled.append(
                (part, (shifted(times[part.clock], spec.known_delay if apart else 0), values))
            )
        samples.append(join(scaled))
    time, values, base = combine(samples[:averaged], *samples[averaged:])
    source = "; ".join(_describe(parts) for parts in columns[:averaged])
    if not len(time):
        shared = " at times that all its columns share" if len(columns) > 1 else ""
        raise InputError(f"{first}: there are no values for {key}{shared}.")
    assumed = any(is_assumed(key, spec, si, p) for parts in columns[:averaged] for p in parts)
    time = shifted(time, -spec.known_delay)
    return Channel(time, values, source, base=base, unit=si, unit_assumed=assumed)


def _describe(parts: list[TimedColumn]) -> str:
    more = f" and {len(parts) - 1} more" if len(parts) > 1 else ""
    return f"{parts[0].table.path.name}{more}, {parts[0].table.title(parts[0].index)}"


def combine(
    columns: list[Signal], base: Signal | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Times, values and base of the samples where every column has a value.

    An average of fewer columns would jump by their offsets, so such a sample is dropped.
    """
    time, values = columns[0]
    if len(columns) > 1:
        values = (values + sum(_at(time, other) for other in columns[1:])) / len(columns)
    subtracted = None if base is None else _at(time, base)
    if subtracted is not None:
        values = values - subtracted
    present = np.isfinite(values)
    if present.all():
        return time, values, subtracted
    return time[present], values[present], None if subtracted is None else subtracted[present]


def _at(time: np.ndarray, column: Signal) -> np.ndarray:
    """A column at other times: linear between its samples, and NaN in its gaps and beyond."""
    own, values = column
    if own is time:
        return values
    present = np.isfinite(values)
    step = typical_step(own[present])
    if step is None:
        return np.full(len(time), np.nan)
    own, values = own[present], values[present]
    after = np.clip(np.searchsorted(own, time), 1, len(own) - 1)
    since, until = time - own[after - 1], own[after] - time
    on_sample = np.minimum(np.abs(since), np.abs(until)) < 1e-3 * step
    between = (since > 0) & (until > 0) & (since + until < 1.6 * step)
    return np.where(on_sample | between, np.interp(time, own, values), np.nan)


def trim(study: Study, key: str, channel: Channel, warnings: list[str]) -> Channel:
    """The channel within the window, with its offset taken off and its quiet noise measured."""
    spec, span = study.channels[key], study.record
    rows = _within(channel.time, span.window)
    values = channel.values[rows]
    if not len(values):
        raise InputError(f"{study.path}: record.window {_misses(key, channel)}")
    quiet = channel.values[_within(channel.time, span.quiet) if span.quiet else slice(0)]
    if isinstance(spec.offset, float):
        offset = spec.offset
    elif spec.offset == "mean":
        offset = float(values.mean())
    else:
        offset = float(quiet.mean()) if len(quiet) else 0.0
        if span.quiet and not len(quiet):
            warnings.append(f"record.quiet {_misses(key, channel)} No offset was taken off it.")
    telling = len(quiet) >= FEWEST_QUIET and np.ptp(quiet) > 0
    return replace(
        channel,
        time=channel.time[rows] if span.window else channel.time,
        values=values - offset if offset else values,
        base=None if channel.base is None else channel.base[rows],
        offset=offset,
        quiet_noise=float(quiet.std(ddof=1)) if telling else None,
    )


def check_quiet(study: Study, channels: dict[str, Channel]) -> None:
    """One channel may start too late for the quiet stretch, but not all of them."""
    if not any(len(c.time[_within(c.time, study.record.quiet)]) for c in channels.values()):
        raise InputError(f"{study.path}: record.quiet {_misses(*next(iter(channels.items())))}")


def _within(time: np.ndarray, window: tuple[float, float] | None) -> slice:
    if window is None:
        return slice(None)
    return slice(*np.searchsorted(time, [window[0] - EDGE, window[1] + EDGE]))


def _misses(key: str, channel: Channel) -> str:
    span = f"{channel.time[0]:.6g} to {channel.time[-1]:.6g} s"
    return f"holds no samples of {key}, which runs from {span}."

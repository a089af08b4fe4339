"""Recognises a steady rate in times that were rounded for print, and restores it."""

from collections.abc import Iterator

import numpy as np

FEWEST = 6  # samples; fewer prove no rate


def typical_step(time: np.ndarray) -> float | None:
    """The mean step between samples, gaps aside. A long record's start is enough to tell."""
    steps = np.diff(time[:200_000])
    steps = steps[steps > 0]
    if not len(steps):
        return None
    return float(steps[steps < 1.6 * np.median(steps)].mean())


def restore(time: np.ndarray, precision: float) -> np.ndarray:
    """Increasing times on the steady grid that they were rounded from, or else as they are.

    `precision` is the resolution of the number type that held them.
    """
    step = typical_step(time)
    if step is None or len(time) < FEWEST:
        return time
    slack = _resolution(time, precision) + precision
    if slack > 0.55 * step:  # the digits are the step's own, so only the number type has rounded
        slack = 2 * precision
    if slack < 1e-9 * step or slack > 0.55 * step:
        return time
    if np.ptp(np.diff(time)) < 1e-9 * step + _noise(time):
        return time  # the common case, spared the arrays below
    count = np.concatenate([[0.0], np.cumsum(np.rint(np.diff(time) / step))])
    if not (np.diff(count) > 0).all():
        return time
    scatter = np.ptp(time - count * (time[-1] - time[0]) / count[-1])
    if not 1e-9 * step + _noise(time) < scatter <= 2.001 * slack:
        return time  # steady already, or not steady at all
    centred = count - count.mean()
    for rate in _plain_rates(float(centred @ centred / (centred @ (time - time[0])))):
        if (grid := _grid(time, count, rate, slack)) is not None:
            return grid
    return time


def spread(time: np.ndarray, precision: float) -> np.ndarray | None:
    """Steady times for rows whose stamps are too coarse to show each step, if a round rate fits.

    A few missing or doubled rows would fit some rate too, so many steps must be uneven.
    """
    steps = np.diff(time)
    if len(time) < FEWEST or steps.min() < 0:
        return None
    resolution = _resolution(time, precision)
    ticks = np.flatnonzero(steps > 0)
    repeats = len(steps) - len(ticks)
    skips = np.count_nonzero(steps > 1.5 * resolution)
    if len(ticks) < 4 or not (repeats >= 10 or max(10, 0.15 * len(steps)) < skips < len(steps)):
        return None
    rough = (ticks[-1] - ticks[0]) / (time[ticks[-1] + 1] - time[ticks[0] + 1])
    count = np.arange(len(time), dtype=float)
    for rate in (float(f"{rough:.2g}"), 2.0 ** round(np.log2(rough)), float(f"{rough:.3g}")):
        if (grid := _grid(time, count, rate, resolution)) is not None:
            return grid
    return None


def _noise(time: np.ndarray) -> float:
    return 4 * float(np.spacing(np.abs(time[[0, -1]]).max()))


def _resolution(time: np.ndarray, precision: float) -> float:
    """The last printed digit's worth, at the end, where significant digits reach least far."""
    late = time[-2000:]
    top = late[late >= 10 ** np.floor(np.log10(max(late[-1], 1e-9)))]
    late = top if len(top) >= 50 else late
    for digits in range(10):
        unit = 10.0**-digits
        if unit > 4 * precision and np.abs(
            late - np.round(late, digits)
        ).max() <= precision + _noise(time):
            return unit
    return 0.0


def _plain_rates(rate: float) -> Iterator[float]:
    """Rates near a fitted one, those that people choose first."""
    for digits in (3, 4):
        yield float(f"{rate:.{digits}g}")
        yield 1 / float(f"{1 / rate:.{digits}g}")
        yield max(round(rate * 1.001), 1) / 1.001  # video
    yield from (float(f"{rate:.{digits}g}") for digits in (5, 6, 7, 8, 15))


def _grid(time: np.ndarray, count: np.ndarray, rate: float, slack: float) -> np.ndarray | None:
    """The grid at this rate, if the times stay within a band of width `slack` about it."""
    starts = time - count / rate
    low, high = starts.min(), starts.max()
    if high - low > slack * (1 + 1e-6):
        return None
    # Times may have been rounded or cut off. A grid through zero is likeliest, where it fits.
    whole = np.rint((low + high) / 2 * rate)
    if high - slack / 2 - 1e-12 <= whole / rate <= low + slack + 1e-12:
        return (whole + count) / rate
    return (
        time[0] if abs(time[0] - (low + high) / 2) < slack / 4 else starts.mean()
    ) + count / rate

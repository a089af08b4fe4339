"""A channel's sampling, and shifting or filtering it without changing its times."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from polyrate.schemas.record import usual_interval

EDGE = 8  # samples


def even_times(time: np.ndarray, interval: float) -> np.ndarray:
    """Evenly spaced times from a channel's first sample to its last."""
    return time[0] + interval * np.arange(round(np.ptp(time) / interval) + 1)


def filtered(
    time: np.ndarray, values: np.ndarray, response: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The values through a linear filter, whose `response` is a function of frequency in Hz."""
    interval = usual_interval(time)
    grid = even_times(time, interval)
    even = np.interp(grid, time, values)
    # Each end is mirrored and fades quickly, so that it neither rings nor adds slow motion.
    edge = min(EDGE, len(even) - 1)
    padded = np.pad(even - even.mean(), edge, mode="reflect", reflect_type="odd")
    fade = np.sin(np.linspace(0, np.pi / 2, edge)) ** 2
    padded[:edge] *= fade
    padded[-edge:] *= fade[::-1]
    size = fft.next_fast_len(len(padded) + min(len(even), 2**14), real=True)
    gains = response(fft.rfftfreq(size, interval)) - 1
    change = fft.irfft(fft.rfft(padded, size) * gains, size)[edge : edge + len(grid)]
    return values + np.interp(time, grid, change)


def advanced(time: np.ndarray, values: np.ndarray, seconds: float) -> np.ndarray:
    """The values that a band-limited signal has this much later."""
    return filtered(time, values, lambda hertz: np.exp(2j * np.pi * hertz * seconds))


def curvature(values: np.ndarray) -> np.ndarray:
    """Second differences, zero at both ends."""
    return np.pad(np.diff(values, 2), 1)


def second_derivative(values: np.ndarray) -> np.ndarray:
    """Per sample squared, by central differences of the eighth order.

    It is good to 1% up to half of the Nyquist frequency.
    """
    total = term = curvature(values)
    for weight in (-1 / 12, 1 / 90, -1 / 560):
        term = curvature(term)
        total = total + weight * term
    return total


def hold_correction(values: np.ndarray) -> np.ndarray:
    """What to add to the samples of a band-limited signal, for a first-order hold to give it."""
    second = curvature(values)
    return curvature(second) / 90 - second / 12

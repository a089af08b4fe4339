"""A channel's sampling, and shifting or filtering it without changing its times."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from polyrate.schemas.record import usual_interval

EDGE = 8  # samples
TERMS = 16  # of a series that is then good to 3% at nine tenths of the Nyquist frequency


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


def hold_correction(values: np.ndarray) -> np.ndarray:
    """What to add to the samples of a band-limited signal, for a first-order hold to give it.

    That hold's gain is (sin x / x)^2. Its inverse is the sum over n of
    2 (n!)^2 / (2n + 2)! times the n-th power of minus the second difference.
    """
    total, term = np.zeros(len(values)), values
    for n in range(1, TERMS + 1):
        term = curvature(term) * (-(n**2) / ((2 * n + 1) * (2 * n + 2)))
        total += term
    return total


def second_derivative(values: np.ndarray) -> np.ndarray:
    """Of a band-limited signal, per sample squared."""
    return curvature(values + hold_correction(values))

"""A structure's resonances, picked from the spectra of its response with no model."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage, signal

from polyrate.estimators.signals.sampling import usual_interval

Signal = tuple[np.ndarray, np.ndarray]  # times and values

LONGEST = 2**18  # samples; of a longer record, the liveliest stretch is used
STEP = 0.005  # of the logarithmic grid of frequency
OCTAVE = round(np.log(2) / STEP)
FEWEST_CYCLES = 5
PROMINENT = 8.0  # a peak's power over the valleys beside it
SAME = 0.06  # peaks this near each other, as a share of frequency, are one
FAINT = 1e-3  # of the most power that a channel has in an octave
TONE = 100.0  # an input's power over that around it


def resonances(responses: Sequence[Signal], inputs: Sequence[Signal]) -> list[float]:
    """In Hz, lowest first. With measured `inputs`, they are peaks of response over input.

    The responses should have about the same rate.
    """
    grid = _grid(responses)
    if len(grid) < 16 * FEWEST_CYCLES:
        return []
    cycles = np.exp(np.arange(np.log(2), np.log(0.48 * len(grid)), STEP))
    forcing = [_spectrum(np.interp(grid, *each), cycles) for each in inputs]
    drive = np.sum(forcing, axis=0) if forcing else np.ones(len(cycles))
    found = [
        peak
        for each in responses
        for peak in _peaks(_spectrum(np.interp(grid, *each), cycles), drive, cycles)
    ]
    found.sort(key=lambda peak: -peak[1])
    distinct: list[float] = []
    for at, _ in found:
        if all(abs(np.log(at / other)) > SAME + 2 / at for other in distinct):
            distinct.append(at)
    return sorted(at / float(len(grid) * (grid[1] - grid[0])) for at in distinct)


def _grid(responses: Sequence[Signal]) -> np.ndarray:
    """Evenly spaced times, about the strongest motion of the longest channel."""
    time, values = max(responses, key=lambda each: len(each[0]))
    if len(time) < 2:
        return time
    first, interval = 0, usual_interval(time[:LONGEST])
    if len(time) > LONGEST:
        energy = np.cumsum((values - values.mean()) ** 2)
        first = int(np.argmax(energy[LONGEST:] - energy[:-LONGEST]))
    count = min(round((time[-1] - time[first]) / interval) + 1, LONGEST)
    return time[first] + interval * np.arange(count)


def _spectrum(values: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """The periodogram, of unit sum, averaged about each of these cycles per record."""
    # The taper is short, since an impact may come at the very start.
    tapered = signal.detrend(values) * signal.windows.tukey(len(values), 0.02)
    power = abs(fft.rfft(tapered)) ** 2
    power = power / (power.sum() or 1.0) + 1e-14
    half = _half_width(cycles)
    edges, total = np.arange(len(power) + 1) - 0.5, np.r_[0, np.cumsum(power)]
    low, high = (np.interp(cycles + side * half, edges, total) for side in (-1, 1))
    return ndimage.gaussian_filter1d((high - low) / (2 * half), 1.5)


def _half_width(cycles: np.ndarray) -> np.ndarray:
    return np.maximum(0.01 * cycles, np.minimum(0.1 * cycles + 0.5, 4))


def _peaks(power: np.ndarray, drive: np.ndarray, cycles: np.ndarray) -> list[tuple[float, float]]:
    """Each one's cycles per record, and how far it stands out."""
    ratio = np.log(power / drive)
    places, found = signal.find_peaks(ratio, prominence=np.log(PROMINENT), wlen=2 * OCTAVE)
    share = power * cycles
    # The fewer frequencies are averaged, the higher the peaks that chance gives.
    least = 2 + 12 / np.sqrt(2 * _half_width(cycles))
    # A dip in the input gives the ratio a peak too. A resonance either shows in the response
    # itself, or is broad, driven, and well above the noise.
    sharp = _relief(power) > np.maximum(least, 2 * _relief(drive))
    smooth = [ndimage.gaussian_filter1d(x, OCTAVE / 10) for x in (power, drive)]
    broad = (_relief(smooth[0] / smooth[1]) > 3) & (_relief(power / drive) > least)
    broad &= power > 30 * np.quantile(power[-OCTAVE:], 0.25)
    broad &= smooth[1] * cycles > FAINT * np.max(smooth[1] * cycles)
    tones = ndimage.maximum_filter1d(_relief(drive), OCTAVE // 10) > TONE
    real = (sharp | broad) & ~tones & (cycles > FEWEST_CYCLES)
    real &= share > FAINT * share[places].max(initial=0)
    return [
        (_centre(cycles, ratio, k), float(prominence))
        for k, prominence in zip(places, found["prominences"], strict=True)
        if real[k]
    ]


def _relief(spectrum: np.ndarray) -> np.ndarray:
    """Over the level around it."""
    return spectrum / ndimage.median_filter(spectrum, 3 * OCTAVE // 2, mode="mirror")


def _centre(cycles: np.ndarray, logarithm: np.ndarray, k: int) -> float:
    """Of the band between a peak's half-power points."""
    below = logarithm < logarithm[k] - np.log(2)
    band = slice(k - np.argmax(below[k::-1]), k + np.argmax(below[k:]) + 1)
    return float(np.average(cycles[band], weights=np.exp(logarithm[band])))

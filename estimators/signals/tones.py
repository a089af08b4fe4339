"""Steady tones in a signal, such as a machine's."""

import numpy as np
from scipy import fft, ndimage, optimize, signal

from polyrate.estimators.signals.sampling import even_times, usual_interval

PROMINENT = 100.0  # a tone's power over that of the spectrum around it
STEADY = 0.95  # the share of the power around it that one constant sinusoid explains
MOST, AROUND = 6, 10  # tones; frequencies on either side of one


def find_tones(time: np.ndarray, values: np.ndarray) -> list[float]:
    """Their frequencies in Hz."""
    grid = even_times(time, usual_interval(time))
    even, span = np.interp(grid, time, values - values.mean()), len(grid) * (grid[1] - grid[0])
    power = abs(fft.rfft(even * np.hanning(len(even)))) ** 2
    around = ndimage.median_filter(power, 6 * AROUND + 1, mode="mirror")
    peaks = signal.find_peaks(power, height=PROMINENT * around, distance=AROUND)[0]
    peaks = peaks[peaks > 2 * AROUND]
    whole, found = abs(fft.rfft(even)) ** 2, []
    for k in peaks[np.argsort(-power[peaks])][:MOST]:
        best = optimize.minimize_scalar(
            lambda cycles: np.sum(without_tones(grid, even, [cycles / span]) ** 2),
            bounds=(k - 0.7, k + 0.7),
            options={"xatol": 1e-4},
        )
        explained = (even @ even - best.fun) * len(even) / 2
        if explained > STEADY * whole[k - AROUND : k + AROUND + 1].sum():
            found.append(float(best.x / span))
    return found


def without_tones(time: np.ndarray, values: np.ndarray, hertz: list[float]) -> np.ndarray:
    phases = 2 * np.pi * np.outer(time - time[0], hertz)
    basis = np.hstack([np.cos(phases), np.sin(phases)])
    return values - basis @ np.linalg.lstsq(basis.T @ basis, basis.T @ values)[0]

"""Sharp spectral peaks: steady tones, such as a machine's, and lightly damped modes."""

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
    peaks = _prominent(power)
    whole, found = abs(fft.rfft(even)) ** 2, []
    for k in peaks[peaks > 2 * AROUND][:MOST]:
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


def peak_poles(hertz: np.ndarray, transforms: np.ndarray) -> np.ndarray:
    """Of the strongest peaks in Fourier transforms (frequency, signal), in rad/s, in that order.

    Each is a single-mode fit of A / (s - pole) to the five frequencies around it.
    """
    shares = abs(transforms) ** 2 / np.sum(abs(transforms) ** 2, axis=0).clip(1e-300)
    poles = []
    for k in _prominent(shares.sum(axis=1))[:MOST]:
        near = slice(max(k - 2, 0), k + 3)
        s, values = 2j * np.pi * hertz[near], transforms[near, shares[k].argmax()]
        pole = np.linalg.lstsq(np.c_[values, np.ones(len(s))], s * values)[0][0]
        poles.append(pole)
    return np.array([pole for pole in poles if pole.real < 0], complex)


def _prominent(power: np.ndarray) -> np.ndarray:
    """The places of a spectrum's sharp peaks, the highest first."""
    around = ndimage.median_filter(power, 6 * AROUND + 1, mode="mirror")
    peaks = signal.find_peaks(power, height=PROMINENT * around, distance=AROUND)[0]
    return peaks[np.argsort(-power[peaks])]

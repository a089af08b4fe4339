"""Measures of how one series of numbers agrees with another, or with itself."""

from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, special

LAGS = 20


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float)))) if len(values) else 0.0


def percent_error(estimate: np.ndarray, truth: np.ndarray) -> float | None:
    return 100 * rms(estimate - truth) / size if (size := rms(truth)) else None


def predictable(innovations: np.ndarray) -> float:
    """The share of the innovations' power that their own past predicts, beyond chance.

    Zero for a filter whose model is right. Only what chance gives one time in 10,000 counts.
    """
    count = len(innovations)
    lags = min(LAGS, count // 10)
    if lags < 1 or not innovations.any():
        return 0.0
    products = np.array(
        [innovations[k:] @ innovations[: count - k] for k in range(lags + 1)], float
    )
    products /= products[0]
    products[0] += 1e-9
    share = float(products[1:] @ linalg.solve_toeplitz(products[:-1], products[1:]))
    return max(share - special.chdtri(lags, 1e-4) / count, 0.0)


def excess(normalised: np.ndarray) -> float:
    """By how much the mean square exceeds one, beyond chance."""
    return max(rms(normalised) ** 2 - 1 - 6 * np.sqrt(2 / max(len(normalised), 1)), 0.0)


class Match(NamedTuple):
    """measured(t) is about gain * estimated(t - lag) + offset."""

    gain: float
    lag: float
    offset: float
    left: float  # the share of the measured RMS that this leaves unexplained


def match(
    times: np.ndarray, measured: np.ndarray, time: np.ndarray, estimated: np.ndarray
) -> Match:
    """The best gain and lag. A lag is reported only if it explains clearly more than none."""

    def at(lag: float) -> Match:
        inside = (times - lag >= time[0]) & (times - lag <= time[-1])
        x, y = np.interp(times[inside] - lag, time, estimated), measured[inside]
        if len(x) < 8 or not x.std() or not y.std():
            return Match(0.0, lag, 0.0, 1.0)
        gain = float(np.cov(x, y, bias=True)[0, 1] / x.var())
        return Match(
            gain, lag, float(y.mean() - gain * x.mean()), float(np.std(y - gain * x) / y.std())
        )

    grid, step = np.linspace(time[0], time[-1], len(time), retstep=True)
    places = np.round((times - time[0]) / step).astype(int).clip(0, len(grid) - 1)
    binned = np.bincount(places, measured - measured.mean(), len(grid))
    spectra = fft.rfft([binned, np.interp(grid, time, estimated - estimated.mean())], 2 * len(grid))
    reach = len(grid) // 4
    overlap = np.roll(fft.irfft(spectra[0] * spectra[1].conj()), reach)[: 2 * reach + 1]
    peak = (overlap.argmax() - reach) * step
    late = min((at(peak + step * x) for x in np.linspace(-1, 1, 21)), key=lambda m: m.left)
    prompt = at(0.0)
    return late if late.left < 0.9 * prompt.left else prompt

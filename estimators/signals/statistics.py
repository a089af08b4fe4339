"""Measures of how one series of numbers agrees with another, or with itself."""

import numpy as np
from scipy import fft, linalg, ndimage, special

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


def noise_floor(values: np.ndarray) -> float:
    """The sd of white noise as strong as the quietest third of a signal's spectrum."""
    taper = np.hanning(len(values))
    power = np.abs(fft.rfft((values - values.mean()) * taper)[1:]) ** 2 / np.sum(taper**2)
    bands = np.array_split(power, int(np.clip(len(power) // 16, 1, 16)))
    return float(np.sqrt(np.quantile([band.mean() for band in bands], 1 / 3)))


def occupied_share(values: np.ndarray) -> float:
    """The share of the Nyquist frequency beyond which a signal has sunk into its own noise."""
    power = abs(np.fft.rfft(values - values.mean())) ** 2
    levels = np.array(
        [band.mean() for band in np.array_split(power, min(len(power) // 20 + 1, 50))]
    )
    levels = ndimage.median_filter(levels, 3, mode="mirror")  # a hum is no signal
    floor = np.median(levels[len(levels) * 3 // 5 :])
    if levels.max() <= 100 * floor:
        return 1.0
    return min(1.3 * (np.flatnonzero(levels > 3 * floor)[-1] + 1) / len(levels), 1.0)

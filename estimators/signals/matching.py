"""The gain and the clock that best lay a channel over what it should have read."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, interpolate, linalg, optimize, signal

ORDER = 8  # of the autoregressive filter that whitens both
SLIP = 3e-4  # the sd of a clock's rate error
LONGEST_DELAY = 10.0  # seconds


@dataclass(frozen=True)
class Correction:
    """A channel reads gain * truth, and its clock is late by delay + slip * (time - origin)."""

    gain: float = 1.0
    delay: float = 0.0
    slip: float = 0.0
    origin: float = 0.0

    def true_times(self, time: np.ndarray) -> np.ndarray:
        return time - self.delay - self.slip * (time - self.origin)


class Match(NamedTuple):
    correction: Correction
    left: float  # the share of the measured RMS that is unexplained
    evidence: float  # the gain in log-likelihood


def match(
    times: np.ndarray,
    measured: np.ndarray,
    grid: np.ndarray,
    expected: np.ndarray,
    signed: bool = True,
    timed: bool = True,
    like: Correction | None = None,
) -> Match:
    """The likeliest correction.

    `expected` is at the even times `grid`. Unless `signed`, the gain is positive; unless `timed`,
    the clock is right. Both are whitened first, or the strongest mode would fit as well a
    whole cycle later. `like` is the clock of a channel with the same sample times, which is kept
    unless another is far likelier.
    """
    reach = min(LONGEST_DELAY, np.ptp(grid) / 3) * timed
    near = (times > grid[0] - reach) & (times < grid[-1] + reach)
    times, measured = times[near], measured[near]
    if len(times) < 4 * ORDER or not expected.std() or not measured.std():
        return Match(Correction(), 1.0, 0.0)
    measured, origin = measured - measured.mean(), float(times[0] + times[-1]) / 2
    spline, whitening = interpolate.CubicSpline(grid, expected), _whitening(measured)

    def regress(delay: float, slip: float, taps: np.ndarray) -> tuple[float, float, float]:
        """The gain, the sum of squares that it explains, and that of the samples that overlap."""
        true = Correction(1.0, delay, slip, origin).true_times(times)
        inside = (true >= grid[0]) & (true <= grid[-1])
        if inside.sum() < 2 * ORDER:
            return 1.0, 0.0, 1.0
        x, y = (np.convolve(v, taps, "valid") for v in (spline(true[inside]), measured[inside]))
        x, y = x - x.mean(), y - y.mean()
        gain = float(x @ y / (x @ x or 1))
        return gain, gain * (x @ y) * (signed or gain > 0), y @ y or 1.0

    def cost(clock: np.ndarray) -> float:
        explained = regress(clock[0] * step, clock[1] * SLIP, whitening)[1] / total
        return len(times) * np.log1p(1e-9 - explained) / 2 + clock[1] ** 2 / 2

    total = np.sum(np.convolve(measured, whitening, "valid") ** 2)
    step, clock = float(grid[1] - grid[0]), np.zeros(2)
    if timed:
        weighted = np.convolve(np.convolve(measured, whitening, "valid"), whitening[::-1])
        start = min(_peaks(times, weighted, grid, expected, reach, signed), key=cost)
        options = {"initial_simplex": start + 0.5 * np.eye(3, 2), "xatol": 0.01, "fatol": 0.05}
        clock = optimize.minimize(cost, start, method="Nelder-Mead", options=options).x
    if timed and like:
        shared = np.array([(origin - like.true_times(np.array(origin))) / step, like.slip / SLIP])
        clock = shared if cost(clock) > min(2 * cost(shared), cost(shared) - 15) else clock
    delay, slip = float(clock[0] * step), float(clock[1] * SLIP)
    _, explained, overlap = regress(delay, slip, np.ones(1))
    left = float(np.sqrt(max(1 - explained / overlap, 0)))
    # Cochrane and Orcutt's regression, so that a mode which is predicted badly counts little.
    true, gain = (
        Correction(1.0, delay, slip, origin).true_times(times),
        regress(delay, slip, whitening)[0],
    )
    inside = (true >= grid[0]) & (true <= grid[-1])
    for _ in range(3 * (inside.sum() >= 4 * ORDER)):
        residual = measured[inside] - gain * spline(true[inside])
        gain = regress(delay, slip, _whitening(residual - residual.mean()))[0]
    gain = gain if gain and (signed or gain > 0) else 1.0
    return Match(Correction(gain, delay, slip, origin), left, -cost(clock))


def _whitening(values: np.ndarray) -> np.ndarray:
    tapered = values * signal.windows.tukey(len(values), 0.2)
    products = np.array([tapered[k:] @ tapered[: len(values) - k] for k in range(ORDER + 1)])
    products[0] = (
        1.001 * products[0] or 1.0
    )  # a channel without noise would be whitened down to its rounding
    return np.r_[1, -linalg.solve_toeplitz(products[:-1], products[1:])]


def _peaks(
    times: np.ndarray,
    weighted: np.ndarray,
    grid: np.ndarray,
    expected: np.ndarray,
    reach: float,
    signed: bool,
) -> list[np.ndarray]:
    """The cross-correlation's highest peaks, as delays in steps of the grid and slips in sds."""
    step, middle = grid[1] - grid[0], (times[0] + times[-1]) / 2
    lags = np.arange(-int(reach / step), int(reach / step) + 1)
    size = fft.next_fast_len(len(grid) + 2 * len(lags), real=True)
    spectrum = fft.rfft(expected - expected.mean(), size).conj()
    count = min(int(SLIP * np.ptp(grid) / step / 2), 10)
    found = []
    for slip in np.linspace(-3, 3, 2 * count + 1) * bool(count):
        place = (times - slip * SLIP * (times - middle) - grid[0]) / step
        below = np.floor(place).astype(int)
        binned = np.bincount(below % size, weighted * (1 + below - place), size)
        binned += np.bincount((below + 1) % size, weighted * (place - below), size)
        overlap = fft.irfft(fft.rfft(binned) * spectrum, size)[lags]
        overlap = np.abs(overlap) if signed else overlap
        found += [(overlap[k], lags[k], slip) for k in signal.find_peaks(overlap)[0]]
    return [np.zeros(2), *(np.array(peak[1:], float) for peak in sorted(found)[-30:])]

"""Faults that show in one channel's samples alone."""

import numpy as np
from scipy import ndimage

from polyrate.estimators.signals.statistics import predictable

STUCK = 20  # equal samples in a row
GENTLY = 0.1  # of the steps before: motion that resumes with smaller ones had come to rest
SPIKE = 8.0  # times the usual step from one sample to the next
NEIGHBOURS = 32  # samples on either side that say what is usual


def resolution(values: np.ndarray) -> float:
    steps = np.abs(np.diff(values))
    return float(steps[steps > 0].min()) if steps.any() else 0.0


def stuck(values: np.ndarray) -> np.ndarray:
    """Samples that repeat a value for long, in a channel that had been moving freely."""
    starts, lengths, jumps = _runs(values)
    found, count = np.zeros(len(values), bool), resolution(values)
    # A coarse converter repeats itself on a quiet signal, but gets there in steps of one count.
    for run in (np.flatnonzero(lengths[1:] >= STUCK) + 1).tolist():
        if np.median(jumps[max(run - 5, 0) : run]) > 3 * count and not _is_at_rest(jumps, run):
            found[starts[run] + 1 : starts[run] + lengths[run]] = True
    return found


def _runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each run of equal samples' start and length, and the size of the jump to the next."""
    starts = np.flatnonzero(np.diff(values, prepend=np.nan))
    return starts, np.diff(starts, append=len(values)), np.abs(np.diff(values[starts]))


def _is_at_rest(jumps: np.ndarray, run: int) -> bool:
    """Whether the structure itself stood still in this run, as it does where friction holds it.

    It then sets off gently. A sensor that comes back to life jumps to where the motion has gone.
    """
    before, after = jumps[max(run - NEIGHBOURS, 0) : run], jumps[run : run + 2]
    return bool(len(before) and len(after) and after.max() < GENTLY * np.quantile(before, 0.75))


def clipped(values: np.ndarray, least_runs: int = 1) -> np.ndarray:
    """Samples that pile up on the channel's highest or lowest value."""
    found = np.zeros(len(values), bool)
    for signed in (values, -values):
        top = signed == signed.max()
        runs = np.count_nonzero(np.diff(top, prepend=False) & top)
        if top.sum() < 5 or runs < least_runs or top.mean() > 0.45:
            continue
        counts = np.unique(signed, return_counts=True)[1]
        if len(counts) > 20 and counts[-1] > 4 * counts[-6:-1].mean():
            starts, lengths, jumps = _runs(values)
            at_rest = [_is_at_rest(jumps, run) for run in np.flatnonzero(top[starts]).tolist()]
            found |= top & (np.average(at_rest, weights=lengths[top[starts]]) < 0.5)
    return found


def spikes(values: np.ndarray) -> np.ndarray:
    """Up to three samples that stand far out, with no more motion after them than before.

    An impact leaves the structure ringing, so it is not one. The filter finds smaller spikes.
    """
    found, n = np.zeros(len(values), bool), NEIGHBOURS
    if len(values) < 4 * n:
        return found
    steps = np.abs(np.diff(values))
    blocks = np.resize(steps, (-(-len(steps) // n), n))
    usual = ndimage.maximum_filter1d(np.partition(blocks, n * 4 // 5)[:, n * 4 // 5], 3)
    limit = SPIKE * np.repeat(np.maximum(usual, resolution(values)), n)[: len(steps)]
    for edge in np.flatnonzero(steps > limit).tolist():
        near = np.arange(max(edge - 2, 0), min(edge + 4, len(values)))
        medians = [np.median(values[max(k - 3, 0) : k + 4]) for k in near]
        # Amid a short burst of real motion, the nearest steps are large too.
        burst = SPIKE / 2 * np.quantile(steps[max(edge - 8, 0) : edge + 9], 0.7)
        found[near] |= np.abs(values[near] - medians) > max(limit[edge], burst)
    for k in np.flatnonzero(found):
        before, after = (
            values[part][~found[part]]
            for part in (slice(max(k - 4 * n, 0), k), slice(k, k + 4 * n))
        )
        if len(before) > 8 and len(after) > 8 and after.std() > 3 * before.std():
            found[k : k + 3] = False
    return found


def only_noise(values: np.ndarray) -> bool:
    """Whether a channel is as patternless as white noise."""
    return len(values) > 200 and values.var() > 0 and not predictable(values - values.mean())


def slow_times(time: np.ndarray, period: float) -> np.ndarray:
    """Evenly spaced times, far enough apart that a mean around each holds no vibration."""
    count = min(int((time[-1] - time[0]) / (5 * period)), len(time) // 100)
    return np.linspace(time[0], time[-1], count + 1)


def slow_part(time: np.ndarray, values: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Smoothly weighted means around evenly spaced times; NaN where there are no samples."""
    place = np.interp(time, centres, np.arange(len(centres)))
    below = np.minimum(place.astype(int), len(centres) - 2)
    above = np.sin(np.pi / 2 * (place - below)) ** 2
    sums, weights = (
        np.bincount(below, x * (1 - above), len(centres))
        + np.bincount(below + 1, x * above, len(centres))
        for x in (values, 1.0)
    )
    return np.divide(sums, weights, out=np.full(len(centres), np.nan), where=weights > 0)[1:-1]

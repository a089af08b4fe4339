"""A stretch of a record in which the structure is at rest."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from polyrate.estimators.signals.health import resolution
from polyrate.estimators.signals.resonances import Signal
from polyrate.estimators.signals.statistics import noise_floor

SAMPLES, MOST_BLOCKS = 20, 4000  # a block holds at least so many of the fastest channel
FEWEST_BLOCKS = 4
CONTRAST = 6.0  # between the strongest block of some channel, and its level at rest
FAINT = 0.05  # of a channel's RMS: so little may lie somewhat further above its noise floor
MOST_TRIES = 30


class Stretch(NamedTuple):
    start: float
    end: float
    late: bool  # after strong motion, which may have left a permanent set


def quiet_stretch(channels: Sequence[Signal]) -> Stretch | None:
    """The longest in which every channel holds only noise: before the motion, if there is one."""
    first, last = max(time[0] for time, _ in channels), min(time[-1] for time, _ in channels)
    most = max(int(np.sum((time >= first) & (time <= last))) for time, _ in channels)
    count = min(most // SAMPLES, MOST_BLOCKS)
    if count < 3 * FEWEST_BLOCKS:
        return None
    edges = np.linspace(first, last, count + 1)
    calm, strong = np.ones(count, bool), np.zeros(count, bool)
    for time, values in channels:
        sd = _block_sd(time, values, edges)
        if np.isnan(sd).mean() < 0.5:  # a slower channel is judged on the whole stretch alone
            level = max(_level(sd), resolution(values) / 2)
            calm &= sd <= 2.5 * level
            lasting = ndimage.median_filter(np.nan_to_num(sd), 3, mode="mirror")
            strong |= lasting > max(CONTRAST * level, lasting.max() / 3)
    if not strong.any():
        return None
    onset = strong.argmax()
    spans = sorted(_candidates(calm), key=lambda span: (span[0] > onset, span[0] - span[1]))
    for start, end in spans[:MOST_TRIES]:
        within = [v[slice(*np.searchsorted(t, edges[[start, end]]))] for t, v in channels]
        at_rest = all(map(_at_rest, within, (values for _, values in channels)))
        if at_rest and any(map(np.ptp, within)):  # where nothing at all varies, it is padding
            return Stretch(float(edges[start]), float(edges[end]), bool(start > onset))
    return None


def _block_sd(time: np.ndarray, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """NaN for a block with too few samples."""
    blocks = np.split(values, np.searchsorted(time, edges))[1:-1]
    return np.array([block.std() if len(block) >= SAMPLES / 2 else np.nan for block in blocks])


def _level(sd: np.ndarray) -> float:
    """The lowest that lasts."""
    lasting = ndimage.median_filter(sd[~np.isnan(sd)], FEWEST_BLOCKS + 1, mode="mirror")
    return float(lasting.min())


def _candidates(calm: np.ndarray) -> Iterator[tuple[int, int]]:
    """Each run of calm blocks, clear of the motion beside it; then its halves."""
    for start, end in np.flatnonzero(np.diff(calm, prepend=False, append=False)).reshape(-1, 2):
        start, end = start + (start > 0), end - (end < len(calm))
        # Within a record, a short one is only a lull between gusts.
        fewest = max(FEWEST_BLOCKS, len(calm) / 20 if start > FEWEST_BLOCKS else 0)
        middle = (start + end) // 2
        for span in ((start, end), (start, middle), (middle, end)):
            if span[1] - span[0] >= fewest:
                yield span


def _at_rest(stretch: np.ndarray, whole: np.ndarray) -> bool:
    """Ambient vibration and free decay are weak too, but they are not white."""
    if len(stretch) < 2 * SAMPLES:
        return len(stretch) > 0 and bool(stretch.std() <= whole.std() / 2)
    most = 3.5 if stretch.std() < FAINT * whole.std() else 2.0
    return bool(stretch.std() <= max(most * noise_floor(stretch), resolution(whole)))

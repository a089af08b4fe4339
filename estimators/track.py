"""What a filter returns for a stretch of a record."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Track(NamedTuple):
    """A filtered or smoothed record. Each array has a row per step, in the model's units."""

    time: np.ndarray  # seconds
    means: np.ndarray  # (steps, states)
    variances: np.ndarray  # (steps, states)
    covariances: np.ndarray  # of shape (steps, 0, 0) unless asked for
    innovations: np.ndarray  # per sensor, in standard deviations; NaN where it was absent
    innovation_sd: np.ndarray  # those standard deviations
    rejected: np.ndarray  # per sensor: the sample was taken for a spike
    active: np.ndarray  # per constraint: lower bounds, upper bounds, then inequalities
    log_likelihoods: np.ndarray  # of each step's measurements, given the earlier ones

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(self.variances.clip(0))


def empty_track(time: np.ndarray, n: int, sensors: int, constraints: int) -> Track:
    steps = len(time)
    return Track(
        time=time,
        means=np.empty((steps, n)),
        variances=np.empty((steps, n)),
        covariances=np.empty((steps, 0, 0)),
        innovations=np.full((steps, sensors), np.nan),
        innovation_sd=np.full((steps, sensors), np.nan),
        rejected=np.zeros((steps, sensors), bool),
        active=np.zeros((steps, constraints), bool),
        log_likelihoods=np.zeros(steps),
    )


def joined(tracks: Sequence[Track]) -> Track:
    return tracks[0] if len(tracks) == 1 else Track(*map(np.concatenate, zip(*tracks, strict=True)))

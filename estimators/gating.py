"""Innovation gating, for both paths: the kernels compile `screen` as it stands."""

from typing import NamedTuple

import numpy as np

GATE = 6.0  # standard deviations; clean samples never lie beyond, and real ones have long tails
WINDOW = 20  # samples over which a sensor's usual innovation is followed


class Gate(NamedTuple):
    threshold: float  # in usual innovations
    usual: np.ndarray  # each sensor's recent mean square, and at least 1
    alarmed: np.ndarray  # whether its last sample was far out too


def gate(threshold: float, sensors: int) -> Gate:
    return Gate(float(threshold), np.ones(sensors), np.zeros(sensors, bool))


def screen(g: Gate, present: np.ndarray, innovations: np.ndarray) -> int:
    """The place in `present` of a spike, or -1.

    A spike is far out on one sensor alone, and for one sample. An impact or an onset shows on
    several sensors or lasts, and is kept.
    """
    spike, outliers = -1, 0
    for i in range(len(present)):
        sensor = present[i]
        square = innovations[sensor] ** 2
        limit = g.threshold**2 * g.usual[sensor]
        if square > limit:
            outliers += 1
            spike = -1 if g.alarmed[sensor] else i
        g.alarmed[sensor] = square > limit
        change = (min(square, limit) - g.usual[sensor]) / WINDOW
        g.usual[sensor] = max(g.usual[sensor] + change, 1.0)
    return spike if outliers == 1 else -1

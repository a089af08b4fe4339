"""A channel less its `minus` column, where the two arrive in chunks from different loggers."""

import numpy as np

from polyrate.schemas.online import LoggerState
from polyrate.schemas.record import GAP

MOST_WAITING = 2**16  # rows of one logger that wait for the other's


def wait(logger: LoggerState, time: np.ndarray, values: np.ndarray) -> None:
    """Adds the rows that are new to those that wait."""
    new = time > (logger.time[-1] if logger.time else -np.inf)
    logger.time = (logger.time + time[new].tolist())[-MOST_WAITING:]
    logger.values = (logger.values + values[new].tolist())[-MOST_WAITING:]


def differences(
    own: LoggerState, base: LoggerState, interval: float
) -> tuple[np.ndarray, np.ndarray]:
    """Takes the channel's rows that its base has passed, and gives their times and differences.

    The base is linear between its samples, and unknown in a gap. That is a step much longer than
    both the one before and the channel's `interval`.
    """
    if len(base.time) < 2:
        return np.zeros(0), np.zeros(0)
    nodes = np.array(base.time)
    count = int(np.searchsorted(own.time, nodes[-1] + 1e-3 * interval))
    time, values = np.array(own.time[:count]), np.array(own.values[:count])
    steps = np.diff(nodes)
    usual = np.maximum(np.r_[steps[0], steps[:-1]], interval)
    k = (nodes.searchsorted(time) - 1).clip(0, len(steps) - 1)
    known = (steps < GAP * usual)[k] & (time > nodes[0] - 1e-3 * interval)
    factor = base.factor or own.factor or 1.0  # a base that names no unit has the channel's
    values = np.where(known, values - factor * np.interp(time, nodes, base.values), np.nan)
    own.time, own.values = own.time[count:], own.values[count:]
    if count:
        keep = max(k[-1] - 1, 0)
        base.time, base.values = base.time[keep:], base.values[keep:]
    return time, values

"""Times in seconds, from numbers, dates or durations.

NumPy would turn a date into a count of its own unit, which is often the microsecond.
"""

import datetime
from typing import Any

import numpy as np

_TEMPORAL = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64


def seconds(times: Any, origin: Any = None) -> tuple[np.ndarray, Any]:
    """The times, and the date that they count from: `origin`, or else the first, if they are dates.

    Numbers are seconds already. Raises ValueError for dates that cannot be subtracted.
    """
    given = np.asarray(times)
    if not is_temporal(given):
        return np.array(times, float), origin
    import pandas as pd

    index = pd.Index(given.ravel())
    try:
        if not isinstance(given.flat[0], datetime.timedelta | np.timedelta64):
            index = pd.DatetimeIndex(index)
            origin = index[0] if origin is None else origin
            index = index - origin
        return np.array(index / pd.Timedelta(seconds=1), float).reshape(given.shape), origin
    except (TypeError, ValueError):
        raise ValueError("Give all dates in one time zone, or give seconds.") from None


def duration(step: Any, name: str) -> Any:
    """One step or several, in seconds."""
    if isinstance(step, float | int):
        return step
    found, origin = seconds(step)
    if origin is not None:
        raise ValueError(f"{name} is a date. Give the time since the last step.")
    return found[()]


def is_temporal(values: np.ndarray) -> bool:
    return values.size > 0 and isinstance(values.flat[0], _TEMPORAL)

"""What users hand to the filter, checked and in one form."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def covariance(value: ArrayLike, size: int, name: str) -> np.ndarray:
    """A matrix from one variance for all, from a diagonal, or from itself."""
    given = np.asarray(value, float)
    if given.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{name} has shape {given.shape}. Give one variance, {size} of them, "
            f"or a {size} x {size} matrix."
        )
    if not np.isfinite(given).all():
        raise ValueError(f"{name} holds NaN or infinity.")
    return given if given.ndim == 2 else np.diag(np.broadcast_to(given, size))


def noise(value: ArrayLike, size: int, name: str) -> np.ndarray:
    matrix = covariance(value, size, name)
    if np.any(np.diag(matrix) < 0):
        raise ValueError(f"{name} holds a negative variance.")
    return matrix


def samples(values: ArrayLike, name: str) -> np.ndarray:
    """Floats, with NaN for those that are None or masked."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    floats = np.ascontiguousarray(values, float)
    if np.isinf(floats).any():
        raise ValueError(f"{name} holds infinity. Mark an absent sensor with NaN.")
    return floats


def places(sensors: Sequence[int] | None, count: int, outputs: int) -> np.ndarray:
    """Which of the outputs of `hx` the `count` values of z are."""
    chosen = np.arange(outputs) if sensors is None else np.ravel(sensors)
    if len(chosen) != count:
        raise ValueError(
            f"z has {count} values for {len(chosen)} sensors. Give NaN for the absent ones, "
            "or list the present ones in `sensors`."
        )
    if chosen.dtype.kind not in "iu" or len(set(chosen) & set(range(outputs))) != count:
        raise ValueError(f"sensors = {sensors} must be different indices from 0 to {outputs - 1}.")
    return chosen


def record(
    time: ArrayLike, measurements: ArrayLike, sensors: int, last: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, the step into each from the `last` time on, and a row of measurements each."""
    times, z = np.array(time, float), samples(measurements, "measurements")
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
        raise ValueError("time must be a list of finite times, and not an empty one.")
    steps = np.diff(times, prepend=times[0] if last is None else last)
    if np.any(steps < 0):
        raise ValueError(
            f"time runs backwards at {times[np.argmax(steps < 0)]:g} s. A call carries on from "
            "the last one; to start afresh, set the filter's x and P, and its time to None."
        )
    z = z[:, None] if z.ndim == 1 else z
    if z.shape != (len(times), sensors):
        raise ValueError(
            f"measurements has shape {z.shape}. Give a row per time and a column per sensor: "
            f"{(len(times), sensors)}."
        )
    return times, steps, z


def rows(inputs: Sequence[Any] | np.ndarray) -> list[Any]:
    """By position, whatever the labels of a pandas table."""
    return list(np.asarray(inputs) if hasattr(inputs, "__array__") else inputs)

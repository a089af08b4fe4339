"""What users hand to the filter, checked and in one form."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyrate.estimators.covariance import symmetric
from polyrate.estimators.times import is_temporal

TYPED = 0.01  # by how much a correlation may pass one, in a singular matrix typed to three digits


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
    """As `covariance`, and checked to be one. Do not change the result: it is kept for reuse."""
    given = np.asarray(value, float)
    return _noise(given.tobytes(), given.shape, size, name)


@lru_cache(maxsize=32)
def _noise(content: bytes, shape: tuple[int, ...], size: int, name: str) -> np.ndarray:
    matrix = covariance(np.frombuffer(content).reshape(shape), size, name)
    if fault := indefinite(matrix):
        raise ValueError(f"{name} {fault}.")
    return matrix


def indefinite(matrix: np.ndarray) -> str:
    """What keeps a matrix from being a covariance, if anything does."""
    variances = matrix.diagonal()
    if (variances < 0).any():
        return "holds a negative variance"
    scale = np.divide(1, np.sqrt(variances), out=np.zeros(len(matrix)), where=variances > 0)
    if np.linalg.eigvalsh(symmetric(matrix * scale * scale[:, None]))[0] < -TYPED:
        return "is not positive semi-definite: its covariances are too large for its variances"
    return ""


def samples(values: ArrayLike, name: str) -> np.ndarray:
    """Floats, with NaN for those that are None or masked."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    given = np.asarray(values)
    if given.dtype.kind == "c" or is_temporal(given):
        raise ValueError(
            f"{name} holds dates or complex numbers. Give the sensors' readings alone."
        )
    floats = np.ascontiguousarray(given, float)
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
    times: np.ndarray, measurements: ArrayLike, sensors: int, last: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The step into each time from the `last` time on, and a row of measurements each."""
    z = samples(measurements, "measurements")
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
    return steps, z


def rows(inputs: Sequence[Any] | np.ndarray) -> list[Any]:
    """By position, whatever the labels of a pandas table."""
    return list(np.asarray(inputs) if hasattr(inputs, "__array__") else inputs)

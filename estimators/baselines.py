"""The two conventional fusions of an acceleration and a displacement measured at one point.

Neither knows the structure: they integrate the acceleration, and correct the result whenever a
displacement arrives. Both signals must be in one frame of reference.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, minimize

from polyrate.estimators.times import seconds
from polyrate.schemas.errors import InputError

try:
    from numba import njit
except ImportError:  # the loops are plain Python too

    def njit(**_: bool) -> Callable:  # type: ignore[no-redef]
        return lambda function: function


FEWEST_SAMPLES = 10
TUNING_SAMPLES = 2000  # of displacement
GAP = 2.5  # usual intervals of the acceleration
MOST_FADING = 10.0  # e-foldings between two displacements; more would only cost precision


@dataclass(frozen=True)
class Tuning:
    """A baseline's noise levels, and the time constant of DF2's fading memory."""

    acceleration_density: float  # of the accelerometer's white noise, in (m/s²)² s
    displacement_noise: float  # standard deviation, in m
    memory: float = np.inf  # seconds in which old data loses a factor e of its weight


@dataclass(frozen=True)
class Fusion:
    """The motion at each of the acceleration's times within the stretch that both signals cover."""

    time: np.ndarray
    displacement: np.ndarray
    velocity: np.ndarray
    bias: np.ndarray  # the accelerometer's; zero for DF1
    tuning: Tuning


class _Steps(NamedTuple):
    time: np.ndarray
    acceleration: np.ndarray  # linear between its samples
    displacement: np.ndarray  # NaN where there is no sample
    doubt: np.ndarray  # extra noise density on the way to this step, within a gap
    sampled: np.ndarray  # whether the acceleration has a sample here


def df1(
    acceleration_time: ArrayLike,
    acceleration: ArrayLike,
    displacement_time: ArrayLike,
    displacement: ArrayLike,
    tuning: Tuning | None = None,
) -> Fusion:
    """A multi-rate kinematic Kalman filter, smoothed backwards (after Smyth and Wu, 2007).

    Times are in seconds and increasing, the acceleration is in m/s² and the displacement in m.
    Each is a vector as long as its times, with NaN where a sample is missing.
    Without `tuning`, the noise levels are those that make the displacements most likely.
    """
    steps = _merge(acceleration_time, acceleration, displacement_time, displacement)
    if tuning and np.isfinite(tuning.memory):
        raise InputError("DF1 forgets nothing: leave `memory` out of its tuning.")
    tuning = tuning or _tune(steps, follow_bias=False)
    _, track = _run(steps, tuning, _prior(steps, follow_bias=False))
    _smooth(steps.time, steps.displacement, tuning.displacement_noise**2, track)
    return _fusion(steps, track, tuning)


def df2(
    acceleration_time: ArrayLike,
    acceleration: ArrayLike,
    displacement_time: ArrayLike,
    displacement: ArrayLike,
    tuning: Tuning | None = None,
) -> Fusion:
    """A forward filter of short memory, which also follows the accelerometer's bias.

    It is built to the description of Pal and Nagarajaiah (2024), not from their equations.
    The arguments are those of `df1`.
    Without `tuning`, the noise levels and the memory make the displacements most likely.
    """
    steps = _merge(acceleration_time, acceleration, displacement_time, displacement)
    tuning = tuning or _tune(steps, follow_bias=True)
    _, track = _run(steps, tuning, _prior(steps, follow_bias=True))
    return _fusion(steps, track, tuning)


def _fusion(steps: _Steps, track: np.ndarray, tuning: Tuning) -> Fusion:
    displacement, velocity, bias = track[steps.sampled, :3].T
    return Fusion(steps.time[steps.sampled], displacement, velocity, bias, tuning)


def _signal(name: str, time: np.ndarray, samples: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    values = np.asarray(samples, dtype=float)
    if time.ndim != 1 or time.shape != values.shape:
        raise InputError(f"The {name} and its times must be vectors of one length.")
    if not (np.isfinite(time).all() and (np.diff(time) > 0).all()):
        raise InputError(f"The times of the {name} must be finite and increasing.")
    present = np.isfinite(values)
    if present.sum() < FEWEST_SAMPLES or np.ptp(values[present]) == 0:
        raise InputError(f"The {name} needs at least {FEWEST_SAMPLES} samples, not all alike.")
    return time[present].round(9), values[present]


def _merge(a_time: ArrayLike, a: ArrayLike, u_time: ArrayLike, u: ArrayLike) -> _Steps:
    try:
        a_time, origin = seconds(a_time)
        if (origin is None) != (seconds(u_time)[1] is None):
            raise ValueError("Give both signals' times as dates, or both in seconds.")
        u_time, _ = seconds(u_time, origin)
    except ValueError as error:
        raise InputError(str(error)) from None
    a_time, a = _signal("acceleration", a_time, a)
    u_time, u = _signal("displacement", u_time, u)
    time = np.union1d(a_time, u_time)
    displacement, sampled = np.full(len(time), np.nan), np.zeros(len(time), dtype=bool)
    displacement[np.searchsorted(time, u_time)] = u
    sampled[np.searchsorted(time, a_time)] = True

    intervals = np.diff(a_time, prepend=a_time[0])
    doubt = np.where(intervals > GAP * np.median(intervals), a.var() * intervals, 0.0)
    doubt = doubt[np.searchsorted(a_time, time).clip(max=len(a) - 1)]

    end = min(a_time[-1], u_time[-1] + np.median(np.diff(u_time)))
    both = (time >= max(a_time[0], u_time[0])) & (time <= end)
    if np.isfinite(displacement[both]).sum() < FEWEST_SAMPLES:
        raise InputError("The acceleration and the displacement hardly overlap in time.")
    columns = (time, np.interp(time, a_time, a), displacement, doubt, sampled)
    return _Steps(*(column[both] for column in columns))


def _prior(steps: _Steps, follow_bias: bool) -> np.ndarray:
    """The first displacement, then variances of displacement, velocity and bias."""
    u, a = steps.displacement[np.isfinite(steps.displacement)], steps.acceleration
    return np.array([u[0], u.var(), u.std() * a.std(), np.mean(a**2) if follow_bias else 0.0])


def _tune(steps: _Steps, follow_bias: bool) -> Tuning:
    """Maximum likelihood on the liveliest stretch, from the best point of a coarse grid."""
    at = np.flatnonzero(np.isfinite(steps.displacement))
    count = min(len(at), TUNING_SAMPLES)
    energy = np.cumsum((steps.acceleration[at] - steps.acceleration.mean()) ** 2)
    first = int(np.argmax(energy[count - 1 :] - energy[: len(at) - count + 1]))
    part = _Steps(*(column[at[first] : at[first + count - 1] + 1] for column in steps))
    prior, track = _prior(part, follow_bias), np.empty((len(part.time), 6))

    # The search is over powers of ten of these, so that units do not matter.
    interval = np.median(np.diff(steps.time[at]))
    scale = np.array([steps.acceleration.var() * interval, np.nanstd(steps.displacement), interval])
    bounds = [(-14.0, 4.0), (-5.0, 1.0), (0.3, 6.0)][: 2 + follow_bias]

    def tuning(powers: ArrayLike) -> Tuning:
        return Tuning(*(scale[: len(bounds)] * np.power(10.0, powers)).tolist())

    def cost(powers: ArrayLike) -> float:
        return _run(part, tuning(powers), prior, track)[0]

    def search(memory: tuple[float, ...]) -> OptimizeResult:
        grid = [(*noises, *memory) for noises in product((-7.0, -4.5, -2.0), (-2.5, -1.0))]
        start = np.array(min(grid, key=cost))
        simplex = start + 0.7 * np.eye(len(start) + 1, len(start))
        options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": 0.05}
        return minimize(cost, start, method="Nelder-Mead", bounds=bounds, options=options)

    # Forgetting and noise can stand in for each other, which gives the likelihood two peaks.
    found = [search((1.0,)), search((3.0,))] if follow_bias else [search(())]
    return tuning(min(found, key=lambda result: result.fun).x)


def _run(
    steps: _Steps, tuning: Tuning, prior: np.ndarray, track: np.ndarray | None = None
) -> tuple[float, np.ndarray]:
    track = np.empty((len(steps.time), 6)) if track is None else track
    density, variance = tuning.acceleration_density + steps.doubt, tuning.displacement_noise**2
    signals = (steps.time, steps.acceleration, steps.displacement)
    return _filter(*signals, density, float(variance), float(tuning.memory), prior, track), track


@njit(cache=True, nogil=True)
def _filter(
    time: np.ndarray,
    a: np.ndarray,
    y: np.ndarray,
    density: np.ndarray,
    variance: float,
    memory: float,
    prior: np.ndarray,
    track: np.ndarray,
) -> float:
    """Filters displacement u, velocity v and bias b; `uv` is the covariance of u and v, and so on.

    Each row of `track` gets u, v, b, uu, uv, vv. Returns minus twice the log-likelihood.
    """
    u, uu, vv, bb = prior[0], prior[1], prior[2], prior[3]
    v = b = uv = ub = vb = cost = 0.0
    updated = time[0]
    for k in range(len(time)):
        if k:
            h, q = time[k] - time[k - 1], density[k]
            g = h * h / 2
            u += h * v + g * ((2 * a[k - 1] + a[k]) / 3 - b)
            v += h * ((a[k - 1] + a[k]) / 2 - b)
            # The first row of F P, then F P F' + Q, with F = [[1, h, -g], [0, 1, -h], [0, 0, 1]].
            fu, fv, ub = uu + h * uv - g * ub, uv + h * vv - g * vb, ub + h * vb - g * bb
            uu, uv = fu + h * fv - g * ub + q * h**3 / 3, fv - h * ub + q * g
            vv, vb = vv - 2 * h * vb + h * h * bb + q * h, vb - h * bb
        if not np.isnan(y[k]):
            f = np.exp(min((time[k] - updated) / memory, MOST_FADING))
            uu, uv, ub, vv, vb, bb = f * uu, f * uv, f * ub, f * vv, f * vb, f * bb
            s, innovation, updated = uu + variance, y[k] - u, time[k]
            cost += np.log(s) + innovation**2 / s if s > 0 else np.inf
            u, v, b = u + uu / s * innovation, v + uv / s * innovation, b + ub / s * innovation
            vv, vb, bb = vv - uv * uv / s, vb - uv * ub / s, bb - ub * ub / s
            uu, uv, ub = uu * variance / s, uv * variance / s, ub * variance / s
        row = track[k]
        row[0], row[1], row[2], row[3], row[4], row[5] = u, v, b, uu, uv, vv
    return cost


@njit(cache=True, nogil=True)
def _smooth(time: np.ndarray, y: np.ndarray, variance: float, track: np.ndarray) -> None:
    """The Rauch-Tung-Striebel estimate in place, in its adjoint form, which inverts nothing."""
    adjoint_u = adjoint_v = 0.0
    for k in range(len(time) - 1, -1, -1):
        row = track[k]
        row[0] += row[3] * adjoint_u + row[4] * adjoint_v
        row[1] += row[4] * adjoint_u + row[5] * adjoint_v
        if not np.isnan(y[k]):
            adjoint_u += (y[k] - row[0]) / variance
        if k:
            adjoint_v += (time[k] - time[k - 1]) * adjoint_u

"""What the compiled engine takes and gives. Importing this needs no numba."""

from typing import NamedTuple

import numpy as np

from polyrate.estimators.gating import Gate
from polyrate.estimators.track import Track
from polyrate.schemas.errors import EstimationError


class FilterSettings(NamedTuple):
    """What stays the same from step to step."""

    gamma: float  # sigma points lie this many standard deviations out
    kurtosis: float  # the root of beta - alpha**2, in van der Merwe's weights
    sensor_noise: np.ndarray  # variances
    density: np.ndarray  # of the process noise
    random_walk: np.ndarray
    correlation: np.ndarray
    bounds: np.ndarray  # a row of lower ones and a row of upper ones
    rows: np.ndarray  # rows @ x <= limits
    limits: np.ndarray
    travel: np.ndarray = np.zeros(0)  # of a nonlinear model's process noise


class FilterState(NamedTuple):
    """All that one step leaves for the next. The engine never changes one in place."""

    x: np.ndarray
    P: np.ndarray
    time: float | None
    gate: Gate


class Gradient(NamedTuple):
    """A variance should grow where its squared score exceeds its information."""

    state_scores: np.ndarray  # (steps, n), for noise that joins the state before that step
    state_information: np.ndarray
    sensor_scores: np.ndarray  # (steps, sensors)
    sensor_information: np.ndarray
    density_squares: np.ndarray  # (dofs, dofs), summed over the steps
    density_information: np.ndarray


class Swept(NamedTuple):
    """One block, seen from both sides."""

    steps: slice
    filtered: Track
    smoothed: Track  # the same as `filtered` unless smoothing was asked for
    gradient: Gradient
    score: np.ndarray  # of this block and all later ones, for the state before it
    information: np.ndarray
    end: FilterState  # after the record's last step


class Breakdown(EstimationError):
    """The arithmetic failed. `track` holds the steps before."""

    def __init__(self, time: float, track: Track, cause: str = "") -> None:
        super().__init__(f"The filter diverged at {time:g} s. {cause}".strip())
        self.time, self.track = time, track

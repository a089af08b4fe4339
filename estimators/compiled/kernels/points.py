"""The sigma points of a nonlinear model, as its step and its sensors get them."""

from typing import NamedTuple

import numpy as np

from polyrate.estimators.compiled.lowering.compiling import inlined


class Points(NamedTuple):
    """Each point is a column, or lane. The first few of each `half` of them are `used`."""

    used: int
    half: int
    values: np.ndarray  # every parameter, and a last row of zeros
    own: np.ndarray  # the model's own states, which a step moves on in place
    loads: np.ndarray  # as applied at the start of the step
    changes: np.ndarray  # of those, over the step
    readings: np.ndarray


@inlined
def lane_of(p: Points, k: int) -> int:
    """Of the k-th point in use."""
    return k if k < p.used else p.half + k - p.used

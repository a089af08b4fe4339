"""What the filters need to know of a model."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np


class Model(Protocol):
    """A state-space model in SI, whose state begins with the parameters that are estimated.

    Every model runs through the filters' Python path. Those of `build_model` also compile.
    """

    size: int  # the length of the state
    interval: float  # the usual step, in seconds
    theta: slice  # where the parameters are in the state
    parameters: list[str]
    sensors: list[str]
    loads: list[str]

    def initial_state(self) -> np.ndarray:
        """Of shape (size,)."""

    def step_inputs(self, inputs: Any, steps: int) -> Sequence[Any]:
        """From the loads, of shape (steps, loads), the argument `u` of each step."""

    def advance(self, state: np.ndarray, dt: float, u: Any) -> np.ndarray:
        """The state `dt` seconds later. It is also called with `dt` = 0, for the first inputs."""

    def measure(self, state: np.ndarray) -> np.ndarray:
        """What every sensor reads, of shape (sensors,)."""

    def process_noise(self) -> Callable[..., np.ndarray]:
        """A function with the arguments of `advance`: the covariance that the step adds."""

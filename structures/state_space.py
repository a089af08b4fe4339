"""What every model's state has beside its own motion: parameters, loads and biases."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np


class Forcing(NamedTuple):
    """What drives the model into a step: a row per step, and in the first four a column per load.

    Loads have a first-order hold: they are linear between their samples. The state holds each
    load, and the increment that is left until its next sample. On leaving a sample,
    increment = value - decay * load + noise. Measured and unknown loads differ only in these
    numbers, and an extra step between samples changes nothing.
    """

    fraction: np.ndarray  # the share of the increment left that this step covers
    value: np.ndarray  # like the next two, zero unless this step leaves a sample
    decay: np.ndarray  # one less the load's AR(1) coefficient
    variance: np.ndarray
    intensity: np.ndarray  # a factor on the process-noise density


class StateSpace:
    """The state is parameters, the model's own states, loads, their increments and biases.

    `interval` is the fastest sampling interval in seconds, and `drifting` names the sensors and
    loads whose bias is estimated.

    Attributes:
        size: The length of the state.
        theta, own, load, increment, bias: Its slices, in SI.
        parameters, sensors, loads: Names, in the order of the arrays.
    """

    start: np.ndarray  # every parameter's value, estimated or not
    estimated: np.ndarray  # the places in `start` of those in the state
    driven: slice  # the states that process noise enters

    def lay_out(
        self,
        parameters: Sequence[str],
        own: int,
        sensors: Sequence[str],
        loads: Sequence[str],
        drifting: Sequence[str],
    ) -> None:
        self.parameters, self.sensors, self.loads = list(parameters), list(sensors), list(loads)
        self.drifting = list(drifting)
        ends = np.cumsum([0, len(parameters), own, len(loads), len(loads), len(drifting)]).tolist()
        self.theta, self.own, self.load, self.increment, self.bias = map(slice, ends, ends[1:])
        self.size: int = ends[-1]
        # A bias is what a channel reads beyond the truth.
        self.applied = np.eye(self.size)[self.load] - self.biases(self.loads)

    def biases(self, names: list[str]) -> np.ndarray:
        """Rows that give these channels' biases from the state."""
        rows = np.zeros((len(names), self.size))
        rows[:, self.bias] = np.equal.outer(np.array(names, str), np.array(self.drifting, str))
        return rows

    def values(self, state: np.ndarray) -> np.ndarray:
        """Every parameter, estimated or not. Takes one state or a row per step."""
        values = np.tile(self.start, (*state.shape[:-1], 1))
        values[..., self.estimated] = state[..., self.theta]
        return values

    def step_inputs(self, inputs: Any, steps: int) -> list[Forcing]:
        return [Forcing(*row) for row in zip(*self.forcing(inputs, steps), strict=True)]

    def forcing(self, inputs: Any, steps: int) -> Forcing:
        """From exactly known loads, with a row per step and a column per load."""
        if isinstance(inputs, Forcing):
            return inputs
        level = np.array(np.zeros((steps, 0)) if inputs is None else inputs, float, order="C")
        level = level[:, None] if level.ndim == 1 else level
        if level.shape != (steps, len(self.loads)) or not np.isfinite(level).all():
            raise ValueError(f"inputs needs {steps} finite rows, for the loads {self.loads}.")
        ones = np.ones_like(level)
        return Forcing(ones, level, ones, 0 * ones, np.ones(steps))


class NoiseSettings:
    """A model's process noise, as the filter's `Q`. It starts at zero.

    Attributes:
        density: The spectral density of white noise on the driven states: the covariance per
            second that they gain. In a structure those are the velocities, and it is in (m/s)²/s.
        random_walk: (states,). Each state's random-walk variance per second.
    """

    def __init__(self, model: StateSpace) -> None:
        driven = model.driven.stop - model.driven.start
        self.density = np.zeros((driven, driven))
        self.random_walk = np.zeros(model.size)
        # Between the noises of the loads' increments and of the biases, which end the state.
        self.correlation = np.eye(model.size - model.increment.start)
        self._shapes = {"density": self.density.shape, "random_walk": (model.size,)}

    # The released names of the two.
    kicks = property(attrgetter("density"), lambda self, x: setattr(self, "density", x))
    walks = property(attrgetter("random_walk"), lambda self, x: setattr(self, "random_walk", x))

    def check(self) -> None:
        for name, shape in self._shapes.items():
            if (found := np.shape(getattr(self, name))) != shape:
                raise ValueError(f"Q.{name} has shape {found}, but the model needs {shape}.")

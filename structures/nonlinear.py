"""A model that is stepped by the Runge-Kutta method, since it is not linear in its state."""

import math
from collections.abc import Callable
from copy import copy
from typing import Self

import numpy as np

from polyrate.structures.state_space import Forcing, NoiseSettings, StateSpace


def runge_kutta(
    rates: Callable[..., np.ndarray], x: np.ndarray, loads: np.ndarray, seconds: float
) -> np.ndarray:
    """The classical step. `loads` has a row for its start, its middle and its end."""
    first = rates(x, loads[0])
    second = rates(x + seconds / 2 * first, loads[1])
    third = rates(x + seconds / 2 * second, loads[1])
    fourth = rates(x + seconds * third, loads[2])
    return x + seconds / 6 * (first + 2 * second + 2 * third + fourth)


class NonlinearModel(StateSpace):
    """A subclass gives `substep`, `measure` and `longest_at`."""

    names: list[str]  # of every parameter, as in `start`
    interval: float
    initial: np.ndarray  # its own states at the start of a record
    longest: float  # substep, in seconds

    def substep(
        self, values: np.ndarray, own: np.ndarray, loads: np.ndarray, seconds: float
    ) -> np.ndarray:
        """The own states so much later. `loads` is as `runge_kutta` takes it."""
        raise NotImplementedError

    def measure(self, state: np.ndarray) -> np.ndarray:
        """What every sensor reads, in SI: (sensors,) for one state, or a row for each of many."""
        raise NotImplementedError

    def longest_at(self, states: np.ndarray) -> float:
        """The longest substep that serves these rows of states."""
        raise NotImplementedError

    def holding(self, values: np.ndarray, free: np.ndarray) -> Self:
        """With all parameters at these values, and those at the places `free` in the state."""
        other, own = copy(self), self.own.stop - self.own.start
        other.start, other.estimated = values, free
        other.lay_out([self.names[i] for i in free], own, self.sensors, self.loads, self.drifting)
        return other

    def initial_state(self) -> np.ndarray:
        state = np.zeros(self.size)
        state[self.theta], state[self.own] = self.start[self.estimated], self.initial
        return state

    def substeps(self, dt: float) -> int:
        return math.ceil(dt / self.longest - 1e-6)

    def advance(self, state: np.ndarray, dt: float, u: Forcing) -> np.ndarray:
        state, values, before = state.copy(), self.values(state), self.applied @ state
        left = state[self.increment] + u.value - u.decay * state[self.load]
        change, count = u.fraction * left, self.substeps(dt)
        for k in range(count):
            loads = before + np.outer((k + np.array([0, 0.5, 1])) / count, change)
            state[self.own] = self.substep(values, state[self.own], loads, dt / count)
        state[self.load] += change
        state[self.increment] = left - change
        return state

    def process_noise(self) -> "NonlinearNoise":
        return NonlinearNoise(self)


class NonlinearNoise(NoiseSettings):
    """With `travel`: the variance that each own state gains per unit of the way that it moves."""

    def __init__(self, model: NonlinearModel) -> None:
        super().__init__(model)
        self.model, self.travel = model, np.zeros(len(model.initial))
        self._shapes["travel"] = self.travel.shape

    def __call__(self, x: np.ndarray, dt: float, u: Forcing) -> np.ndarray:
        """The covariance that a step of `dt` seconds adds."""
        self.check()
        model, count = self.model, len(self.model.loads)
        correlation = np.eye(model.size)
        correlation[model.bias, model.bias] = self.correlation[count:, count:]
        cov = correlation * dt * np.sqrt(np.outer(self.random_walk, self.random_walk))
        cov[model.driven, model.driven] += self.density * u.intensity * dt
        moved = np.abs(model.advance(x, dt, u) - x)[model.own]
        cov[model.own, model.own] += np.diag(self.travel * moved)
        # A load's noise acts all through the step, so it goes through the model.
        root = np.sqrt(u.variance)[:, None] * np.linalg.cholesky(self.correlation[:count, :count])
        for offset in root.T @ np.eye(model.size)[model.increment]:
            change = (model.advance(x + offset, dt, u) - model.advance(x - offset, dt, u)) / 2
            cov += np.outer(change, change)
        return cov

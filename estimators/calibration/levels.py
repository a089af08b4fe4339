"""Climbing the likelihood in all noise levels at once, from a backward pass's gradient."""

import numpy as np

from polyrate.estimators.calibration.guess import (
    FINEST,
    noise_ceilings,
    signal_variances,
    walk_ceilings,
)
from polyrate.estimators.compiled.interface import Gradient
from polyrate.estimators.problem import Problem
from polyrate.estimators.series import NoiseLevels

UNEVEN = 10.0  # the most that one DOF's process noise falls below the mean
PLENTY = 30.0  # samples' worth of evidence per DOF, for each to get a process noise of its own


class Optimiser:
    """Steps in the logarithms of the levels that the user left free.

    Multiplying a level by its squared scores over its information is MacKay's update. It is safe,
    but slow for a level that the data barely sees. Two rounds show how fast that pull is easing,
    and so the boost that would cancel it.
    """

    def __init__(self, problem: Problem, steps: slice, first: NoiseLevels) -> None:
        self.problem, self.steps = problem, steps
        self.free = np.isnan(problem.given.flat())
        sensors = problem.series.sensors
        ceilings = NoiseLevels(
            sensors=noise_ceilings(sensors, steps),
            loads=np.full(len(first.loads), np.inf),
            random_walk=walk_ceilings(problem, steps),
            process=np.full(len(first.process), np.inf),
        )
        self.most = np.where(self.free, ceilings.flat(), np.inf)
        self.start = first.with_levels(np.minimum(first.flat(), self.most))
        self.least = 1e-12 * self.start.flat()
        finest = FINEST * signal_variances(problem, steps)
        self.least[: len(sensors)] = np.minimum(finest, self.start.sensors)
        self.counts = np.array([max(len(samples.within(steps).steps), 1) for samples in sensors])
        self.ties = _ties(problem)
        self.boost, self.pull = np.ones(len(self.free)), np.zeros(len(self.free))

    def step(self, noise: NoiseLevels, gradient: Gradient) -> tuple[NoiseLevels, float]:
        """The next levels, and about how much they raise the log-likelihood."""
        levels = noise.flat()
        squares, information = evidence = self._evidence(noise, gradient)
        usable = self.free & np.all(evidence > 0, axis=0)
        pull = np.log(_ratio(squares, information, usable))
        eased = 1 - _ratio(pull, self.pull, self.pull != 0) * (self.pull != 0)
        boost = np.clip(self.boost / np.maximum(eased, 0.4), 0.7, 100)
        # A level that the data sees well needs no boost, and would overshoot.
        boost = np.minimum(boost, np.maximum(information.max() / information.clip(1e-9), 1.5))
        change = np.clip(boost * pull, -4, np.maximum(pull, 2))
        # While process noise drowns a sensor's, that must not be dragged down along with it.
        m = len(self.counts)
        change[:m] = np.maximum(change[:m], -4 * np.sqrt(information[:m].clip(0) / self.counts))

        after = noise.with_levels(np.clip(levels * np.exp(change), self.least, self.most))
        after.process = np.maximum(after.process, after.process.mean() / UNEVEN)
        after.loads = self.ties @ after.loads
        change = np.log(_ratio(after.flat(), levels, levels > 0))
        self.boost, self.pull = _ratio(change, pull, pull != 0).clip(0.7), pull
        return after, float(np.abs((squares - information) * change).sum() / 2)

    def _evidence(self, noise: NoiseLevels, s: Gradient) -> np.ndarray:
        """Each level times its squared scores, and times its information."""
        problem, model = self.problem, self.problem.model
        sensors = np.sum([s.sensor_scores**2, s.sensor_information], axis=1)
        states = np.array([s.state_scores**2, s.state_information])
        loads = np.zeros((2, len(model.loads)))
        for j, load in enumerate(problem.series.loads):
            knots, rows = load.leaving(self.steps)
            plain = np.isfinite(load.values[knots]) == load.measured
            if j in noise.impacts:
                plain &= noise.impacts[j][knots] == 0
            share = 1 if load.measured else 1 - noise.ar_coefficient**2
            loads[:, j] = share * states[:, rows[plain], model.increment.start + j].sum(axis=1)
        time = problem.series.time[self.steps]
        random_walk = np.diff(time, prepend=time[0]) @ states[:, :, model.bias]
        shapes = problem.noise_shapes
        density = noise.process * np.array(
            [
                np.sum(shapes * (x @ shapes), axis=0)
                for x in (s.density_squares, s.density_information)
            ]
        )
        self.model_error = density[1].mean() > PLENTY
        if model.reduced or not (self.model_error and problem.series.measured.all()):
            density[:] = density.mean(axis=1, keepdims=True)
        return np.hstack(
            [
                sensors * noise.sensors,
                (loads * noise.loads) @ self.ties,
                random_walk * noise.random_walk,
                density,
            ]
        )


def _ties(problem: Problem) -> np.ndarray:
    """Row j gives load j's level from all the levels.

    A load that no accelerometer feels directly takes the mean of its input's others. Left free,
    it would stand in for whatever the model misses, and draw the stiffness along.
    """
    model, loads = problem.model, problem.series.loads
    heard = [len(samples.steps) > 0 for samples in problem.series.sensors]
    felt = (model.readout.rows[heard, model.size :] @ model.push).any(axis=0)
    ties = np.eye(len(loads))
    for j in np.flatnonzero(~felt):
        group = np.array(
            [i == j or other.input == loads[j].input != "" for i, other in enumerate(loads)]
        )
        leaders = group & felt if (group & felt).any() else group
        ties[j] = leaders / leaders.sum()
    return ties


def _ratio(above: np.ndarray, below: np.ndarray, where: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.ones(len(above)), where=where)

"""A structure with its loads and sensors, as the state-space model that the filter runs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from polyrate.structures.reduction import reduce
from polyrate.structures.structure import Load, Probe, Structure


class Forcing(NamedTuple):
    """What drives the model into a step: a row per step, and in the first four a column per load.

    A load runs straight from knot to knot, and the state holds its value now and the rise that is
    left until the next knot. On leaving a knot, rise = level - pull * now + noise. Measured and
    unknown loads differ only in these numbers, and an extra step between knots changes nothing.
    """

    advance: np.ndarray  # the share of the rise left that this step covers
    level: np.ndarray  # like the next two, zero unless this step leaves a knot
    pull: np.ndarray
    variance: np.ndarray
    intensity: np.ndarray  # a factor on the model-error noise

    def rows(self) -> list["Forcing"]:
        return [Forcing(*row) for row in zip(*self, strict=True)]


class Readout(NamedTuple):
    """Readings are `rows`, plus `sag` over the parameter `rigidity`, times a vector: the state
    followed by the relative accelerations."""

    rows: np.ndarray
    sag: np.ndarray
    rigidity: np.ndarray


class StructureModel:
    """The state is parameters, displacements, velocities, loads, their rises and biases.

    Given the parameters the model is linear. `interval` is the fastest sampling interval, and
    `drifting` names the sensors and loads whose bias is estimated.
    """

    def __init__(
        self,
        structure: Structure,
        parameters: Sequence[str],
        sensors: dict[str, Probe],
        loads: dict[str, Load],
        interval: float,
        drifting: Sequence[str] = (),
    ) -> None:
        self.structure, self.interval = structure, interval
        self.parameters, self.sensors, self.loads = list(parameters), list(sensors), list(loads)
        self.dofs, self.drifting = structure.dofs, list(drifting)
        self.derivatives = {name: probe.derivative for name, probe in sensors.items()}
        self.estimated = np.array([structure.names.index(name) for name in parameters], int)
        dofs = len(structure.dofs)
        forces = np.reshape([load.force for load in loads.values()], (-1, dofs)).T
        self.base = np.reshape([load.base for load in loads.values()], (-1, dofs)).T
        self.shakes = np.array([load.shakes for load in loads.values()], float)
        self.core, basis = reduce(structure, forces, self.estimated, interval)
        self.reduced = basis is not None
        self.basis = np.eye(dofs) if basis is None else basis
        self.inverse_mass = linalg.inv(self.core.mass)
        self.push = self.inverse_mass @ self.basis.T @ forces

        r = len(self.core.dofs)
        ends = np.cumsum([0, len(parameters), r, r, len(loads), len(loads), len(drifting)]).tolist()
        self.theta, self.u, self.v, self.now, self.rise, self.bias = map(slice, ends, ends[1:])
        self.size: int = ends[-1]
        # A bias is what a channel reads beyond the truth.
        self.applied = np.eye(self.size)[self.now] - self._biases(self.loads)
        self.readout = self.readout_for(sensors)
        self.readout.rows[:, : self.size] += self._biases(self.sensors)

    def _biases(self, names: list[str]) -> np.ndarray:
        rows = np.zeros((len(names), self.size))
        rows[:, self.bias] = np.equal.outer(np.array(names, str), np.array(self.drifting, str))
        return rows

    def readout_for(self, probes: dict[str, Probe]) -> Readout:
        each = np.eye(self.size + len(self.core.dofs))
        loads = self.applied @ each[: self.size]
        absolute = self.basis @ each[self.size :] + self.base @ loads
        ground = self.shakes @ loads
        motions = self.basis @ each[self.u], self.basis @ each[self.v], absolute
        rows, sag = np.zeros((2, len(probes), len(each)))
        for i, probe in enumerate(probes.values()):
            rows[i] = probe.row @ motions[probe.derivative]
            if probe.sag is not None:
                sag[i] = probe.sag[:-1] @ absolute + probe.sag[-1] * ground
        return Readout(rows, sag, np.array([probe.rigidity for probe in probes.values()], int))

    def values(self, state: np.ndarray) -> np.ndarray:
        """Every parameter of the structure, estimated or not. Takes one state or a row per step."""
        values = np.tile(self.structure.start, (*state.shape[:-1], 1))
        values[..., self.estimated] = state[..., self.theta]
        return values

    def accelerations(self, state: np.ndarray) -> np.ndarray:
        """Relative to the base, in the model's coordinates."""
        values, u, v = self.values(state), state[..., self.u], state[..., self.v]
        alpha, beta = (x[..., None] for x in self.core.rayleigh(values))
        resisted = sum(
            (values[..., elements.owners] * (motion @ elements.rows.T)) @ elements.rows
            for elements, motion in ((self.core.springs, u + beta * v), (self.core.dashpots, v))
        )
        return state @ (self.push @ self.applied).T - resisted @ self.inverse_mass - alpha * v

    def measure(self, state: np.ndarray, readout: Readout | None = None) -> np.ndarray:
        """What every sensor reads."""
        rows, sag, rigidity = readout or self.readout
        motion = np.concatenate([state, self.accelerations(state)], axis=-1)
        if not sag.any():
            return motion @ rows.T
        return motion @ rows.T + motion @ sag.T / self.values(state)[..., rigidity]

    def transition(self, state: np.ndarray, dt: float, forcing: Forcing) -> np.ndarray:
        """The matrix that steps a state with these parameters exactly; `forcing` is one row."""
        values, each = self.values(state), np.eye(self.size)
        # The loads' rise over the step joins the state as a constant.
        left = each[self.rise] - forcing.pull[:, None] * each[self.now]
        rise = forcing.advance[:, None] * left
        change = np.zeros((self.size + len(rise), self.size + len(rise)))
        change[self.u, : self.size] = dt * each[self.v]
        change[self.v, : self.size] = dt * self.push @ self.applied
        change[self.v, self.u] = -dt * self.inverse_mass @ self.core.stiffness(values)
        change[self.v, self.v] = -dt * self.inverse_mass @ self.core.damping(values)
        change[self.now, self.size :] = np.eye(len(rise))
        step = linalg.expm(change)[: self.size] @ np.vstack([each, rise])
        step[self.rise] = left - rise
        return step

    def advance(self, state: np.ndarray, dt: float, u: Forcing) -> np.ndarray:
        state = state.copy()
        state[self.rise] += u.level
        return self.transition(state, dt, u) @ state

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

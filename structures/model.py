"""A structure with its loads and sensors, as the state-space model that the filter runs."""

import re
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from polyrate.structures.elements import Elements
from polyrate.structures.masses import MassParts, mass_parts
from polyrate.structures.reduction import Scope, reduce
from polyrate.structures.structure import Load, Probe, Structure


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


class StructureModel:
    """The state is parameters, displacements, velocities, loads, their increments and biases.

    Given the parameters the model is linear. `interval` is the fastest sampling interval in
    seconds, and `drifting` names the sensors and loads whose bias is estimated. `dofs` are those
    to give results for, by default all.

    Attributes:
        size: The length of the state.
        theta, u, v: The state's slices of parameters, displacements and velocities, in SI.
        parameters, sensors, loads, dofs: Names, in the order of the arrays.
        basis: (dofs, coordinates). It takes `state[u]` or `state[v]` to the DOFs.
    """

    def __init__(
        self,
        structure: Structure,
        parameters: Sequence[str],
        sensors: dict[str, Probe],
        loads: dict[str, Load],
        interval: float,
        drifting: Sequence[str] = (),
        dofs: Sequence[str] | None = None,
        scope: Scope | None = None,
    ) -> None:
        self.structure, self.interval = structure, interval
        self.parameters, self.sensors, self.loads = list(parameters), list(sensors), list(loads)
        self.dofs, self.drifting = list(dofs or structure.dofs), list(drifting)
        self.derivatives = {name: probe.derivative for name, probe in sensors.items()}
        self.estimated = np.array([structure.names.index(name) for name in parameters], int)
        self.probes, self._loads = list(sensors.values()), list(loads.values())
        forces, self._base = (
            np.reshape([getattr(load, part) for load in self._loads], (-1, structure.size)).T
            for part in ("force", "base")
        )
        self.wavenumbers = np.array([load.wavenumber for load in self._loads])
        self.core, basis, self.true_modes = reduce(
            structure, forces, self.probes, self.estimated, interval, scope or Scope()
        )
        self.reduced = basis is not None or structure.dof_rows is not None
        # From the model's coordinates to the structure's, and from those to the DOFs.
        self.expansion = np.eye(structure.size) if basis is None else basis
        self.basis, self.base = (
            structure.rows(self.dofs) @ x for x in (self.expansion, self._base)
        )
        self.inverse_mass = linalg.inv(self.core.mass)
        self.forces = self.expansion.T @ forces
        self.push = self.inverse_mass @ self.forces

        r = self.core.size
        ends = np.cumsum([0, len(parameters), r, r, len(loads), len(loads), len(drifting)]).tolist()
        self.theta, self.u, self.v, self.load, self.increment, self.bias = map(
            slice, ends, ends[1:]
        )
        self.size: int = ends[-1]
        # A bias is what a channel reads beyond the truth.
        self.applied = np.eye(self.size)[self.load] - self._biases(self.loads)
        self.readout = self.readout_for(sensors)
        self.readout[:, : self.size] += self._biases(self.sensors)

    def rescoped(self, scope: Scope) -> "StructureModel":
        """The same, but reduced anew."""
        sensors = dict(zip(self.sensors, self.probes, strict=True))
        loads = dict(zip(self.loads, self._loads, strict=True))
        rest = self.interval, self.drifting, self.dofs, scope
        return StructureModel(self.structure, self.parameters, sensors, loads, *rest)

    def _biases(self, names: list[str]) -> np.ndarray:
        rows = np.zeros((len(names), self.size))
        rows[:, self.bias] = np.equal.outer(np.array(names, str), np.array(self.drifting, str))
        return rows

    def readout_for(self, probes: dict[str, Probe]) -> np.ndarray:
        """Readings are these rows times the state, followed by the relative accelerations."""
        rows = np.zeros((len(probes), self.size + self.core.size))
        for row, probe in zip(rows, probes.values(), strict=True):
            felt = probe.row if probe.derivative == 2 else probe.felt
            if probe.derivative < 2:
                row[(self.u, self.v)[probe.derivative]] = probe.row @ self.expansion
            if felt is not None:
                ground = [probe.ground.get(load.ground or "", 0.0) for load in self._loads]
                row[: self.size] += (felt @ self._base + ground) @ self.applied
                row[self.size :] = felt @ self.expansion
        return rows

    def split(self, readout: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """The sensors' rows on u, on v, on the relative accelerations and on the loads."""
        rows = self.readout if readout is None else readout
        return rows[:, self.u], rows[:, self.v], rows[:, self.size :], rows[:, self.load]

    @cached_property
    def mass_parts(self) -> MassParts:
        return mass_parts(self.structure, self.expansion, self._loads)

    def with_masses(self, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Stacks of mass and load matrices, from a stack of factors on the `mass_parts`."""
        (_, blocks, shaken), roots = self.mass_parts, np.sqrt(factors)
        mass = np.tensordot(roots[:, :, None] * roots[:, None] - 1, blocks)
        return self.core.mass + mass, self.forces + np.tensordot(factors - 1, shaken, 1)

    def calibrated(
        self,
        values: np.ndarray,
        mass: np.ndarray,
        forces: np.ndarray,
        omega: np.ndarray,
        shapes: np.ndarray,
        damping: np.ndarray,
    ) -> "StructureModel":
        """With this mass, and with fixed springs and dashpots that make up the difference from
        these frequencies and this modal damping matrix, at these values of the parameters."""
        core, modal, count = self.core, shapes.T @ mass, len(damping)

        def added(sizes: np.ndarray, rows: np.ndarray, notable: np.ndarray) -> Elements:
            owners = len(values) + (sizes < 0)
            return Elements((np.sqrt(abs(sizes))[:, None] * rows)[notable], owners[notable])

        names, start = [*core.names, "+", "-"], np.r_[values, 1.0, -1.0]
        missing = omega**2 - np.sum(shapes * (core.stiffness(values) @ shapes), axis=0)
        springs = core.springs + added(missing, modal, abs(missing) > 1e-6 * omega**2)
        core = replace(core, mass=mass, names=names, start=start, springs=springs)
        missing = damping - shapes[:, :count].T @ core.damping(start) @ shapes[:, :count]
        sizes, axes = linalg.eigh(missing)
        notable = abs(sizes) > 1e-3 * np.sum(axes * (damping @ axes), axis=0)
        dashpots = core.dashpots + added(sizes, axes.T @ modal[:count], notable)

        other = copy(self)
        other.core, other.forces = replace(core, dashpots=dashpots), forces
        other.inverse_mass = linalg.inv(mass)
        other.push = other.inverse_mass @ forces
        return other

    def sensed(self, used: np.ndarray) -> np.ndarray:
        """For each DOF, whether one of the `used` sensors reads it alone."""
        read = [probe.dof for probe, chosen in zip(self.probes, used, strict=True) if chosen]
        return np.isin(self.dofs, [dof for dof in read if dof])

    def load_distances(self, loads: np.ndarray) -> np.ndarray:
        """Between forces, in their usual spacing. Those along different axes are infinitely far."""
        dofs, sketch = [str(self._loads[j].dof) for j in loads], self.structure.sketch
        places = np.array(
            [sketch.dofs[d][0] if sketch else [self.structure.index[d]] for d in dofs]
        )
        distances = np.linalg.norm(places[:, None] - places, axis=2)
        axes = np.array([re.sub(r"^.*?(_r?[xyz])?$", r"\1", dof) for dof in dofs])
        nearest = np.where(distances > 0, distances, np.inf).min(axis=1)
        return np.where(axes[:, None] == axes, distances / np.median(nearest), np.inf)

    def values(self, state: np.ndarray) -> np.ndarray:
        """Every parameter of the structure, estimated or not. Takes one state or a row per step."""
        values = np.tile(self.core.start, (*state.shape[:-1], 1))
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

    def measure(self, state: np.ndarray, readout: np.ndarray | None = None) -> np.ndarray:
        """What every sensor reads, in SI: (sensors,) for one state, or a row for each of many."""
        motion = np.concatenate([state, self.accelerations(state)], axis=-1)
        return motion @ (self.readout if readout is None else readout).T

    def transition(self, state: np.ndarray, dt: float, forcing: Forcing) -> np.ndarray:
        """The matrix that steps a state with these parameters exactly; `forcing` is one row."""
        values, each = self.values(state), np.eye(self.size)
        # The loads' increment over the step joins the state as a constant.
        left = each[self.increment] - forcing.decay[:, None] * each[self.load]
        increment = forcing.fraction[:, None] * left
        change = np.zeros((self.size + len(increment), self.size + len(increment)))
        change[self.u, : self.size] = dt * each[self.v]
        change[self.v, : self.size] = dt * self.push @ self.applied
        change[self.v, self.u] = -dt * self.inverse_mass @ self.core.stiffness(values)
        change[self.v, self.v] = -dt * self.inverse_mass @ self.core.damping(values)
        change[self.load, self.size :] = np.eye(len(increment))
        step = linalg.expm(change)[: self.size] @ np.vstack([each, increment])
        step[self.increment] = left - increment
        return step

    def advance(self, state: np.ndarray, dt: float, u: Forcing) -> np.ndarray:
        state = state.copy()
        state[self.increment] += u.value
        return self.transition(state, dt, u) @ state

    def initial_state(self) -> np.ndarray:
        """At rest, with the study's parameters."""
        state = np.zeros(self.size)
        state[self.theta] = self.structure.start[self.estimated]
        return state

    def process_noise(self) -> "ProcessNoise":
        return ProcessNoise(self)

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


class ProcessNoise:
    """A structure's process noise, as the filter's `Q`. It starts at zero.

    Attributes:
        density: (coordinates, coordinates). The spectral density of white noise on the
            accelerations: the covariance per second that the velocities gain, in (m/s)²/s.
        random_walk: (states,). Each state's random-walk variance per second.
    """

    def __init__(self, model: StructureModel) -> None:
        self.model = model
        self.density = np.zeros_like(model.inverse_mass)
        self.random_walk = np.zeros(model.size)
        # Between the noises of the loads' increments and of the biases, which end the state.
        self.correlation = np.eye(model.size - model.increment.start)

    # The released names of the two.
    kicks = property(attrgetter("density"), lambda self, x: setattr(self, "density", x))
    walks = property(attrgetter("random_walk"), lambda self, x: setattr(self, "random_walk", x))

    def check(self) -> None:
        shapes = {"density": self.model.inverse_mass.shape, "random_walk": (self.model.size,)}
        for name, shape in shapes.items():
            if (found := np.shape(getattr(self, name))) != shape:
                raise ValueError(f"Q.{name} has shape {found}, but the model needs {shape}.")

    def __call__(self, x: np.ndarray, dt: float, u: Forcing) -> np.ndarray:
        """The covariance that a step of `dt` seconds adds, by the trapezoidal rule."""
        self.check()
        model, half = self.model, np.zeros((len(x), len(x)))
        half[model.v, model.v] = self.density * u.intensity * dt / 2
        before, after = self.random_walk * dt, np.zeros(len(x))
        before[model.increment] += u.variance
        before[model.theta], after[model.theta] = 0.0, before[model.theta].copy()
        entering, last = np.diag(before), slice(model.increment.start, None)
        entering[last, last] = self.correlation * np.sqrt(np.outer(before[last], before[last]))
        step = model.transition(x, dt, u)
        return step @ (half + entering) @ step.T + half + np.diag(after)

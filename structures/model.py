"""A structure with its loads and sensors, as the state-space model that the filter runs."""

import re
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from polyrate.structures.elements import Elements
from polyrate.structures.masses import MassParts, mass_parts
from polyrate.structures.reduction import Scope, reduce
from polyrate.structures.state_space import Forcing, NoiseSettings, StateSpace
from polyrate.structures.structure import Load, Probe, Structure

SAME = 0.002  # of a frequency: a reduced model holds a mode if it has it this closely


class StructureModel(StateSpace):
    """Its own states are displacements and velocities. Given the parameters it is linear.

    `dofs` are those to give results for, by default all.

    Attributes:
        u, v: The state's slices of displacements and velocities, in SI.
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
        self.dofs = list(dofs or structure.dofs)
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
        self._set_core(self.core, self.expansion.T @ forces)

        self._lay_out(parameters, list(sensors), list(loads), drifting)

    def _lay_out(
        self,
        parameters: Sequence[str],
        sensors: list[str],
        loads: list[str],
        drifting: Sequence[str],
    ) -> None:
        r = self.core.size
        self.lay_out(parameters, 2 * r, sensors, loads, drifting)
        self.u, self.v = (
            slice(self.own.start, self.own.start + r),
            slice(self.own.stop - r, self.own.stop),
        )
        self.driven = self.v
        self.readout = self.readout_for(dict(zip(sensors, self.probes, strict=True)))
        self.readout[:, : self.size] += self.biases(self.sensors)

    def _set_core(self, core: Structure, forces: np.ndarray) -> None:
        self.core, self.start, self.forces = core, core.start, forces
        self.inverse_mass = linalg.inv(core.mass)
        self.push = self.inverse_mass @ forces

    def with_core(self, core: Structure, forces: np.ndarray) -> "StructureModel":
        """With another structure and other loads in the same coordinates."""
        other = copy(self)
        other._set_core(core, forces)
        return other

    def keeping(self, kept: np.ndarray) -> "StructureModel":
        """With only the parameters that `kept` flags in its state. The rest stay at their start."""
        other = copy(self)
        other.estimated = self.estimated[kept]
        names = [name for name, flag in zip(self.parameters, kept, strict=True) if flag]
        other._lay_out(names, self.sensors, self.loads, self.drifting)
        return other

    def rescoped(self, scope: Scope) -> "StructureModel":
        """The same, but reduced anew."""
        sensors = dict(zip(self.sensors, self.probes, strict=True))
        loads = dict(zip(self.loads, self._loads, strict=True))
        rest = self.interval, self.drifting, self.dofs, scope
        return StructureModel(self.structure, self.parameters, sensors, loads, *rest)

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

    @cached_property
    def mode_numbers(self) -> list[int]:
        """For each of the model's modes, its number among the structure's; 0 if it is none of them.

        A reduced model skips modes, and some of its shapes are blends.
        """
        if self.core is self.structure:
            return list(range(1, self.core.size + 1))
        ours, whole = (x.modes(self.core.start)[0] for x in (self.core, self.structure))
        numbers = [0] * len(ours)
        for number, omega in enumerate(whole, 1):
            near = (
                k for k, x in enumerate(ours) if not numbers[k] and abs(x - omega) < SAME * omega
            )
            if (k := next(near, None)) is not None:
                numbers[k] = number
        return numbers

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
        # A shift by a thousandth of a mode's bandwidth does not show, and would cost time.
        widths = np.r_[np.diag(damping), 0.01 * omega[count:]]
        springs = core.springs + added(missing, modal, abs(missing) > 1e-3 * omega * widths)
        core = replace(core, mass=mass, names=names, start=start, springs=springs)
        missing = damping - shapes[:, :count].T @ core.damping(start) @ shapes[:, :count]
        sizes, axes = linalg.eigh(missing)
        notable = abs(sizes) > 1e-3 * np.sum(axes * (damping @ axes), axis=0)
        dashpots = core.dashpots + added(sizes, axes.T @ modal[:count], notable)
        return self.with_core(replace(core, dashpots=dashpots), forces)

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


class ProcessNoise(NoiseSettings):
    def __init__(self, model: StructureModel) -> None:
        super().__init__(model)
        self.model = model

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

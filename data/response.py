"""The exact response of a linear structure, and what sensors would read from it."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lsim

from polyrate.schemas.study import Sensor
from polyrate.structures.sensors import probe
from polyrate.structures.structure import Structure


@dataclass(frozen=True)
class Response:
    """A row per time and a column per DOF. `u` and `v` are relative to the base, `a` absolute."""

    structure: Structure
    time: np.ndarray
    u: np.ndarray
    v: np.ndarray
    a: np.ndarray

    def read(self, sensor: Sensor) -> np.ndarray:
        """What the sensor would read if it had no noise."""
        if sensor.type.endswith("strain"):
            return self.u @ probe(self.structure, sensor).row
        quantity = {"displacement": self.u, "velocity": self.v, "acceleration": self.a}
        return quantity[sensor.type][:, self.structure.dofs.index(str(sensor.at))]

    def states(self, dofs: dict[str, str] | None = None) -> dict[str, np.ndarray]:
        """Columns named like a result's. `dofs` maps the result's labels to this structure's."""
        own = self.structure.dofs
        return {"time": self.time} | {
            f"{letter}_{label}": quantity[:, own.index(dof)]
            for letter, quantity in (("u", self.u), ("v", self.v))
            for label, dof in (dofs or dict(zip(own, own, strict=True))).items()
        }


def respond(
    structure: Structure,
    rate: float,
    *,
    ground: np.ndarray | None = None,
    forces: dict[str, np.ndarray] | None = None,
    damping: np.ndarray | None = None,
) -> Response:
    """The motion from rest, without stepping error for loads that are linear between samples.

    `ground` accelerates the base along every DOF, as under a shear frame. `forces` are by DOF.
    """
    mass, size = structure.mass, len(structure.dofs)
    damping = structure.damping(structure.start) if damping is None else damping
    restoring = -np.linalg.solve(mass, np.hstack([structure.stiffness(structure.start), damping]))
    loads = list((forces or {}).values())
    pushes = np.linalg.inv(mass)[:, [structure.dofs.index(dof) for dof in forces or {}]]
    if ground is not None:
        loads, pushes = [*loads, ground], np.column_stack([pushes, -np.ones(size)])

    time = np.arange(len(loads[0])) / rate
    drift = np.vstack([np.eye(size, 2 * size, size), restoring])
    system = drift, np.vstack([0 * pushes, pushes]), restoring, pushes
    _, relative, state = lsim(system, np.column_stack(loads), time)
    absolute = relative.reshape(-1, size) + (0.0 if ground is None else ground[:, None])
    return Response(structure, time, state[:, :size], state[:, size:], absolute)


def modal_damping(structure: Structure, ratios: list[float]) -> np.ndarray:
    """The damping matrix that gives each mode its own ratio."""
    omega, shapes = structure.modes(structure.start)
    weighted = structure.mass @ shapes
    return weighted * (2 * np.array(ratios) * omega) @ weighted.T

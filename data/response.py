"""The exact response of a linear structure, and what sensors would read from it."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import cont2discrete, lfilter, lsim

from polyrate.schemas.channels import Quantity
from polyrate.structures.eigen import factorised
from polyrate.structures.sensors import probe
from polyrate.structures.structure import Structure


@dataclass(frozen=True)
class Response:
    """A row per time and a column per coordinate. `u` and `v` are relative to the base, and `a`
    is absolute."""

    structure: Structure
    time: np.ndarray
    u: np.ndarray
    v: np.ndarray
    a: np.ndarray

    def read(self, sensor: Quantity) -> np.ndarray:
        """What the sensor would read if it had no noise."""
        own = probe(self.structure, sensor)
        felt = 0.0 if own.felt is None else self.a @ own.felt
        return (self.u, self.v, self.a)[own.derivative] @ own.row + felt

    def states(self, dofs: list[str] | None = None) -> dict[str, np.ndarray]:
        """Columns named like a result's, for these DOFs or for all."""
        dofs = dofs or self.structure.dofs
        return {"time": self.time} | {
            f"{letter}_{dof}": column
            for letter, quantity in (("u", self.u), ("v", self.v))
            for dof, column in zip(dofs, self.structure.rows(dofs) @ quantity.T, strict=True)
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


def superposed(
    structure: Structure, rate: float, forces: np.ndarray, base: np.ndarray | float = 0.0
) -> Response:
    """As `respond`, for a stiff mesh with classical damping: mode by mode up to a third of the
    rate, and statically beyond. `forces` and the `base` acceleration have a row per time."""
    omega, shapes = structure.modes(structure.start, 60)
    ratios = structure.damping_ratios(structure.start, (omega, shapes))
    count = int(np.sum(omega < 2 * np.pi * rate / 3))
    omega, shapes = omega[:count], shapes[:, :count]
    pushes, modal = shapes.T @ forces.T, np.zeros((3, count, len(forces)))
    for mode, (w, ratio) in enumerate(zip(omega, ratios, strict=False)):
        system = np.eye(3)[::-1], [1.0, 2 * ratio * w, w * w]
        numerators, denominator, _ = cont2discrete(system, 1 / rate, "foh")
        modal[:, mode] = [lfilter(row, denominator, pushes[mode]) for row in numerators]
    modal[0] -= pushes / omega[:, None] ** 2
    u, v, a = modal.mT @ shapes.T
    u += factorised(structure.stiffness(structure.start)).solve(forces.T).T
    return Response(structure, np.arange(len(forces)) / rate, u, v, a + base)


def modal_damping(structure: Structure, ratios: list[float]) -> np.ndarray:
    """The damping matrix that gives each mode its own ratio."""
    omega, shapes = structure.modes(structure.start)
    weighted = structure.mass @ shapes
    return weighted * (2 * np.array(ratios) * omega) @ weighted.T

"""Where sensors, outputs and inputs sit on a structure."""

from collections.abc import Mapping

import numpy as np
from scipy.constants import g

from polyrate.schemas.channels import MOTIONS, Input, Quantity
from polyrate.schemas.errors import InputError, suggest
from polyrate.structures import gauges, traffic
from polyrate.structures.structure import Load, Probe, Structure, is_rotation

# By the vertical axis and a rotation: the level axis that it lifts, or with -1 dips.
LIFTS = {("y", "rz"): ("x", 1.0), ("z", "rx"): ("y", 1.0), ("z", "ry"): ("x", -1.0)}


def probe(structure: Structure, sensor: Quantity) -> Probe:
    if sensor.type == "tilt":
        return _inclinometer(structure, sensor)
    if sensor.weights:
        order = MOTIONS.index(sensor.type) if sensor.type in MOTIONS else 0
        return Probe(weighted(structure, sensor.weights), order, sensor.dof)
    return Probe(gauges.strain(structure, sensor))


def _inclinometer(structure: Structure, sensor: Quantity) -> Probe:
    """It reads gravity along a level axis, so it cannot tell a tilt from an acceleration."""
    weights, ground = dict(sensor.weights), {}
    if isinstance(sensor.at, str) and is_rotation(sensor.at):
        node, _, about = sensor.at.rpartition("_")
        weighted(structure, weights)
        if (lifted := LIFTS.get((traffic.vertical(structure), about))) is None:
            raise InputError(
                f"a rotation about '{about[1]}' is taken to be about the vertical, which gravity "
                "does not show. If it is not, give `at` as weights on it and on the level DOF."
            )
        axis, sign = lifted
        if f"{node}_{axis}" in structure.index:
            weights[f"{node}_{axis}"] = sign
        else:
            ground[axis] = sign / g
    turns = {dof: weight for dof, weight in weights.items() if is_rotation(dof)}
    level = {dof: weight / g for dof, weight in weights.items() if dof not in turns}
    return Probe(weighted(structure, turns), felt=weighted(structure, level), ground=ground)


def loads(structure: Structure, name: str, spec: Input) -> dict[str, Load]:
    """An input's independent loads, by the name that results give them."""
    if spec.type == "traffic":
        shapes = traffic.loads(structure, spec)
        return {f"{name}_{number}": load for number, load in enumerate(shapes, 1)}
    if spec.type == "ground_acceleration":
        if not structure.ground:
            raise InputError("list the DOFs that move with the ground in structure.ground.")
        default, *_ = structure.ground
        axis = spec.direction or default
        if axis not in structure.ground:
            hint = suggest(axis, filter(None, structure.ground))
            raise InputError(f"no direction '{axis}'. {hint}")
        return {name: structure.ground[axis]}

    def force(*dofs: str) -> Load:
        pushes = weighted(structure, dict.fromkeys(dofs, 1.0))
        return Load(pushes, np.zeros(structure.size), dof=dofs[0])

    if not isinstance(spec.at, list):
        return {name: force(str(spec.at))}
    if spec.measured:
        return {name: force(*spec.at)}
    return {f"{name}_{dof}": force(dof) for dof in spec.at}


def weighted(structure: Structure, weights: Mapping[str, float]) -> np.ndarray:
    """A sum of DOFs, as a row on the coordinates. In a sum, a held DOF counts as zero."""
    if not weights:
        return np.zeros(structure.size)
    free = {dof: weight for dof, weight in weights.items() if dof not in structure.held}
    for dof in free or weights:
        if dof not in structure.index:
            hint = suggest(dof, structure.dofs)
            raise InputError(f"no free DOF '{dof}' (one that a support holds is not free). {hint}")
    return np.array(list(free.values())) @ structure.rows(list(free))

"""Where sensors and inputs sit on a structure."""

import numpy as np

from polyrate.schemas.errors import InputError, suggest
from polyrate.schemas.study import Input, Sensor
from polyrate.structures.structure import Load, Probe, Structure

DERIVATIVES = {"displacement": 0, "velocity": 1, "acceleration": 2}


def probe(structure: Structure, sensor: Sensor) -> Probe:
    if sensor.type in DERIVATIVES:
        return Probe(_unit(structure, str(sensor.at)), DERIVATIVES[sensor.type])
    if sensor.type == "bending_strain":
        if structure.curvature is None:
            raise InputError("bending_strain needs a structure of type 'beam'.")
        return structure.curvature(float(sensor.at)).times(-(sensor.fibre or 0.0))
    member = str(sensor.at)
    if not structure.strains:
        raise InputError("axial_strain needs a structure of type 'truss'.")
    if member not in structure.strains:
        raise InputError(f"no member '{member}'. {suggest(member, structure.strains)}")
    if not structure.strains[member].any():
        raise InputError(f"member '{member}' is held at both ends. Move or remove the sensor.")
    return Probe(structure.strains[member])


def loads(structure: Structure, name: str, spec: Input) -> dict[str, Load]:
    """An input's independent loads, by the name that results give them."""
    if spec.type == "ground_acceleration":
        if not structure.ground:
            raise InputError("list the DOFs that move with the ground in structure.ground.")
        default = next(iter(structure.ground))
        axis = spec.direction or default
        if axis not in structure.ground:
            raise InputError(f"no direction '{axis}'. {suggest(axis, structure.ground)}")
        return {name: structure.ground[axis]}
    still = np.zeros(len(structure.dofs))
    if not isinstance(spec.at, list):
        return {name: Load(_unit(structure, str(spec.at)), still)}
    if spec.measured:
        return {name: Load(np.sum([_unit(structure, dof) for dof in spec.at], axis=0), still)}
    return {f"{name}_{dof}": Load(_unit(structure, dof), still) for dof in spec.at}


def _unit(structure: Structure, dof: str) -> np.ndarray:
    if dof not in structure.dofs:
        hint = suggest(dof, structure.dofs)
        raise InputError(f"no free DOF '{dof}' (one that a support holds is not free). {hint}")
    return (np.arange(len(structure.dofs)) == structure.dofs.index(dof)).astype(float)

"""Springs and dampers that a study adds to a structure of any type."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from polyrate.schemas.errors import InputError
from polyrate.schemas.structure import Spring
from polyrate.structures.elements import Elements
from polyrate.structures.sensors import weighted
from polyrate.structures.structure import Structure, is_rotation


def with_springs(structure: Structure, springs: Mapping[str, Spring]) -> Structure:
    for name, spring in springs.items():
        try:
            structure = _with_spring(structure, name, spring)
        except InputError as error:
            raise InputError(f"structure.springs.{name}: {error}") from None
    return structure


def _with_spring(structure: Structure, name: str, spring: Spring) -> Structure:
    row = weighted(structure, dict(zip(spring.at, (1.0, -1.0), strict=False)))
    if len({is_rotation(dof) for dof in spring.at}) > 1:
        raise InputError("it joins a rotation to a translation. Give two DOFs of one kind.")
    if not row.any():
        raise InputError("its two DOFs move as one, so nothing would stretch it. Remove it.")
    units = ("N m/rad", "N m s/rad") if is_rotation(spring.at[0]) else ("N/m", "N s/m")
    parts = {"springs": (f"k_{name}", spring.k or None), "dashpots": (f"c_{name}", spring.c)}
    for (group, (parameter, value)), unit in zip(parts.items(), units, strict=True):
        if value is None:
            continue
        if parameter in structure.names:
            raise InputError(f"the structure has a parameter {parameter}. Rename this spring.")
        element = Elements(row[None], np.array([len(structure.names)]))
        structure = replace(
            structure,
            names=[*structure.names, parameter],
            start=np.append(structure.start, value),
            units=structure.units | {parameter: unit},
            links=structure.links | ({parameter: 1.0} if group == "springs" else {}),
            **{group: getattr(structure, group) + element},
        )
    return structure

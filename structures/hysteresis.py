"""A study's `hysteresis`: which storeys, bars and springs may yield."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from polyrate.schemas.base import by_name
from polyrate.schemas.errors import InputError
from polyrate.schemas.structure import Law
from polyrate.structures.bouc_wen import KINDS, Hysteresis
from polyrate.structures.elements import dense
from polyrate.structures.structure import Structure

MOST = 40  # elements. Each adds a state and two parameters, and the fit's cost grows steeply


def with_hysteresis(structure: Structure, table: Mapping[str, Law]) -> Structure:
    key = "structure.hysteresis"
    if not structure.links:
        raise InputError(
            f"{key}: only a storey, a truss's bar or a spring can yield, and this structure has "
            "none. Put the part that yields in `springs`."
        )
    laws = by_name(table, structure.links, key)
    if len(laws) > MOST:
        raise InputError(
            f"{key}: {len(laws)} elements are over the limit of {MOST}. Name those that may yield."
        )
    names = [name for name in structure.links if name in laws]
    added = [f"{kind}_{name}" for kind in KINDS for name in names]
    if taken := set(added) & set(structure.names):
        raise InputError(f"{key}: the structure has a parameter {min(taken)}. Rename that term.")
    stiffnesses = np.array([structure.names.index(name) for name in names])
    scales = np.array([structure.links[name] for name in names])
    units = ["rad" if "rad" in structure.units[name] else "m" for name in names]
    places = len(structure.names) + np.arange(len(added)).reshape(2, -1)
    return replace(
        structure,
        names=structure.names + added,
        start=np.r_[structure.start, [getattr(laws[n], kind) for kind in KINDS for n in names]],
        units=structure.units | dict(zip(added, units, strict=False)),
        hysteresis=Hysteresis(
            names,
            units,
            link_rows(structure, names),
            np.vstack([stiffnesses, places]),
            np.vstack([scales**-2, np.ones(places.shape)]),
        ),
    )


def link_rows(structure: Structure, names: list[str]) -> np.ndarray:
    """From the coordinates to the deformations of these storeys, bars and springs."""
    owners = structure.springs.owners.tolist()
    rows = structure.springs.rows[[owners.index(structure.names.index(name)) for name in names]]
    return np.array([structure.links[name] for name in names])[:, None] * dense(rows)

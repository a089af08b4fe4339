"""Parameters that share one factor."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from polyrate.schemas.base import matching
from polyrate.schemas.errors import InputError
from polyrate.structures.structure import Structure


def members(structure: Structure, ties: Mapping[str, list[str]]) -> dict[str, str]:
    """For each parameter that is tied, the name of its factor."""
    found: dict[str, str] = {}
    marks = structure.is_stiffness(), structure.is_modal_ratio(), *map(structure.is_of_law, (1, 2))
    kind = np.arange(1, 5) @ marks
    for name, globs in ties.items():
        key = f"estimation.tie.{name}"
        tied = matching(globs, structure.names, key)
        chosen = np.isin(structure.names, tied)
        kinds = np.unique(kind[chosen])
        if name in [*structure.names, "alpha", "beta"]:
            raise InputError(f"{key}: a parameter has this name. Give the factor a new one.")
        if twice := found.keys() & set(tied):
            raise InputError(f"{key}: {min(twice)} is tied already. Narrow one of the globs.")
        if len(kinds) != 1 or {"alpha", "beta"} & set(tied):
            raise InputError(
                f"{key}: tie stiffnesses, dashpots, damping ratios, yield deformations or "
                "hardenings, one kind alone."
            )
        found |= dict.fromkeys(tied, name)
    return found


def tied(structure: Structure, ties: Mapping[str, list[str]]) -> Structure:
    """With one factor, which starts at 1, in place of each tie's parameters."""
    factors = members(structure, ties)
    if not factors:
        return structure
    renamed = [factors.get(name, name) for name in structure.names]
    names = list(dict.fromkeys(renamed))
    index = np.array([names.index(name) for name in renamed])
    sizes = np.where(np.isin(structure.names, list(factors)), structure.start, 1.0)
    start = np.ones(len(names))
    start[index] = np.where(np.isin(structure.names, list(factors)), 1.0, structure.start)

    return replace(
        structure,
        names=names,
        start=start,
        springs=structure.springs.regrouped(index, sizes),
        dashpots=structure.dashpots.regrouped(index, sizes),
        modal=structure.modal.regrouped(index, sizes) if structure.modal else None,
        hysteresis=structure.hysteresis and structure.hysteresis.regrouped(index, sizes),
    )

"""The parts of a structure whose masses may each be off, in a model's coordinates."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polyrate.structures.structure import Load, Structure

MOST = 16  # parts. Beyond, neighbours in the list err together


class MassParts(NamedTuple):
    names: list[str]
    blocks: np.ndarray  # (parts, parts, coordinates, coordinates), which sum to the mass
    forces: np.ndarray  # (parts, coordinates, loads): of the ground's acceleration on each part


def mass_parts(structure: Structure, basis: np.ndarray, loads: Sequence[Load]) -> MassParts:
    """The structure's own parts, or else its nodes."""
    nodes = [re.sub(r"_r?[xyz]$", "", dof) for dof in structure.dofs]
    distinct = list(structure.mass_parts or dict.fromkeys(nodes))
    groups = np.array_split(distinct, min(len(distinct), MOST))
    names = [f"{group[0]} to {group[-1]}" if len(group) > 1 else str(group[0]) for group in groups]
    blocks = np.zeros((len(groups), len(groups), basis.shape[1], basis.shape[1]))
    forces = np.zeros((len(groups), basis.shape[1], len(loads)))
    for i, group in enumerate(groups):
        if structure.mass_parts:
            blocks[i, i] = sum(basis.T @ (structure.mass_parts[name] @ basis) for name in group)
        else:
            inertia = structure.mass @ (np.isin(nodes, group)[:, None] * basis)
            masks = (np.isin(nodes, other) for other in groups)
            blocks[:, i] = [basis[mask].T @ inertia[mask] for mask in masks]
        for j, load in enumerate(loads):
            if load.by_mass is not None:
                forces[i, :, j] = np.isin(distinct, group) @ load.by_mass @ basis
            elif load.ground:
                forces[i, :, j] = (np.isin(nodes, group) * load.force) @ basis
    return MassParts(names, blocks, forces)

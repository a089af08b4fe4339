"""Loads that cross a structure, as a sine series along their path.

A weight P at a distance x along a path of length L adds P sin(j pi x / L) to the j-th load.
"""

from itertools import pairwise

import numpy as np

from polyrate.schemas.channels import Input
from polyrate.schemas.errors import InputError, suggest
from polyrate.structures.members import Member, gauss
from polyrate.structures.structure import Load, Structure

FIRST_SPAN, NEXT_SPAN, MOST = 12, 6, 36  # terms of the series


def vertical(structure: Structure) -> str:
    """y in the plane, and z in space."""
    labels = [*structure.dofs, *structure.held]
    return "z" if any(label.endswith(("_z", "_rx", "_ry")) for label in labels) else "y"


def route(structure: Structure, spec: Input) -> list[tuple[Member, bool]]:
    """The members that are crossed, and whether each is crossed from its second node."""
    members = structure.members.values()
    if not members:
        raise InputError(
            "traffic needs a beam, a frame or a truss. On this structure, use a force with "
            "`measured = false` on a list of the deck's DOFs."
        )
    if spec.path is None:
        if not structure.curvatures:
            raise InputError("give its `path`: the nodes that it passes, in order.")
        return [(member, False) for member in members]
    joined = {m.nodes[::way]: (m, way < 0) for m in members for way in (1, -1)}
    nodes = list(dict.fromkeys(node for member in members for node in member.nodes))
    for node in spec.path:
        if node not in nodes:
            raise InputError(f"path: no member has a node '{node}'. {suggest(node, nodes)}")
    for ends in pairwise(spec.path):
        if ends not in joined:
            raise InputError(
                f"path: it leaves the structure between '{ends[0]}' and '{ends[1]}', which no "
                "member joins. List every node that it passes, in order."
            )
    return [joined[ends] for ends in pairwise(spec.path)]


def loads(structure: Structure, spec: Input) -> list[Load]:
    """Downward, or against the input's `direction`."""
    crossed, axis = route(structure, spec), spec.direction or vertical(structure)
    if axis not in structure.ground:
        raise InputError(f"no direction '{axis}'. {suggest(axis, structure.ground)}")
    nodes = [member.nodes[not backward] for member, backward in crossed[:-1]]
    # A pier is a support, or a member that does not belong to the path.
    others = [m for m in structure.members.values() if all(m is not own for own, _ in crossed)]
    bends = crossed[0][0].fields[1].ends == 4
    piers = {node for member in others for node in member.nodes if bends}
    count = FIRST_SPAN + NEXT_SPAN * sum(
        n in piers or f"{n}_{axis}" in structure.held for n in nodes
    )
    if not bends:  # a truss is loaded at its nodes alone
        count = min(count, max(len(nodes), 1))

    length = sum(member.length for member, _ in crossed)
    wavenumbers = np.pi * np.arange(1, min(count, MOST) + 1) / length
    forces, before = np.zeros((len(wavenumbers), structure.size)), 0.0
    for member, backward in crossed:
        shares, weights = gauss(len(member.fields[1].amplitudes) + 2 * len(wavenumbers))
        x = before + member.length * (1 - shares if backward else shares)
        line_loads = 2 / length * np.sin(np.outer(wavenumbers, x)) * member.length * weights
        forces -= member.rows(line_loads @ member.motion(axis, shares))
        before += member.length
    if not forces.any():
        raise InputError("path: all of it lies on supports, so nothing would move.")
    still = np.zeros(structure.size)
    return [Load(f, still, wavenumber=k) for f, k in zip(forces, wavenumbers, strict=True)]

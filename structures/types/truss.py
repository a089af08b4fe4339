"""Pin-jointed bars in the plane or in space, with their mass lumped at the nodes."""

import numpy as np
from scipy import sparse

from polyrate.schemas.errors import InputError
from polyrate.schemas.structure import Truss
from polyrate.structures.elements import Elements
from polyrate.structures.members import ALONG, Field, Member, local_axes
from polyrate.structures.nodes import checked_axes, sketch, span
from polyrate.structures.structure import Reader, Structure, rigid_motion


def build(spec: Truss, read: Reader) -> Structure:
    axes = checked_axes(spec)
    for node, fixed in spec.supports.items():
        if set(fixed) - set(axes):
            raise InputError(
                f"structure.supports.{node}: '{fixed}' may hold only axes of '{axes}'."
            )
    labels = np.array([f"{node}_{axis}" for node in spec.nodes for axis in axes])
    held = {f"{node}_{axis}" for node, fixed in spec.supports.items() for axis in fixed}
    free = ~np.isin(labels, list(held))
    constraint = sparse.eye_array(len(labels), format="csr")[:, np.flatnonzero(free)]
    places = dict(zip(spec.nodes, np.arange(len(labels)).reshape(-1, len(axes)), strict=True))

    masses = np.repeat([spec.added_mass.get(node, 0.0) for node in spec.nodes], len(axes))
    members = {}
    for name, bar in spec.members.items():
        length = float(np.linalg.norm(span(spec, bar.nodes)))
        own, ends = local_axes(span(spec, bar.nodes)), np.ravel([places[n] for n in bar.nodes])
        fields = {k: Field(np.kron(np.eye(2), own[k, : len(axes)])) for k in range(len(axes))}
        members[name] = Member(bar.nodes, length, own, fields, ends, constraint)
        masses[ends] += bar.mass_per_length * length / 2

    strains = {name: bar.rows(bar.local(ALONG, 0.5, 1))[0] for name, bar in members.items()}
    rows = np.array([np.sqrt(members[name].length) * row for name, row in strains.items()])
    mass = sparse.diags_array(masses)
    return Structure(
        dofs=labels[free].tolist(),
        mass=np.diag(masses[free]),
        names=[f"EA_{name}" for name in spec.members],
        start=np.array([bar.EA for bar in spec.members.values()]),
        springs=Elements(rows, np.arange(len(rows))),
        dashpots=Elements.none(int(free.sum())),
        ground={a: rigid_motion(mass, 1.0 * np.char.endswith(labels, a), free, a) for a in axes},
        held=held,
        members=members,
        strains=strains,
        links={f"EA_{name}": np.sqrt(bar.length) for name, bar in members.items()},
        title="Truss",
        units={f"EA_{name}": "N" for name in spec.members},
        sketch=sketch(
            spec,
            {
                n: "pinned" if set(s) >= set(axes) else "roller"
                for n, s in spec.supports.items()
                if s
            },
        ),
    )

"""Pin-jointed bars in the plane or in space, with their mass lumped at the nodes."""

import numpy as np

from polyrate.schemas.errors import InputError, suggest
from polyrate.schemas.structure import Truss
from polyrate.structures.sketch import DEPTH, RIGHT, UP, Sketch
from polyrate.structures.structure import Elements, Reader, Structure, rigid_motion


def build(spec: Truss, read: Reader) -> Structure:
    axes = _checked_axes(spec)
    nodes = list(spec.nodes)
    node_mass = np.array([spec.added_mass.get(node, 0.0) for node in nodes])
    stretch = np.zeros((len(spec.members), len(nodes), len(axes)))
    lengths = np.zeros(len(spec.members))
    for e, (name, member) in enumerate(spec.members.items()):
        start, end = member.nodes
        span = np.subtract(spec.nodes[end], spec.nodes[start])
        lengths[e] = np.linalg.norm(span)
        if lengths[e] == 0:
            raise InputError(f"structure.members.{name} has no length. Check its nodes.")
        ends = [nodes.index(start), nodes.index(end)]
        stretch[e, ends] = np.outer([-1, 1], span / lengths[e])
        node_mass[ends] += member.mass_per_length * lengths[e] / 2

    places = [(node, axis) for node in nodes for axis in axes]
    free = np.array([axis not in spec.supports.get(node, "") for node, axis in places])
    mass = np.diag(np.repeat(node_mass, len(axes)))
    strain = stretch.reshape(len(lengths), -1)[:, free] / lengths[:, None]
    return Structure(
        dofs=[f"{node}_{axis}" for (node, axis), f in zip(places, free, strict=True) if f],
        mass=mass[np.ix_(free, free)],
        names=[f"EA_{name}" for name in spec.members],
        start=np.array([member.EA for member in spec.members.values()]),
        springs=Elements(np.sqrt(lengths)[:, None] * strain, np.arange(len(lengths))),
        dashpots=Elements.none(int(free.sum())),
        ground={
            axis: rigid_motion(mass, np.array([float(a == axis) for _, a in places]), free)
            for axis in axes
        },
        strains=dict(zip(spec.members, strain, strict=True)),
        title="Truss",
        units={f"EA_{name}": "N" for name in spec.members},
        sketch=_sketch(spec),
    )


def _checked_axes(spec: Truss) -> str:
    size = len(next(iter(spec.nodes.values()), []))
    for node, place in spec.nodes.items():
        if len(place) != size or size not in (2, 3):
            raise InputError(f"structure.nodes.{node}: give every node 2 coordinates, or all 3.")
    axes = "xyz"[:size]
    mentions = [(f"members.{name}", node) for name, m in spec.members.items() for node in m.nodes]
    mentions += [("supports", node) for node in spec.supports]
    mentions += [("added_mass", node) for node in spec.added_mass]
    for key, node in mentions:
        if node not in spec.nodes:
            raise InputError(f"structure.{key}: no node '{node}'. {suggest(node, spec.nodes)}")
    for node, fixed in spec.supports.items():
        if set(fixed) - set(axes):
            raise InputError(
                f"structure.supports.{node}: '{fixed}' may hold only axes of '{axes}'."
            )
    return axes


def _sketch(spec: Truss) -> Sketch:
    """A space truss is seen obliquely, with z upwards."""
    space = len(next(iter(spec.nodes.values()))) == 3
    ways = {"x": RIGHT, "y": DEPTH, "z": UP} if space else {"x": RIGHT, "y": UP}
    view = np.array(list(ways.values()))
    nodes = {name: tuple((place @ view).tolist()) for name, place in spec.nodes.items()}
    return Sketch(
        members={name: (nodes[m.nodes[0]], nodes[m.nodes[1]]) for name, m in spec.members.items()},
        nodes=nodes,
        dofs={f"{node}_{axis}": (nodes[node], way) for node in nodes for axis, way in ways.items()},
        supports=[
            (nodes[node], "pinned" if set(held) >= set(ways) else "roller")
            for node, held in spec.supports.items()
            if held
        ],
        ground=ways,
        note="Seen obliquely: x to the right, y into the page, z upwards." if space else "",
    )

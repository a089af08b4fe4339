"""What a truss and a frame share: named nodes in the plane or in space, and their sketch."""

import numpy as np

from polyrate.schemas.errors import InputError, suggest
from polyrate.schemas.structure import Frame, Truss
from polyrate.structures.sketch import DEPTH, RIGHT, UP, Sketch


def checked_axes(spec: Truss | Frame) -> str:
    size = len(next(iter(spec.nodes.values()), []))
    for node, place in spec.nodes.items():
        if len(place) != size or size not in (2, 3):
            raise InputError(f"structure.nodes.{node}: give every node 2 coordinates, or all 3.")
    mentions = [(f"members.{name}", node) for name, m in spec.members.items() for node in m.nodes]
    mentions += [("supports", node) for node in spec.supports]
    mentions += [("added_mass", node) for node in spec.added_mass if isinstance(spec, Truss)]
    for key, node in mentions:
        if node not in spec.nodes:
            raise InputError(f"structure.{key}: no node '{node}'. {suggest(node, spec.nodes)}")
    for name, member in spec.members.items():
        if not span(spec, member.nodes).any():
            raise InputError(f"structure.members.{name} has no length. Check its nodes.")
    return "xyz"[:size]


def span(spec: Truss | Frame, nodes: tuple[str, str]) -> np.ndarray:
    return np.subtract(spec.nodes[nodes[1]], spec.nodes[nodes[0]])


def sketch(spec: Truss | Frame, supports: dict[str, str]) -> Sketch:
    """A structure in space is seen obliquely, with z upwards. `supports` are their kinds."""
    space = len(next(iter(spec.nodes.values()))) == 3
    ways = {"x": RIGHT, "y": DEPTH, "z": UP} if space else {"x": RIGHT, "y": UP}
    view = np.array(list(ways.values()))
    nodes = {name: tuple((place @ view).tolist()) for name, place in spec.nodes.items()}
    turns = dict.fromkeys(["rx", "ry", "rz"], RIGHT) if isinstance(spec, Frame) else {}
    return Sketch(
        members={name: (nodes[m.nodes[0]], nodes[m.nodes[1]]) for name, m in spec.members.items()},
        nodes=nodes,
        dofs={
            f"{n}_{axis}": (nodes[n], way) for n in nodes for axis, way in (ways | turns).items()
        },
        supports=[(nodes[node], kind) for node, kind in supports.items()],
        ground=ways,
        note="Seen obliquely: x to the right, y into the page, z upwards." if space else "",
    )

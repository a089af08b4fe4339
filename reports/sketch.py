"""The geometry of each type of structure, flat on the page."""

from dataclasses import dataclass, field

import numpy as np

from polyrate.schemas.structure import Beam, ShearFrame, Truss
from polyrate.schemas.study import Sensor, Study

Point = tuple[float, float]
RIGHT, UP, DEPTH = (1.0, 0.0), (0.0, 1.0), (0.55, 0.32)


@dataclass(frozen=True)
class Sketch:
    members: dict[str, tuple[Point, Point]]  # a truss's and a beam's are named as in the results
    nodes: dict[str, Point]
    dofs: dict[str, tuple[Point, Point]]  # where each is, and which way it moves
    supports: list[tuple[Point, str]] = field(default_factory=list)  # keys of drawing.SUPPORTS
    ground: dict[str, Point] = field(default_factory=dict)  # its directions; x is the default
    in_rows: bool = False  # one level above the other, and not to scale

    def member(self, gauge: Sensor) -> str:
        """The member, or the beam's element, that carries a gauge."""
        if gauge.type == "axial_strain":
            return str(gauge.at)
        return min(self.members, key=lambda element: abs(self.middle(element)[0] - float(gauge.at)))

    def middle(self, member: str) -> Point:
        x, y = np.mean(self.members[member], axis=0)
        return x, y

    def open_side(self, node: Point) -> np.ndarray:
        """The direction from a node in which its members leave the most room for a name."""
        ends = [ends for ends in self.members.values() if node in ends and ends[0] != ends[1]]
        spokes = np.array([np.sum(pair, axis=0) - 2 * np.array(node) for pair in ends] + [(0, -1)])
        spokes = spokes / np.linalg.norm(spokes, axis=1, keepdims=True)
        angles = np.radians([135, 45, 225, 315])
        sides = np.column_stack([np.cos(angles), np.sin(angles)])
        return sides[np.argmin((sides @ spokes.T).max(axis=1).round(3))]

    def place(self, sensor: Sensor) -> Point:
        if sensor.type == "bending_strain":
            return float(sensor.at), 0.0
        if sensor.type == "axial_strain":
            return self.middle(str(sensor.at))
        return self.dofs[str(sensor.at)][0]


def sketch(study: Study) -> Sketch:
    spec = study.structure
    if isinstance(spec, ShearFrame):
        return _frame(len(spec.mass))
    if isinstance(spec, Truss):
        return _truss(spec)
    if isinstance(spec, Beam):
        return _beam(spec)
    return _ladder(study, spec.dofs or [])


def _frame(storeys: int) -> Sketch:
    members = {}
    for y in range(1, storeys + 1):
        members[f"floor {y}"] = (0.0, float(y)), (1.0, float(y))
        members |= {f"column {x} {y}": ((x, y - 1.0), (x, float(y))) for x in (0.0, 1.0)}
    return Sketch(
        members,
        nodes={str(y): (0.5, y) for y in range(1, storeys + 1)},
        dofs={str(y): ((1.0, y), RIGHT) for y in range(1, storeys + 1)},
        supports=[((0.0, 0.0), "footing"), ((1.0, 0.0), "footing")],
        ground={"x": RIGHT},
        in_rows=True,
    )


def _truss(spec: Truss) -> Sketch:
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
    )


def _beam(spec: Beam) -> Sketch:
    points = [(spec.length * node / spec.elements, 0.0) for node in range(spec.elements + 1)]
    return Sketch(
        members={str(e): (points[e - 1], points[e]) for e in range(1, len(points))},
        nodes={str(node): point for node, point in enumerate(points)},
        dofs={f"{n}_{way}": (point, UP) for n, point in enumerate(points) for way in ("y", "rz")},
        supports=[(points[int(node)], kind) for node, kind in spec.supports.items()],
        ground={"y": UP},
    )


def _ladder(study: Study, order: list[str]) -> Sketch:
    """Matrices have no geometry, so the DOFs that have a sensor or a load are set in a column."""
    used = {str(sensor.at) for sensor in study.sensors.values()}
    for load in study.inputs.values():
        used.update([load.at] if isinstance(load.at, str) else load.at or [])
    labels = [dof for dof in order if dof in used] or sorted(used, key=lambda d: (len(d), d))
    points = {dof: (1.0, float(y)) for y, dof in enumerate(labels, 1)}
    return Sketch(
        members={dof: ((0.0, y), (x, y)) for dof, (x, y) in points.items()},
        nodes={dof: (0.5, y) for dof, (_, y) in points.items()},
        dofs={dof: (point, RIGHT) for dof, point in points.items()},
        ground={"x": RIGHT},
        in_rows=True,
    )

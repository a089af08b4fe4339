"""A structure's geometry, flat on the page."""

from dataclasses import dataclass, field

import numpy as np

from polyrate.schemas.study import Sensor, Study

Point = tuple[float, float]
RIGHT, UP, DEPTH = (1.0, 0.0), (0.0, 1.0), (0.55, 0.32)


@dataclass(frozen=True)
class Sketch:
    members: dict[str, tuple[Point, Point]]  # a truss's and a beam's are named as in the results
    nodes: dict[str, Point]
    dofs: dict[str, tuple[Point, Point]]  # where each is, and which way it moves
    supports: list[tuple[Point, str]] = field(
        default_factory=list
    )  # footing, fixed, pinned or roller
    ground: dict[str, Point] = field(default_factory=dict)  # its directions; x is the default
    in_rows: bool = False  # one level above the other, and not to scale
    note: str = ""  # for the caption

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


def ladder(study: Study, order: list[str]) -> Sketch:
    """For a structure with no geometry: the DOFs that have a sensor or a load, in a column."""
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
        note="Matrices carry no geometry, so this lists the degrees of freedom that have a sensor "
        "or a load.",
    )

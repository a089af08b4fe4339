"""A structure's geometry, flat on the page."""

import math
from dataclasses import dataclass, field

import numpy as np

from polyrate.schemas.channels import Quantity
from polyrate.schemas.study import Study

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
    curves: dict[str, list[Point]] = field(default_factory=dict)  # a bending member's points
    hinges: list[Point] = field(default_factory=list)
    lengths: dict[str, float] = field(default_factory=dict)  # where the page does not show them

    def member(self, gauge: Quantity) -> str:
        """The member, or the beam's element, that carries a gauge."""
        if gauge.member or gauge.type == "axial_strain":
            return gauge.member or str(gauge.at)
        place = np.array(self.place(gauge))
        return min(self.members, key=lambda name: float(np.linalg.norm(self.middle(name) - place)))

    def along(self, member: str, share: float) -> Point:
        start, end = np.array(self.members[member])
        x, y = (start + share * (end - start)).tolist()
        return x, y

    def middle(self, member: str) -> Point:
        return self.along(member, 0.5)

    def open_side(self, node: Point) -> np.ndarray:
        """The direction from a node in which its members leave the most room for a name."""
        ends = [ends for ends in self.members.values() if node in ends and ends[0] != ends[1]]
        spokes = np.array([np.sum(pair, axis=0) - 2 * np.array(node) for pair in ends] + [(0, -1)])
        spokes = spokes / np.linalg.norm(spokes, axis=1, keepdims=True)
        angles = np.radians([135, 45, 225, 315])
        sides = np.column_stack([np.cos(angles), np.sin(angles)])
        return sides[np.argmin((sides @ spokes.T).max(axis=1).round(3))]

    def place(self, sensor: Quantity) -> Point:
        """A sum of DOFs lies at the one with the largest weight."""
        if drawn := [dof for dof in sensor.weights if dof in self.dofs]:
            return self.dofs[max(drawn, key=lambda dof: abs(sensor.weights[dof]))][0]
        if sensor.type == "axial_strain":
            return self.middle(str(sensor.at))
        at = float(str(sensor.at))
        if name := sensor.member:
            return self.along(name, at / self.lengths.get(name, math.dist(*self.members[name])))
        return at, 0.0


def ladder(study: Study, order: list[str]) -> Sketch:
    """For a structure with no geometry: the DOFs at which the study puts anything, in a column."""
    quantities = [*study.sensors.values(), *study.outputs.values()]
    free = set(order)
    used = {max(q.weights, key=lambda dof: (dof in free, abs(q.weights[dof]))) for q in quantities}
    used |= {dof for spring in study.built_in.springs.values() for dof in spring.at}
    for load in study.inputs.values():
        used.update([load.at] if isinstance(load.at, str) else load.at or [])
    labels = [dof for dof in order if dof in used] or sorted(used, key=lambda d: (len(d), d))
    points = {dof: (1.0, float(y)) for y, dof in enumerate(labels, 1)}
    return Sketch(
        members={dof: ((0.0, y), (x, y)) for dof, (x, y) in points.items()},
        nodes={dof: (0.5, y) for dof, (_, y) in points.items()},
        dofs={dof: (point, RIGHT) for dof, point in points.items()},
        ground={"x": RIGHT, "y": RIGHT, "z": RIGHT},
        in_rows=True,
        note="Matrices carry no geometry, so this lists the degrees of freedom that have a sensor, "
        "an output, a spring or a load.",
    )

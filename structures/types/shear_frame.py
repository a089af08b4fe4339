"""Floors that sway on the storeys below them."""

import numpy as np

from polyrate.schemas.structure import ShearFrame
from polyrate.structures.elements import Elements
from polyrate.structures.sketch import RIGHT, Sketch
from polyrate.structures.structure import Load, Reader, Structure, numbered


def build(spec: ShearFrame, read: Reader) -> Structure:
    n, dashpots = len(spec.mass), spec.dashpots or []
    drift = np.eye(n) - np.eye(n, k=-1)
    return Structure(
        dofs=[str(floor) for floor in range(1, n + 1)],
        mass=np.diag(spec.mass),
        names=numbered("k", spec.stiffness) + numbered("c", dashpots),
        start=np.array([*spec.stiffness, *dashpots]),
        springs=Elements(drift, np.arange(n)),
        dashpots=Elements(drift, n + np.arange(n)) if dashpots else Elements.none(n),
        ground={"x": Load(force=-np.array(spec.mass), base=np.ones(n), ground="x")},
        links=dict.fromkeys(numbered("k", spec.stiffness), 1.0),
        title="Shear frame",
        units=dict.fromkeys(numbered("k", spec.stiffness), "N/m")
        | dict.fromkeys(numbered("c", dashpots), "N s/m"),
        sketch=_sketch(n),
        drifts={str(floor): row for floor, row in enumerate(drift, 1)},
    )


def _sketch(storeys: int) -> Sketch:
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

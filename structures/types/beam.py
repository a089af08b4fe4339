"""A straight Euler-Bernoulli beam, with equally spaced nodes and consistent mass."""

from dataclasses import replace

import numpy as np

from polyrate.schemas.errors import InputError
from polyrate.schemas.structure import Beam
from polyrate.structures.assembly import Assembly, BeamColumn
from polyrate.structures.sketch import UP, Sketch
from polyrate.structures.structure import Reader, Structure, numbered


def build(spec: Beam, read: Reader) -> Structure:
    n, h = spec.elements, spec.length / spec.elements
    if isinstance(spec.EI, list):
        rigidities = list(zip(numbered("EI", spec.EI), spec.EI, strict=True))
    else:
        rigidities = [("EI", spec.EI)] * n
    elements = {
        str(e): BeamColumn(
            (str(e - 1), str(e)), h, np.eye(3), {1: (name, [ei])}, [spec.mass_per_length], "beam"
        )
        for e, (name, ei) in enumerate(rigidities, 1)
    }
    nodes = [str(node) for node in range(n + 1)]
    structure = Assembly(nodes, ("y", "rz"), elements, _held(spec), spec.added_mass).structure()
    return replace(
        structure,
        title="Beam",
        units=dict.fromkeys(structure.names, "N m²"),
        sketch=_sketch(spec),
        curvatures={name: m.rows(m.local(1, 0.5, 2))[0] for name, m in structure.members.items()},
    )


def _held(spec: Beam) -> set[str]:
    held = set()
    for node, kind in spec.supports.items():
        if not node.isdecimal() or int(node) > spec.elements:
            raise InputError(
                f"structure.supports: no node '{node}'. Nodes run from 0 to {spec.elements}."
            )
        held |= {f"{int(node)}_{axis}" for axis in (["y", "rz"] if kind == "fixed" else ["y"])}
    return held


def _sketch(spec: Beam) -> Sketch:
    points = [(spec.length * node / spec.elements, 0.0) for node in range(spec.elements + 1)]
    return Sketch(
        members={str(e): (points[e - 1], points[e]) for e in range(1, len(points))},
        nodes={str(node): point for node, point in enumerate(points)},
        dofs={f"{n}_{way}": (point, UP) for n, point in enumerate(points) for way in ("y", "rz")},
        supports=[(points[int(node)], kind) for node, kind in spec.supports.items()],
        ground={"y": UP},
    )

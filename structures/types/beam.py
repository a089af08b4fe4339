"""A straight Euler-Bernoulli beam of equal cubic elements, with consistent mass."""

from functools import cache, partial
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from polyrate.schemas.errors import InputError
from polyrate.schemas.structure import Beam
from polyrate.structures.sketch import UP, Sketch
from polyrate.structures.structure import Elements, Probe, Reader, Structure, numbered, rigid_motion


def build(spec: Beam, read: Reader) -> Structure:
    n, h = spec.elements, spec.length / spec.elements
    free = _free(spec)
    mass = np.zeros((len(free), len(free)))
    points, weights = _gauss(4)
    element_mass = sum(
        w * np.outer(_shape(s, h), _shape(s, h)) for s, w in zip(points, weights, strict=True)
    )
    for e in range(n):
        mass[2 * e : 2 * e + 4, 2 * e : 2 * e + 4] += spec.mass_per_length * h * element_mass

    # Curvature is linear in an element, so two springs at the Gauss points are its exact stiffness.
    places = _gauss(2)[0]
    rows = [np.sqrt(h / 2) * _curvature(spec, e, s) for e in range(n) for s in places]
    if isinstance(spec.EI, list):
        names, start, owners = numbered("EI", spec.EI), spec.EI, np.repeat(np.arange(n), 2)
    else:
        names, start, owners = ["EI"], [spec.EI], np.zeros(2 * n, int)
    labels = [f"{node}_{kind}" for node in range(n + 1) for kind in ("y", "rz")]
    return Structure(
        dofs=[label for label, f in zip(labels, free, strict=True) if f],
        mass=mass[np.ix_(free, free)],
        names=names,
        start=np.array(start),
        springs=Elements(np.array(rows)[:, free], owners),
        dashpots=Elements.none(int(free.sum())),
        ground={"y": rigid_motion(mass, np.tile([1.0, 0.0], n + 1), free)},
        curvature=partial(_curvature_at, spec),
        mesh_error=spec.mass_per_length * h**4 / (720 * float(np.mean(start))),
        mass_parts={"every element": np.ones(free.sum(), bool)},
        title="Beam",
        units=dict.fromkeys(names, "N m²"),
        sketch=_sketch(spec),
        stations={str(e + 1): (e + 0.5) * spec.length / n for e in range(n)},
    )


def _free(spec: Beam) -> np.ndarray:
    free = np.ones((spec.elements + 1, 2), bool)
    for node, kind in spec.supports.items():
        if not node.isdecimal() or int(node) > spec.elements:
            raise InputError(
                f"structure.supports: no node '{node}'. Nodes run from 0 to {spec.elements}."
            )
        free[int(node)] = False, kind == "pinned"
    return free.ravel()


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def _shape(s: Any, h: float) -> list[Any]:
    """Deflection at the fraction s of an element, per end deflection and rotation."""
    r = 1 - s
    return [r * r * (1 + 2 * s), h * s * r * r, s * s * (1 + 2 * r), -h * s * s * r]


def _curvature(spec: Beam, element: int, s: float) -> np.ndarray:
    h, r = spec.length / spec.elements, 1 - s
    row = np.zeros(2 * spec.elements + 2)
    chord = 6 * (s - r) / h**2
    row[2 * element : 2 * element + 4] = chord, (2 * s - 4 * r) / h, -chord, (4 * s - 2 * r) / h
    return row


@cache
def _sag_curves() -> list[Polynomial]:
    """The curvature of a unit element, clamped at both ends, under each shape's own inertia."""
    shapes = _shape(Polynomial([0, 1]), 1.0)
    bent = [(-shape).integ(4) for shape in shapes]
    return [(w - w(1) * shapes[2] - w.deriv()(1) * shapes[3]).deriv(2) for w in bent]


def _sag(spec: Beam, element: int, s: float) -> np.ndarray:
    """EI times the curvature that an element's own inertia adds, per nodal acceleration."""
    h, row = spec.length / spec.elements, np.zeros(2 * spec.elements + 2)
    unit = np.array([curve(s) for curve in _sag_curves()])
    row[2 * element : 2 * element + 4] = spec.mass_per_length * h**2 * unit * [1, h, 1, h]
    return row


def _curvature_at(spec: Beam, x: float) -> Probe:
    """On a node, the mean of the two elements there."""
    place, free = x / spec.length * spec.elements, _free(spec)
    touching = [e for e in range(spec.elements) if e - 1e-9 <= place <= e + 1 + 1e-9]
    if not touching:
        raise InputError(f"{x:g} m is off the beam, which runs from 0 to {spec.length:g} m.")
    row, sag = (
        np.mean([part(spec, e, place - e) for e in touching], axis=0) for part in (_curvature, _sag)
    )
    supports = sag[::2][~free[::2]].sum()
    rigidity = touching[0] if isinstance(spec.EI, list) else 0
    return Probe(row[free], sag=np.append(sag[free], supports), rigidity=rigidity)


def _sketch(spec: Beam) -> Sketch:
    points = [(spec.length * node / spec.elements, 0.0) for node in range(spec.elements + 1)]
    return Sketch(
        members={str(e): (points[e - 1], points[e]) for e in range(1, len(points))},
        nodes={str(node): point for node, point in enumerate(points)},
        dofs={f"{n}_{way}": (point, UP) for n, point in enumerate(points) for way in ("y", "rz")},
        supports=[(points[int(node)], kind) for node, kind in spec.supports.items()],
        ground={"y": UP},
    )

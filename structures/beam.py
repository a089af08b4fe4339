"""A straight Euler-Bernoulli beam of equal cubic elements, with consistent mass."""

from functools import partial

import numpy as np

from polyrate.schemas.errors import InputError
from polyrate.schemas.structure import Beam
from polyrate.structures.structure import Elements, Structure, numbered, rigid_motion


def beam(spec: Beam) -> Structure:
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
    rows = [np.sqrt(h / 2) * _curvature(spec, e, s) for e in range(n) for s in _gauss(2)[0]]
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


def _shape(s: float, h: float) -> np.ndarray:
    """Deflection at the fraction s of an element, per end deflection and rotation."""
    r = 1 - s
    return np.array([r * r * (1 + 2 * s), h * s * r * r, s * s * (1 + 2 * r), -h * s * s * r])


def _curvature(spec: Beam, element: int, s: float) -> np.ndarray:
    h, r = spec.length / spec.elements, 1 - s
    row = np.zeros(2 * spec.elements + 2)
    chord = 6 * (s - r) / h**2
    row[2 * element : 2 * element + 4] = chord, (2 * s - 4 * r) / h, -chord, (4 * s - 2 * r) / h
    return row


def _curvature_at(spec: Beam, x: float) -> np.ndarray:
    """The row that gives curvature at x. On a node, it is the mean of the two elements there."""
    place = x / spec.length * spec.elements
    touching = [e for e in range(spec.elements) if e - 1e-9 <= place <= e + 1 + 1e-9]
    if not touching:
        raise InputError(f"{x:g} m is off the beam, which runs from 0 to {spec.length:g} m.")
    return np.mean([_curvature(spec, e, place - e) for e in touching], axis=0)[_free(spec)]

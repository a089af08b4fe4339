"""Coordinates for a stiff mesh, in which no motion is far faster than the sampling.

The basis holds the modes that the sampling can tell about, and the static shapes that the loads
and changes of the parameters add to them. The static shapes get extra mass until they too are
slow enough to step through. Stiffness is untouched, so statics and the kept modes stay right.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from polyrate.structures.structure import Elements, Structure

FASTEST = 4 * np.pi  # radians per sample: four times the Nyquist frequency


def reduce(
    structure: Structure, forces: np.ndarray, estimated: np.ndarray, interval: float
) -> tuple[Structure, np.ndarray | None, int]:
    """The structure in new coordinates q, the basis with u = basis @ q, and the modes it keeps.

    The basis is None if the structure is not stiff.
    `forces` has a column per load, and `estimated` indexes the parameters that will move.
    """
    omega, shapes = structure.modes(structure.start)
    limit = FASTEST / interval
    beta = float(structure.rayleigh(structure.start)[1])
    if beta * limit > 1:
        # Beyond this, modes are overdamped and decay faster than the limit.
        limit = np.sqrt(limit / beta)
    limit = max(limit, omega[:3].max())
    slow = omega <= limit
    if slow.all():
        return structure, None, len(omega)

    pushes = [forces]
    for elements in (structure.springs, structure.dashpots):
        for owner in np.intersect1d(elements.owners, estimated):
            rows = elements.rows[elements.owners == owner]
            pushes.append(rows.T @ (rows @ shapes[:, slow]))
    # In these coordinates a shape's length is the root of its strain energy.
    statics = (shapes / omega).T @ np.hstack(pushes)
    statics /= np.maximum(np.linalg.norm(statics, axis=0), np.finfo(float).tiny)
    directions, sizes, _ = linalg.svd(statics[~slow], full_matrices=False)
    extra = (shapes / omega)[:, ~slow] @ directions[:, sizes > 1e-4]

    # With unit mass in every coordinate, stiffness limit**2 gives the extra shapes that frequency.
    basis = np.hstack([shapes[:, slow], limit * extra])
    reduced = replace(
        structure,
        dofs=[f"q{i}" for i in range(basis.shape[1])],
        mass=np.eye(basis.shape[1]),
        springs=_projected(structure.springs, basis),
        dashpots=_projected(structure.dashpots, basis),
        ground={},
        strains={},
        curvature=None,
    )
    return reduced, basis, int(slow.sum())


def _projected(elements: Elements, basis: np.ndarray) -> Elements:
    """No parameter needs more elements than there are coordinates."""
    rows, owners = [np.zeros((0, basis.shape[1]))], []
    for owner in np.unique(elements.owners):
        part = elements.rows[elements.owners == owner] @ basis
        rows.append(linalg.qr(part, mode="economic")[1])
        owners += [owner] * len(rows[-1])
    return Elements(np.vstack(rows), np.array(owners, int))

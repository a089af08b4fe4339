"""A model exported from a finite-element program, with a factor on each of its terms."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from polyrate.schemas.base import matching
from polyrate.schemas.errors import InputError
from polyrate.schemas.structure import Matrices, MatrixFile
from polyrate.structures.structure import Elements, Load, Structure

Reader = Callable[[str | MatrixFile], np.ndarray]
PRINT_ERROR = 1e-5  # exported matrices are often rounded to six digits


def matrices(spec: Matrices, read: Reader) -> Structure:
    mass = read(spec.mass)
    n = len(mass)
    mass = _symmetric(mass, n, "mass")
    dofs = spec.dofs or [str(i) for i in range(1, n + 1)]
    if len(dofs) != n or len(set(dofs)) != n:
        raise InputError(f"structure.dofs: give {n} different labels, one per row of the mass.")
    names = [*spec.stiffness, *spec.damping]

    def elements(kind: str, terms: dict[str, str | MatrixFile]) -> Elements:
        rows, owners = [np.zeros((0, n))], []
        for name, source in terms.items():
            key = f"{kind}.{name}"
            rows.append(_factor(_symmetric(read(source), n, key), key))
            owners += [names.index(name)] * len(rows[-1])
        return Elements(np.vstack(rows), np.array(owners, int))

    moves = np.isin(dofs, matching(spec.ground, dofs, "structure.ground")).astype(float)
    return Structure(
        dofs=dofs,
        mass=mass,
        names=names,
        start=np.ones(len(names)),
        springs=elements("stiffness", spec.stiffness),
        dashpots=elements("damping", spec.damping),
        ground={"x": Load(force=-mass @ moves, base=moves)} if spec.ground else {},
    )


def _symmetric(matrix: np.ndarray, n: int, key: str) -> np.ndarray:
    if matrix.shape != (n, n):
        raise InputError(f"structure.{key} has shape {matrix.shape}; every term must be {n} x {n}.")
    size = np.sqrt(np.abs(np.diag(matrix)))
    if np.any(np.abs(matrix - matrix.T) > PRINT_ERROR * np.outer(size, size)):
        raise InputError(f"structure.{key} is not symmetric. Export both of its triangles.")
    return (matrix + matrix.T) / 2


def _factor(term: np.ndarray, key: str) -> np.ndarray:
    """Rows R with R'R = term, over only the DOFs that the term touches."""
    touched = np.flatnonzero(term.any(axis=0))
    if not len(touched):
        raise InputError(f"structure.{key} is all zeros. Remove it, or check the export.")
    size = np.sqrt(np.abs(np.diag(term)[touched]))
    size[size == 0] = 1.0
    strengths, shapes = linalg.eigh(term[np.ix_(touched, touched)] / np.outer(size, size))
    if strengths[0] < -PRINT_ERROR * abs(strengths[-1]):
        raise InputError(
            f"structure.{key} gives negative energy in some shape. Check its signs; a term such "
            "as geometric stiffness must be added to the elastic term that it softens."
        )
    kept = strengths > 1e-15 * len(touched) * strengths[-1]
    rows = np.zeros((kept.sum(), len(term)))
    rows[:, touched] = (shapes[:, kept] * np.sqrt(strengths[kept])).T * size
    return rows

"""A model exported from a finite-element program, with a factor on each of its terms."""

import numpy as np
from scipy import linalg

from polyrate.schemas.base import matching
from polyrate.schemas.errors import InputError
from polyrate.schemas.structure import Matrices, MatrixFile
from polyrate.structures.checks import moving, scales, weakest
from polyrate.structures.structure import Elements, Load, Reader, Structure

BINARY = (".npz", ".npy", ".mat")
PRINT_ERROR = 1e-5  # exported matrices are often rounded to six digits
FLOAT_ERROR = 2e-15  # of a term that was assembled and stored in full precision
MOST_DOUBT = 0.2  # of the softest shape's energy: at the very worst, 10% of its frequency


def build(spec: Matrices, read: Reader) -> Structure:
    mass = read(spec.mass)
    n = len(mass)
    mass = _symmetric(mass, n, "mass")
    dofs = spec.dofs or [str(i) for i in range(1, n + 1)]
    if len(dofs) != n or len(set(dofs)) != n:
        raise InputError(f"structure.dofs: give {n} different labels, one per row of the mass.")
    names = [*spec.stiffness, *spec.damping]
    if {"alpha", "beta"} & set(names):
        raise InputError("structure: 'alpha' and 'beta' are Rayleigh's. Rename that term.")

    def elements(kind: str, terms: dict[str, str | MatrixFile]) -> Elements:
        rows, owners = [np.zeros((0, n))], []
        total, doubt = np.zeros((2, n, n))
        for name, source in terms.items():
            key = f"{kind}.{name}"
            term = _symmetric(read(source), n, key)
            file = source if isinstance(source, str) else source.file
            rounding = _rounding(term, printed=not file.lower().endswith(BINARY))
            rows.append(_factor(term, rounding, key))
            owners += [names.index(name)] * len(rows[-1])
            total += term
            doubt += rounding
        if kind == "stiffness":
            _check_resolved(total, doubt, dofs)
        return Elements(np.vstack(rows), np.array(owners, int))

    moves = np.isin(dofs, matching(spec.ground, dofs, "structure.ground")).astype(float)
    return Structure(
        dofs=dofs,
        mass=mass,
        names=names,
        start=np.ones(len(names)),
        springs=elements("stiffness", spec.stiffness),
        dashpots=elements("damping", spec.damping),
        ground={"x": Load(force=-mass @ moves, base=moves, shakes=True)} if spec.ground else {},
        title="Model from matrices",
    )


def _symmetric(matrix: np.ndarray, n: int, key: str) -> np.ndarray:
    if matrix.shape != (n, n):
        raise InputError(f"structure.{key} has shape {matrix.shape}; every term must be {n} x {n}.")
    size = np.sqrt(np.abs(np.diag(matrix)))
    if np.any(np.abs(matrix - matrix.T) > PRINT_ERROR * np.outer(size, size)):
        raise InputError(f"structure.{key} is not symmetric. Export both of its triangles.")
    return (matrix + matrix.T) / 2


def _rounding(term: np.ndarray, printed: bool) -> np.ndarray:
    """How far each entry may be off: half of its last digit, in single precision or in print.

    Round numbers are taken as exact, and so are a few long ones among them.
    """
    # What is left where elements cancel says nothing about the digits.
    filled = np.abs(term) > 1e-10 * np.outer(scales(term), scales(term))
    entries, rounding = np.abs(term[filled]), FLOAT_ERROR * np.abs(term)
    first = 10 ** np.floor(np.log10(entries))  # the place of each entry's first digit

    def fits(digits: int) -> np.ndarray:
        units = entries / first * 10.0 ** (digits - 1)
        return np.abs(units - units.round()) <= FLOAT_ERROR * units

    def mostly_longer(digits: int) -> bool:
        return 2 * len(np.unique(entries[fits(digits)])) < len(np.unique(entries))

    digits = next((d for d in range(6, 13) if fits(d).all()), None)
    if np.array_equal(entries, entries.astype(np.float32)) and mostly_longer(6):
        rounding[filled] = np.spacing(entries.astype(np.float32)) / 2
    elif printed and digits and mostly_longer(digits - 1):
        rounding[filled] = first * 10.0 ** (1 - digits) / 2
    return rounding


def _doubt(rounding: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """The most energy that rounding could give each shape."""
    return np.sum(np.abs(shapes) * (rounding @ np.abs(shapes)), axis=0)


def _check_resolved(stiffness: np.ndarray, rounding: np.ndarray, dofs: list[str]) -> None:
    """Rounding gives a mechanism some stiffness, and swamps the low modes of a fine mesh."""
    strength, shape = weakest(stiffness)
    if MOST_DOUBT * strength <= _doubt(rounding, shape):
        raise InputError(
            "structure.stiffness: its digits do not tell it from a mechanism, in which "
            f"{moving(shape * scales(stiffness), dofs)} can move freely. Export it with its "
            "supports applied, and with all digits. If short numbers are exact, save them as .npz."
        )


def _factor(term: np.ndarray, rounding: np.ndarray, key: str) -> np.ndarray:
    """Rows R with R'R = term, over only the DOFs that the term touches."""
    touched = np.flatnonzero(term.any(axis=0))
    if not len(touched):
        raise InputError(f"structure.{key} is all zeros. Remove it, or check the export.")
    block, size = np.ix_(touched, touched), scales(term)[touched]
    strengths, shapes = linalg.eigh(term[block] / np.outer(size, size), driver="evd")
    doubt = _doubt(rounding[block], shapes / size[:, None]) + FLOAT_ERROR * abs(strengths[-1])
    if strengths[0] < -max(doubt[0], PRINT_ERROR * abs(strengths[-1])):
        raise InputError(
            f"structure.{key} gives negative energy in some shape. Check its signs; a term such "
            "as geometric stiffness must be added to the elastic term that it softens."
        )
    # A part moved as a rigid body has no energy, whatever rounding makes of it.
    kept = strengths > doubt
    rows = np.zeros((kept.sum(), len(term)))
    rows[:, touched] = (shapes[:, kept] * np.sqrt(strengths[kept])).T * size
    return rows

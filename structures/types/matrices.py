"""A model exported from a finite-element program, with a factor on each of its terms."""

from collections.abc import Mapping

import numpy as np
from scipy import linalg, sparse

from polyrate.schemas.base import matching
from polyrate.schemas.errors import InputError
from polyrate.schemas.exported import Exported
from polyrate.schemas.structure import Matrices
from polyrate.structures.assembly import AXES
from polyrate.structures.checks import doubt, scales
from polyrate.structures.eigen import factorised
from polyrate.structures.elements import Elements, Matrix
from polyrate.structures.structure import Load, Reader, Structure, rigid_motion

PRINT_ERROR = 1e-5  # exported matrices are often rounded to six digits
FLOAT_ERROR = 2e-15  # of a term that was assembled and stored in full precision
PENALTY = 1e35  # Abaqus holds a DOF with a stiffness of 1e36
MOST_FACTORED = 100  # DOFs that a term may touch and still be split into elements


def build(spec: Matrices, read: Reader) -> Structure:
    names = [*spec.stiffness, *spec.damping]
    if {"alpha", "beta"} & set(names):
        raise InputError("structure: 'alpha' and 'beta' are Rayleigh's. Rename that term.")
    keys = [f"stiffness.{name}" for name in spec.stiffness] + [f"damping.{n}" for n in spec.damping]
    sources = [spec.mass, *spec.stiffness.values(), *spec.damping.values()]
    files = {key: read(source) for key, source in zip(["mass", *keys], sources, strict=True)}
    terms, labels = _aligned(files)
    free = np.max([terms[key].diagonal() for key in keys], axis=0) < PENALTY
    labels = _labels(spec, labels, free)

    kept, size = np.flatnonzero(free), int(free.sum())
    springs, dashpots, rounding = Elements.none(size), Elements.none(size), 0
    for owner, key in enumerate(keys):
        term = terms[key][kept][:, kept]
        own = _rounding(term, files[key].printed)
        if owner < len(spec.stiffness):
            springs, rounding = springs + _elements(term, own, key, owner), rounding + own
        else:
            dashpots += _elements(term, own, key, owner)
    return Structure(
        dofs=[labels[i] for i in kept],
        mass=terms["mass"][kept][:, kept],
        names=names,
        start=np.ones(len(names)),
        springs=springs,
        dashpots=dashpots,
        ground=_ground(spec, terms["mass"], labels, free),
        held={labels[i] for i in np.flatnonzero(~free)},
        rounding=rounding,
        title="Model from matrices",
    )


def _aligned(files: Mapping[str, Exported]) -> tuple[dict[str, Matrix], list[str]]:
    """The matrices on the same rows, and those rows' own labels.

    A file that names its rows lists only those that it fills.
    """
    rows = sorted({row for file in files.values() for row in file.rows or []})
    places = {row: i for i, row in enumerate(rows)}
    plain = [file.matrix.shape[0] for file in files.values() if file.rows is None]
    size, terms = plain[0] if plain else len(rows), {}
    for key, file in files.items():
        matrix = file.matrix
        if file.rows:
            spread = sparse.eye_array(len(rows), format="csr")[[places[row] for row in file.rows]]
            matrix = spread.T @ matrix @ spread
        terms[key] = _symmetric(sparse.csr_array(matrix), size, key)
    if plain:
        return terms, [str(i) for i in range(1, size + 1)]
    return terms, [f"{node}_{AXES[dof - 1]}" if dof else str(node) for node, dof in rows]


def _labels(spec: Matrices, own: list[str], free: np.ndarray) -> list[str]:
    if spec.dofs is None:
        return own
    if len(set(spec.dofs)) != len(spec.dofs) or len(spec.dofs) != len(free):
        count = len(free)
        raise InputError(f"structure.dofs: give {count} different labels, one per row of the mass.")
    return spec.dofs


def _ground(spec: Matrices, mass: Matrix, labels: list[str], free: np.ndarray) -> dict[str, Load]:
    """With no direction, every listed DOF moves. So it does for x, if no label names an axis."""
    listed = np.isin(labels, matching(spec.ground, labels, "structure.ground"))
    along = {axis: listed & np.char.endswith(labels, f"_{axis}") for axis in "xyz"}
    moving = {"": listed} | along | ({} if along["x"].any() else {"x": listed})
    return {a: rigid_motion(mass, 1.0 * on, free, a or "x") for a, on in moving.items() if on.any()}


def _symmetric(matrix: Matrix, n: int, key: str) -> Matrix:
    if matrix.shape != (n, n):
        raise InputError(f"structure.{key} has shape {matrix.shape}; every term must be {n} x {n}.")
    size, skew = np.sqrt(np.abs(matrix.diagonal())), (matrix - matrix.T).tocoo()
    if np.any(np.abs(skew.data) > PRINT_ERROR * size[skew.row] * size[skew.col]):
        raise InputError(f"structure.{key} is not symmetric. Export both of its triangles.")
    return sparse.csr_array((matrix + matrix.T) / 2)


def _rounding(term: Matrix, printed: bool) -> Matrix:
    """How far each entry may be off: half of its last digit, in single precision or in print.

    Round numbers are taken as exact, and so are a few long ones among them.
    """
    # What is left where elements cancel says nothing about the digits.
    size, term = scales(term), term.tocoo()
    filled = np.abs(term.data) > 1e-10 * size[term.row] * size[term.col]
    entries, rounding = np.abs(term.data[filled]), FLOAT_ERROR * np.abs(term.data)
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
    return sparse.csr_array((rounding, term.coords), term.shape)


def _elements(term: Matrix, rounding: Matrix, key: str, owner: int) -> Elements:
    """Over only the DOFs that the term touches."""
    touched = np.flatnonzero(abs(term).sum(axis=0))
    if not len(touched):
        raise InputError(f"structure.{key} is all zeros. Remove it, or check the export.")
    picks, size = sparse.eye_array(term.shape[0], format="csr")[touched], scales(term)[touched]
    block, rounding = picks @ term @ picks.T, picks @ rounding @ picks.T
    negative = InputError(
        f"structure.{key} gives negative energy in some shape. Check its signs; a term such "
        "as geometric stiffness must be added to the elastic term that it softens."
    )
    if len(touched) > MOST_FACTORED:
        # By Sylvester's law, it has as many negative pivots as negative eigenvalues.
        shifted = block + sparse.diags_array(10 * PRINT_ERROR * size**2)
        if factorised(shifted).U.diagonal().min() < 0:
            raise negative
        return Elements(picks, np.full(len(touched), owner), block)

    strengths, shapes = linalg.eigh(block.toarray() / np.outer(size, size), driver="evd")
    unsure = doubt(rounding, shapes / size[:, None]) + FLOAT_ERROR * abs(strengths[-1])
    if strengths[0] < -max(unsure[0], PRINT_ERROR * abs(strengths[-1])):
        raise negative
    # A part moved as a rigid body has no energy, whatever rounding makes of it.
    kept = strengths > unsure
    rows = (shapes[:, kept] * np.sqrt(strengths[kept])).T * size
    return Elements(sparse.csr_array(rows) @ picks, np.full(len(rows), owner))

"""A matrix as Abaqus writes it, with *MATRIX OUTPUT: a line for each entry.

FORMAT=MATRIX INPUT gives the row's node and DOF, the column's, and the value. FORMAT=COORDINATE
gives the row's equation number, the column's, and the value.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from polyrate.readers.tables.cells import PLAIN
from polyrate.schemas.errors import InputError
from polyrate.schemas.exported import Exported
from polyrate.schemas.limits import MAX_DOFS

_INDEX = r"-?\d{1,9}[\s,]+"
_ENTRY = {n: re.compile(rf"(?:{_INDEX}){{{n - 1}}}{PLAIN}[\s,]*", re.ASCII) for n in (3, 5)}


def read_triplets(path: Path, text: str) -> Exported:
    lines = [
        (number, line.strip().lower().replace("d", "e"))
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip() and not line.lstrip().startswith("*")
    ]
    width = next((n for n, entry in _ENTRY.items() if lines and entry.fullmatch(lines[0][1])), 0)
    if not width or (width == 3 and path.suffix.lower() != ".mtx"):
        raise InputError(
            f"{path}: save a matrix as .npz, .npy, .mat or Matrix Market; or from Abaqus, with "
            "*MATRIX OUTPUT and FORMAT=MATRIX INPUT."
        )
    for number, line in lines:
        if not _ENTRY[width].fullmatch(line):
            raise InputError(
                f"{path}, line {number}: this is not {width - 1} whole numbers and a value, as the "
                "first entry is. Export the matrix again."
            )
    numbers = " ".join(line for _, line in lines).replace(",", " ").split()
    table = np.array(numbers, float).reshape(-1, width)
    ends = table[:, :-1].astype(int).reshape(2 * len(table), -1)
    wrong = (ends[:, -1] < 1) | ((ends[:, -1] > 6) & (width == 5))
    if (wrong := wrong | ~np.isfinite(np.repeat(table[:, -1], 2))).any():
        raise InputError(
            f"{path}, line {lines[wrong.argmax() // 2][0]}: an entry needs a finite value, and "
            "DOFs from 1 to 6 or equations from 1. Export a structural model."
        )
    rows, places = np.unique(
        np.pad(ends, [(0, 0), (0, int(width == 3))]), axis=0, return_inverse=True
    )
    if len(rows) > MAX_DOFS:
        raise InputError(
            f"{path}: {len(rows):,} DOFs are over the limit of {MAX_DOFS:,}. Export fewer."
        )
    matrix = mirrored(places.reshape(-1, 2), table[:, -1], len(rows))
    return Exported(matrix, printed=True, rows=[(node, dof) for node, dof in rows.tolist()])


def mirrored(places: np.ndarray, values: np.ndarray, size: int) -> Any:
    """A symmetric matrix, of which each entry is listed on one side of the diagonal or on both."""
    rows, columns = places.T
    listed = sparse.csr_array((values, (rows, columns)), (size, size))
    given = sparse.csr_array((np.ones(len(values)), (rows, columns)), (size, size)) > 0
    return listed + listed.T - listed.T.multiply(given)

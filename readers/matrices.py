"""A matrix that a finite-element program exported."""

import re
import zipfile
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

from polyrate.readers.errors import guarded
from polyrate.readers.formats.matlab import variables
from polyrate.readers.tables.cells import PLAIN
from polyrate.readers.tables.table import check_loadable
from polyrate.readers.text.rows import opener
from polyrate.schemas.errors import InputError, suggest
from polyrate.schemas.limits import MAX_DOFS
from polyrate.schemas.study import FileSpec


def read_matrix(path: Path, name: str | None = None) -> np.ndarray:
    """A dense matrix from .npz, .npy, .mat or Matrix Market. `name` picks one of several."""
    path = Path(path)
    with guarded(path):
        found = _matrices(path)
        if name is None and len(found) > 1:
            found = {key: m for key, m in found.items() if np.prod(m.shape) > 1} or found
        if name is None and len(found) != 1:
            raise InputError(
                f"{path}: it holds {len(found)} matrices. Choose one, as in "
                f'{{ file = "{path.name}", name = "K" }}. {suggest("", found)}'
            )
        if name is not None and name not in found and "" not in found:
            raise InputError(f"{path}: it holds no matrix '{name}'. {suggest(name, found)}")
        matrix = found[name] if name in found else next(iter(found.values()))
        _check_shape(path, matrix.shape or (1, 1))
        if sparse.issparse(matrix) and hasattr(matrix, "check_format"):
            matrix.check_format()
        dense = np.atleast_2d(matrix.toarray() if sparse.issparse(matrix) else matrix)
    if dense.dtype.kind not in "iuf" or not np.isfinite(dense).all():
        raise InputError(f"{path}: a matrix must hold finite, real numbers only.")
    return dense.astype(float)


def _matrices(path: Path) -> dict[str, Any]:
    """By name; a file that holds one matrix and no name gives it under ""."""
    suffix = path.suffix.lower()
    check_loadable(path, path.stat().st_size)
    if suffix == ".mat":
        return variables(path)
    if suffix == ".npy":
        return {"": np.load(path, allow_pickle=False, mmap_mode="r")}
    if suffix == ".npz":
        with zipfile.ZipFile(path) as archive:
            check_loadable(path, sum(member.file_size for member in archive.infolist()))
        with np.load(path, allow_pickle=False) as arrays:
            if {"format", "shape", "data"} <= set(arrays):
                return {"": sparse.load_npz(path)}
            return {key: array for key, array in arrays.items() if array.dtype.kind in "iufc"}
    return {"": _matrix_market(path)}


def _matrix_market(path: Path) -> Any:
    with opener(path, FileSpec())() as file:
        text = file.read()
    if not text.lower().startswith("%%matrixmarket"):
        raise InputError(f"{path}: save a matrix as .npz, .npy, .mat or Matrix Market.")
    # SciPy reads 1,5 and 1.5D+03 only as far as it understands, and crashes on an unended line.
    banner, _, body = text.partition("\n")
    body = re.sub(r"(?m)^%.*\n?", "", body).lower().replace("d", "e")
    if odd := re.search(rf"(?<!\S)(?!{PLAIN}(?!\S))\S+", body, re.ASCII):
        raise InputError(f"{path}: {odd[0]!r:.50} is not a finite number.")
    clean = f"{banner}\n{body}\n".encode()
    rows, columns, entries, form, field, symmetry = io.mminfo(BytesIO(clean))
    _check_shape(path, (rows, columns))
    check_loadable(path, 16 * entries)
    if field == "pattern":
        raise InputError(f"{path}: it holds a pattern without values. Export the values too.")
    if (
        form == "array"
        and symmetry == "symmetric"
        and len(body.split()) - 2 != (entries + rows) / 2
    ):
        raise InputError(f"{path}: it does not hold one triangle of the matrix. Export it again.")
    return io.mmread(BytesIO(clean))


def _check_shape(path: Path, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"{path}: a matrix must be square, and this has shape {shape}.")
    if shape[0] > MAX_DOFS:
        raise InputError(
            f"{path}: {shape[0]:,} DOFs are over the limit of {MAX_DOFS:,}. Export a reduced model."
        )

"""A matrix that a finite-element program exported."""

import re
import zipfile
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

from polyrate.readers.errors import guarded
from polyrate.readers.matlab.load import matrices
from polyrate.readers.tables.cells import PLAIN
from polyrate.readers.tables.table import check_loadable
from polyrate.readers.text.rows import opener
from polyrate.readers.triplets import mirrored, read_triplets
from polyrate.schemas.errors import InputError, suggest
from polyrate.schemas.exported import Exported
from polyrate.schemas.limits import MAX_DOFS
from polyrate.schemas.study import FileSpec

BINARY = (".npz", ".npy", ".mat")


def read_matrix(path: Path, name: str | None = None) -> Exported:
    """From .npz, .npy, .mat, Matrix Market or Abaqus's text. `name` picks one of several."""
    path = Path(path)
    with guarded(path):
        check_loadable(path, path.stat().st_size)
        if path.suffix.lower() not in BINARY:
            with opener(path, FileSpec())() as file:
                text = file.read()
            if not text.lower().startswith("%%matrixmarket"):
                return read_triplets(path, text)
            return Exported(_checked(path, _matrix_market(path, text)), printed=True)
        found = _matrices(path, name)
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
        return Exported(_checked(path, matrix))


def _checked(path: Path, matrix: Any) -> Any:
    _check_shape(path, matrix.shape or (1, 1))
    if sparse.issparse(matrix) and hasattr(matrix, "check_format"):
        matrix.check_format()
    if matrix.dtype.kind in "iuf":
        own = matrix if sparse.issparse(matrix) else np.atleast_2d(np.asarray(matrix, float))
        if np.isfinite((own := sparse.csr_array(own, dtype=float)).data).all():
            return own
    raise InputError(f"{path}: a matrix must hold finite, real numbers only.")


def _matrices(path: Path, wanted: str | None) -> dict[str, Any]:
    """By name; a file that holds one matrix and no name gives it under ""."""
    suffix = path.suffix.lower()
    if suffix == ".mat":
        return matrices(path)
    if suffix == ".npy":
        return {"": np.load(path, allow_pickle=False, mmap_mode="r")}
    with zipfile.ZipFile(path) as archive:
        check_loadable(path, sum(member.file_size for member in archive.infolist()))
    with np.load(path, allow_pickle=False) as arrays:
        if {"format", "shape", "data"} <= set(arrays):
            return {"": sparse.load_npz(path)}
        found = {key: arrays[key] for key in arrays if key == wanted or wanted not in arrays}
    return {key: array for key, array in found.items() if array.dtype.kind in "iufc"}


def _matrix_market(path: Path, text: str) -> Any:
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
    matrix = io.mmread(BytesIO(clean))
    if form == "coordinate" and symmetry == "symmetric":
        # SciPy mirrors every entry, so a file that lists both triangles would have them doubled.
        listed = np.array(body.split()[3:], float).reshape(entries, 3)
        sides = np.sign(listed[:, 0] - listed[:, 1])
        if 1 in sides and -1 in sides:
            return mirrored(listed[:, :2].astype(int) - 1, listed[:, 2], rows)
    return matrix


def _check_shape(path: Path, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"{path}: a matrix must be square, and this has shape {shape}.")
    if shape[0] > MAX_DOFS:
        raise InputError(
            f"{path}: {shape[0]:,} DOFs are over the limit of {MAX_DOFS:,}. Export a reduced model."
        )

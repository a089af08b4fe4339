"""MATLAB files. The vectors of one length make a table; so do those in each struct."""

import math
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

from polyrate.readers.tables.table import Column, Table, check_loadable, check_size, fold, in_memory
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec

COMPRESSED = 15  # the type of the first element, which follows the header
RATES = ("fs", "rate", "sample_rate", "samplerate", "sampling_rate", "samplingrate")


def open_matlab(path: Path, spec: FileSpec) -> list[Table]:
    alike: dict[tuple[str, int], dict[str, np.ndarray]] = {}
    steps: dict[str, float] = {}
    for full, value in variables(path).items():
        struct, _, name = full.rpartition(".")
        if sparse.issparse(value) or np.iscomplexobj(value) or value.squeeze().ndim > 2:
            continue
        if value.size > 1:
            check_size(path, max(value.shape), value.size // max(value.shape))
            alike.setdefault((struct, max(value.shape)), {}).update(_vectors(name, value.squeeze()))
        elif value.size and fold(name) in (*RATES, "dt") and 0 < value.item() < math.inf:
            steps[struct] = value.item() if fold(name) == "dt" else 1 / value.item()
    tables = []
    for (struct, _), vectors in alike.items():
        # A rate cannot be told to hold for vectors of several lengths.
        alone = sum(other == struct for other, _ in alike) == 1
        step = steps.get(struct, steps.get("") if len(alike) == 1 else None) if alone else None
        columns = [Column(name, name, step=step) for name in vectors]
        tables.append(Table(path, "MATLAB", columns, in_memory(list(vectors.values())), struct))
    return tables


def _vectors(name: str, value: np.ndarray) -> dict[str, np.ndarray]:
    """A vector as it is; a matrix as name_1, name_2 and so on, along its longer side."""
    value = value if value.dtype == np.float32 else value.astype(float)
    if value.ndim == 1:
        return {name: value}
    rows = value.T if value.shape[0] >= value.shape[1] else value
    return {f"{name}_{number}": row for number, row in enumerate(rows, 1)}


def variables(path: Path) -> dict[str, Any]:
    """The numeric arrays and sparse matrices in a file. A struct's are named `struct.field`."""
    check_loadable(path, path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(132)
    if start.startswith(b"MATLAB 7.3"):
        return _hdf5(path)
    dense = (shape for _, shape, kind in io.whosmat(path) if kind != "sparse")
    check_loadable(path, 8 * sum(map(math.prod, dense)))
    if COMPRESSED not in start[128:]:
        _try_apart(path)
    return dict(_numeric("", io.loadmat(path, simplify_cells=True)))


def _try_apart(path: Path) -> None:
    """A spoilt byte can crash SciPy, and an uncompressed file has no checksum to show one."""
    trial = "import sys, scipy.io; scipy.io.loadmat(sys.argv[1])"
    ended = subprocess.run([sys.executable, "-P", "-c", trial, path], capture_output=True)
    if ended.returncode not in (0, 1):  # an exception will come again here, with its reason
        raise InputError(f"{path}: cannot read it, as it seems damaged. Save it again.")


def _numeric(prefix: str, struct: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in struct.items():
        if name.startswith("__"):
            continue
        if isinstance(value, dict):
            yield from _numeric(f"{prefix}{name}.", value)
        elif sparse.issparse(value):
            yield prefix + name, value
        elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "iufc":
            yield prefix + name, np.asarray(value)


def _hdf5(path: Path) -> dict[str, Any]:
    """Version 7.3, which is HDF5 with each array transposed."""
    import h5py

    found: dict[str, Any] = {}
    size = 0

    def visit(place: str, node: Any) -> None:
        nonlocal size
        name, kind = place.replace("/", "."), node.attrs.get("MATLAB_class", b"double")
        if (
            name.startswith("#")
            or kind in (b"char", "char")
            or "MATLAB_sparse" in node.parent.attrs
        ):
            return
        if {"MATLAB_empty", "MATLAB_object_decode"} & set(node.attrs):
            return
        size += 8 * getattr(node, "size", 0)
        check_loadable(path, size)
        if "MATLAB_sparse" in node.attrs and "data" in node:
            shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            found[name] = sparse.csc_array(tuple(node[k][()] for k in ("data", "ir", "jc")), shape)
        elif isinstance(node, h5py.Dataset) and node.dtype.kind in "iuf" and not node.external:
            found[name] = np.asarray(node[()]).T

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return found

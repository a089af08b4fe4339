"""Plain HDF5, through h5py. Each group is a part, and so is each compound dataset."""

import math
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from polyrate.readers.arrays.h5 import DEEPEST, member
from polyrate.readers.arrays.pandas_store import read_store
from polyrate.readers.arrays.tables import array_tables
from polyrate.readers.arrays.tree import Array, Group, Node, Unread, fields, plain
from polyrate.readers.tables.table import Table, check_loadable
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec


def open_hdf5(path: Path, spec: FileSpec) -> list[Table]:
    if not h5py.is_hdf5(path):
        raise InputError(f"{path}: this is not HDF5. Export it as HDF5, UFF, MATLAB or CSV.")
    with _open(path) as file:
        root = _group(path, file, set(), 0)
    return array_tables(path, "HDF5", root, spec, "/")


def _open(path: Path) -> h5py.File:
    return h5py.File(path, "r", locking=False)  # a read-only share may not allow a lock


def _group(path: Path, group: h5py.Group, seen: set[Any], depth: int) -> Group:
    seen.add(group.id)
    members: dict[str, Node] = {}
    for name in group:
        node = member(group, name)
        if isinstance(node, h5py.Dataset):
            if "not a netCDF variable" not in str(node.attrs.get("NAME")):
                members[name] = _dataset(path, node)
        elif isinstance(node, Unread):
            members[name] = node
        elif isinstance(node, h5py.Group) and node.id not in seen and depth < DEEPEST:
            if "pandas_type" in node.attrs:
                members[name] = read_store(node, partial(_lazy, path))
            else:
                members[name] = _group(path, node, seen, depth + 1)
    return Group(members, _attributes(group))


def _dataset(path: Path, dataset: h5py.Dataset) -> Node:
    if dataset.dtype.kind == "O" and not h5py.check_string_dtype(dataset.dtype):
        return Unread("a list of references or of arrays. Save each signal as a dataset")
    array = _lazy(path, dataset)
    return fields(array, dataset.dtype) if dataset.dtype.names else array


def _lazy(path: Path, dataset: h5py.Dataset) -> Array:
    name, shape = dataset.name, (0,) if dataset.shape is None else dataset.shape
    shape, size = shape + dataset.dtype.shape, dataset.dtype.itemsize * math.prod(shape)

    @cache
    def read() -> np.ndarray:
        check_loadable(path, size)
        with _open(path) as file:
            return np.asarray(file[name][()])

    return Array(shape, dataset.dtype.base.kind, read, _attributes(dataset))


def _attributes(node: Any) -> dict[str, Any]:
    found = {}
    for key in node.attrs:
        with suppress(OSError, TypeError):  # a type that NumPy does not have
            found[key] = plain(node.attrs[key])
    return {key: value for key, value in found.items() if key not in ("NAME", "TITLE")}

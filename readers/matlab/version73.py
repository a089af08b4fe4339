"""MAT-files of version 7.3, which are HDF5 with each array transposed."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from polyrate.readers.arrays.h5 import checked, member
from polyrate.readers.arrays.tree import Unread, plain
from polyrate.readers.matlab.values import DEEPEST, Instance, cells, structs, text
from polyrate.readers.tables.table import check_loadable

NODE_BYTES = 2000  # what a value costs to reach, so that the limit also bounds their number


def read_version73(path: Path) -> dict[str, Any]:
    with h5py.File(path, "r", locking=False) as file:
        reader = Reader(path)
        return {name: reader.value(member(file, name), 0) for name in file if name[0] != "#"}


def is_self_contained(path: Path) -> bool:
    """Whether a reader that follows every link stays within the file, and within the limit."""
    with h5py.File(path, "r", locking=False) as file:
        names: list[str] = []
        file.visit_links(names.append)
        size = 0
        for name in names:
            if isinstance(node := member(file, name), Unread):
                return False
            size += getattr(node, "nbytes", 0)
    check_loadable(path, size)
    return True


class Reader:
    """Counts the bytes that it has read."""

    def __init__(self, path: Path) -> None:
        self.path, self.size = path, 0

    def value(self, node: Any, depth: int) -> Any:
        if isinstance(node, Unread):
            return node
        if depth > DEEPEST:
            return Unread("nested too deeply")
        kind = plain(node.attrs.get("MATLAB_class", "double"))
        if "MATLAB_empty" in node.attrs:
            return "" if kind == "char" else np.zeros((0, 0))
        if "MATLAB_object_decode" in node.attrs:
            return Instance(kind)
        if isinstance(node, h5py.Group):
            return self._group(node, depth)
        values = self._read(node)
        if kind == "char":
            rows = np.atleast_2d(values).astype("<u2")
            return text([row.tobytes().decode("utf-16-le", errors="replace") for row in rows])
        if h5py.check_ref_dtype(node.dtype):
            return cells(self._referred(node, values, depth))
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    def _read(self, dataset: h5py.Dataset) -> np.ndarray:
        self.size += NODE_BYTES + 8 * dataset.size
        check_loadable(self.path, self.size)
        return np.asarray(dataset[()]).T

    def _referred(self, node: Any, references: np.ndarray, depth: int) -> list[Any]:
        file = node.file
        return [self.value(checked(file[to]), depth + 1) for to in references.ravel(order="F")]

    def _group(self, group: h5py.Group, depth: int) -> Any:
        self.size += NODE_BYTES
        check_loadable(self.path, self.size)
        members = {name: member(group, name) for name in group}
        if "MATLAB_sparse" in group.attrs:
            parts = [members.get(key) for key in ("data", "ir", "jc")]
            if not all(isinstance(part, h5py.Dataset) for part in parts):
                return np.zeros((0, 0))
            data, rows, starts = (self.value(part, depth) for part in parts)
            shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
            return sparse.csc_array((data, rows, starts), shape)
        if members and all(map(_is_field_of_array, members.values())):
            lists = [self._referred(n, self._read(n), depth) for n in members.values()]
            return structs([dict(zip(members, e, strict=True)) for e in zip(*lists, strict=True)])
        return {name: self.value(node, depth + 1) for name, node in members.items()}


def _is_field_of_array(node: Any) -> bool:
    """A struct array's field is a list of references. A cell array is too, but has a class."""
    listed = isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype)
    return bool(listed) and "MATLAB_class" not in node.attrs

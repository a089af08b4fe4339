"""NumPy's .npy and .npz. Arrays of objects are never unpickled."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from polyrate.readers.arrays.tables import array_tables
from polyrate.readers.arrays.tree import Array, Group, Node, Unread, fields
from polyrate.readers.arrays.vectors import is_time_name
from polyrate.readers.tables.table import Table, check_loadable
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec

PICKLED = Unread(
    "pickled Python objects, which could run code. Save arrays of numbers, as with "
    "numpy.savez(file, time=time, acc=acc)"
)


def open_numpy(path: Path, spec: FileSpec) -> list[Table]:
    with path.open("rb") as file:
        start = file.read(6)
    if start.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            check_loadable(path, sum(member.file_size for member in archive.infolist()))
            names = [name for name in archive.namelist() if name.endswith(".npy")]
        members = {name[:-4]: _node(path, partial(_member, path, name)) for name in names}
        if {"format", "shape", "data"} <= members.keys():
            raise InputError(f"{path}: this is a sparse matrix, and holds no signals.")
        return array_tables(path, "NumPy", Group(members), spec)
    if start != npy.MAGIC_PREFIX:
        raise InputError(f"{path}: this is no NumPy file. Write it with numpy.save.")
    node = _node(path, lambda: path.open("rb"))
    if isinstance(node, Group):
        return array_tables(path, "NumPy", node, spec)
    # A bare array is a file without a header, whose columns also answer to the file's name.
    name = "data" if is_time_name(path.stem) else path.stem
    tables = array_tables(path, "NumPy", Group({name: node}), spec)
    return [replace(t, columns=[replace(c, label="") for c in t.columns]) for t in tables]


@contextmanager
def _member(path: Path, name: str) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(name) as file:
        yield file


def _node(path: Path, open_: Callable[[], AbstractContextManager[IO[bytes]]]) -> Node:
    with open_() as file:
        major, _ = npy.read_magic(file)
        header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, _, dtype = header(file)
    if dtype.hasobject:
        return PICKLED
    check_loadable(path, dtype.itemsize * math.prod(shape))

    @cache
    def read() -> np.ndarray:
        with open_() as file:
            return npy.read_array(file, allow_pickle=False)

    if major == 3:  # its field names are UTF-8, which only the reader of whole arrays decodes
        dtype = read().dtype
    array = Array(shape, dtype.kind, read)
    return fields(array, dtype) if dtype.names else array

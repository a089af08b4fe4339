"""Frames and series that pandas saved with `to_hdf`, as far as they are read without unpickling."""

import pickletools
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from polyrate.readers.arrays.h5 import member
from polyrate.readers.arrays.tree import Array, Group, Node, Unread, plain

CONVERT = "Convert it with pandas.read_hdf(file, key).to_parquet(...), if you trust the file"
Lazy = Callable[[h5py.Dataset], Array]


class Unsupported(Exception):
    """Its argument says what the frame is."""


def read_store(group: h5py.Group, lazy: Lazy) -> Node:
    kind = plain(group.attrs["pandas_type"])
    try:
        if kind in ("frame", "series"):
            members = _fixed(group, kind, lazy)
        elif kind in ("frame_table", "series_table") and _levels(group) == 1:
            members = _appendable(group, lazy)
        else:
            raise Unsupported("with several levels of labels")
    except Unsupported as reason:
        return Unread(f"a pandas store {reason}. {CONVERT}")
    return Group(members, rows=True)


def _levels(group: h5py.Group) -> Any:
    return plain(group.attrs.get("levels", 1))


def _dataset(group: h5py.Group, name: str) -> h5py.Dataset:
    if name not in group:
        raise Unsupported("with several levels of labels")
    if isinstance(found := member(group, name), Unread):
        raise Unsupported(found.what.split(". ")[0])
    return found


def _fixed(group: h5py.Group, kind: str, lazy: Lazy) -> dict[str, Node]:
    index = _dataset(group, "axis1" if kind == "frame" else "index")
    members = _index(lazy(index), _name(index), index.attrs.get("kind"), "tz" in index.attrs)
    if kind == "series":
        blocks = [([_name(group) or "values"], _dataset(group, "values"))]
        order = blocks[0][0]
    else:
        order = _labels(lazy(_dataset(group, "axis0")))
        blocks = [
            (_labels(lazy(_dataset(group, f"block{n}_items"))), _dataset(group, f"block{n}_values"))
            for n in range(int(group.attrs["nblocks"]))
        ]
    found: dict[str, Node] = {}
    for names, block in blocks:
        found |= _block(lazy(block), names, block.attrs.get("value_type"), "tz" in block.attrs)
    return members | {name: found[name] for name in order}


def _appendable(group: h5py.Group, lazy: Lazy) -> dict[str, Node]:
    table = _dataset(group, "table")
    rows, about = lazy(table), table.attrs
    zoned = bool(re.search(rb"Vtz\n(?:p\d+\n)?(?!N)", bytes(group.attrs.get("info", b""))))

    def field(name: str) -> Array:
        dtype = table.dtype[name]
        return Array(rows.shape + dtype.shape, dtype.base.kind, lambda: rows.read()[name])

    members = _index(field("index"), "", about.get("index_kind"), zoned)
    for name in table.dtype.names[1:]:
        labels = _pickled_labels(bytes(about[f"{name}_kind"]))
        if plain(about.get(f"{name}_meta")) == "category":
            members |= dict.fromkeys(labels, Unread(f"a pandas category. {CONVERT}"))
        else:
            members |= _block(field(name), labels, about.get(f"{name}_dtype"), zoned)
    return members


def _pickled_labels(pickled: bytes) -> list[str]:
    """The texts and whole numbers in a pickled list. Its opcodes are looked at, and never run."""
    labels = []
    for code, value, _ in pickletools.genops(pickled):
        if re.search("UNICODE|STRING|INT", code.name):
            labels.append(str(value))
        elif not re.fullmatch("PROTO|MARK|(EMPTY_)?LIST|(BIN)?PUT|APPENDS?|STOP", code.name):
            raise Unsupported("whose column labels are Python objects")
    return labels


def _labels(array: Array) -> list[str]:
    if array.kind not in "Siuf":
        raise Unsupported("whose column labels are Python objects")
    return [str(plain(label)) for label in array.read()]


def _name(node: Any) -> str:
    name = plain(node.attrs.get("name"))
    return name if isinstance(name, str) and name != "N." and "\n" not in name else ""


def _index(array: Array, name: str, kind: Any, zoned: bool) -> dict[str, Node]:
    """Dates and durations are the time. Numbers are only if their name says so."""
    typed = _typed(array, kind, zoned)
    if typed.kind in "mM":
        return {name or "index": replace(typed, is_time=True)}
    return {name or "index": typed} if typed.kind == "f" or (name and typed.kind in "iu") else {}


def _block(array: Array, names: list[str], kind: Any, zoned: bool) -> dict[str, Node]:
    if array.kind == "O":
        return dict.fromkeys(names, Unread(f"pickled. {CONVERT}"))
    typed = _typed(array, kind, zoned)
    length = int(np.prod(array.shape)) // len(names)
    axis = int(len(array.shape) == 2 and array.shape[1] != len(names))

    def column(index: int) -> Array:
        def read() -> np.ndarray:
            return np.moveaxis(typed.read(), axis, 0).reshape(length, -1)[:, index]

        return replace(typed, shape=(length,), read=read)

    return {name: column(index) for index, name in enumerate(names)}


def _typed(array: Array, kind: Any, zoned: bool) -> Array:
    """Dates and durations are stored as counts, of nanoseconds unless their type says otherwise."""
    found = re.match(r"(datetime64|timedelta64)(?:\[(\w+))?", str(plain(kind)))
    if not found:
        return replace(array, attributes={})
    dtype = np.dtype(f"{found[1]}[{found[2] or 'ns'}]")
    return Array(array.shape, dtype.kind, lambda: array.read().astype(dtype), zoned=zoned)

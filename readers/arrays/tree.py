"""Named arrays in nested groups, as a format's reader hands them over."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np


@dataclass(frozen=True, eq=False)
class Array:
    """Numbers, dates, durations or text, which need not be read until they are wanted."""

    shape: tuple[int, ...]
    kind: str  # as NumPy's dtype.kind
    read: Callable[[], np.ndarray]
    attributes: dict[str, Any] = field(default_factory=dict)
    axis: int | None = None  # the one along which time runs, where the format says
    zoned: bool = False  # its dates are UTC
    is_time: bool = False  # the format says so, whatever its name

    @classmethod
    def of(cls, values: np.ndarray, **more: Any) -> "Array":
        return cls(values.shape, values.dtype.kind, lambda: values, **more)


@dataclass(frozen=True)
class Unread:
    what: str  # ends the sentence "'name' was not read: it is ...", with a remedy if there is one


@dataclass(frozen=True, eq=False)
class Group:
    """A file, a struct, an HDF5 group or a table."""

    members: dict[str, "Node"]
    attributes: dict[str, Any] = field(default_factory=dict)
    rows: bool = False  # its members are the columns of one table
    last: bool = False  # its columns are numbered after those of plain arrays
    prefix: str = ""  # of its columns' labels, as in ch(2).data
    remark: str = ""


Node: TypeAlias = Array | Group | Unread


def fields(array: Array, dtype: np.dtype) -> Group | Unread:
    """A structured array as a table. `array.read` is called for each field, so it should cache."""
    if sum(size > 1 for size in array.shape) > 1:
        return Unread("a structured array of several dimensions. Save it with a row a sample")
    length = (max(array.shape),) if max(array.shape, default=0) > 1 else ()

    def column(name: str) -> Node:
        kind, shape = dtype[name].base, length + dtype[name].shape
        inner = Array(shape, kind.kind, lambda: array.read()[name].reshape(shape))
        if kind.names:
            return fields(inner, kind)
        return Array(shape, kind.kind, inner.read, axis=0 if length else None)

    members = {name: column(name) for name in dtype.names or ()}
    return Group(members, array.attributes, rows=bool(length))


def plain(value: Any) -> Any:
    """An attribute as a number, a date, a text or a list of them."""
    if isinstance(value, np.ndarray | np.generic):
        flat = np.ravel(value)
        items = list(flat) if flat.dtype.kind in "mM" else [plain(item) for item in flat.tolist()]
        return items[0] if len(items) == 1 else items
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("cp1252", errors="replace")
    return value.strip("\0 ") if isinstance(value, str) else value

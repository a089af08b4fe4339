"""The variables in a MAT-file of any version."""

from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from polyrate.readers.matlab.values import Instance
from polyrate.readers.matlab.version5 import read_version5, try_apart
from polyrate.readers.tables.table import check_loadable

REFERENCE = 0xDD000000  # begins the numbers that stand for an object which is stored apart


def load(path: Path) -> dict[str, Any]:
    """By name. Objects are only named."""
    check_loadable(path, path.stat().st_size)
    if _is_hdf5(path):
        from polyrate.readers.matlab.version73 import read_version73

        return read_version73(path)
    return read_version5(path)


def matrices(path: Path) -> dict[str, Any]:
    """The numeric arrays and sparse matrices in a file. A struct's are named `struct.field`."""
    return dict(_numeric("", load(path)))


def _numeric(prefix: str, struct: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _numeric(f"{prefix}{name}.", value)
        elif sparse.issparse(value):
            yield prefix + name, value
        elif isinstance(value, np.ndarray) and value.dtype.kind in "iufc" and value.size:
            yield prefix + name, value.squeeze()


def _is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        header = file.read(128)
    return header.startswith(b"MATLAB 7.3") or header.endswith((b"\0\2IM", b"\2\0MI"))


def with_objects(path: Path, variables: dict[str, Any]) -> dict[str, Any]:
    """The variables with their objects read, as far as mat-io is installed and able."""
    names = [name for name, value in variables.items() if _has_object(value)]
    if not names or not find_spec("matio"):
        return variables
    from polyrate.readers.matlab.version73 import is_self_contained

    if not _is_hdf5(path):
        try_apart(path, "matio", "load_from_mat")
    elif not is_self_contained(path):
        return variables
    try:
        from polyrate.readers.matlab.objects import read_objects

        return _filled(variables, read_objects(path, names))
    except Exception:  # the objects' layout is undocumented; they stay named, and the rest is read
        return variables


def _has_object(value: Any) -> bool:
    if isinstance(value, dict | list):
        return any(map(_has_object, value.values() if isinstance(value, dict) else value))
    return isinstance(value, Instance) and value.classname != "function_handle"


def _filled(value: Any, whole: Any) -> Any:
    if isinstance(value, dict) and isinstance(whole, dict):
        return {name: _filled(inner, whole.get(name, inner)) for name, inner in value.items()}
    unresolved = isinstance(whole, np.ndarray) and whole.dtype == np.uint32
    if not _has_object(value) or (unresolved and REFERENCE in whole.ravel()[:1]):
        return value
    return whole

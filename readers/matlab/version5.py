"""MAT-files up to version 7, through SciPy."""

import struct
import subprocess
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io
from scipy.io import matlab

from polyrate.readers.matlab.values import Instance, cells, structs, text
from polyrate.readers.tables.table import check_loadable
from polyrate.schemas.errors import InputError

HEADER = 128  # bytes
COMPRESSED = 15  # a type of element


def read_version5(path: Path) -> dict[str, Any]:
    if matlab.matfile_version(path, appendmat=False)[0]:
        check_loadable(path, sum(size for size, _ in _elements(path)))
        try_apart(path, "scipy.io", "loadmat")
    loaded = io.loadmat(path, appendmat=False)
    if "None" in loaded:  # SciPy calls every object so, and each replaces the one before
        del loaded["None"]
        with path.open("rb") as file:
            for name, stream in matlab.varmats_from_mat(file):
                if name == "None":
                    opaque = io.loadmat(stream)[name]
                    loaded[opaque[0][0].decode()] = opaque
    return {name: _value(value) for name, value in loaded.items() if not name.startswith("__")}


def _elements(path: Path) -> Iterator[tuple[int, bool]]:
    """Each variable's bytes once unpacked, and whether it is compressed."""
    with path.open("rb") as file:
        order = "<" if file.read(HEADER).endswith(b"IM") else ">"
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end = file.tell() + size
            if kind == COMPRESSED:
                inner = zlib.decompressobj().decompress(file.read(min(size, 4096)), 8)
                _, size = struct.unpack(f"{order}II", inner)
            yield size, kind == COMPRESSED
            file.seek(end)


def try_apart(path: Path, module: str, function: str) -> None:
    """A spoilt byte can crash the reader, and an uncompressed file has no checksum to show one."""
    if all(compressed for _, compressed in _elements(path)):
        return
    trial = f"import sys, {module}; {module}.{function}(sys.argv[1])"
    ended = subprocess.run([sys.executable, "-P", "-c", trial, path], capture_output=True)
    if ended.returncode not in (0, 1):  # an exception will come again here, with its reason
        raise InputError(f"{path}: cannot read it, as it seems damaged. Save it again.")


def _value(value: Any) -> Any:
    if isinstance(value, matlab.MatlabOpaque):
        return Instance(str(value[0]["_Class"] if "_Class" in value.dtype.names else _class(value)))
    if isinstance(value, matlab.MatlabFunction):
        return Instance("function_handle")
    return unpack(value, _value)


def _class(opaque: np.ndarray) -> str:
    return opaque[0]["s2"].decode(errors="replace")


def unpack(value: Any, inner: Callable[[Any], Any]) -> Any:
    """Structs, cells and text, from the arrays that SciPy and mat-io make of them."""
    if not isinstance(value, np.ndarray):
        return np.zeros((0, 0)) if value is None else value
    if value.dtype.kind not in "VOUT":
        return np.asarray(value)
    items = np.asarray(value).ravel(order="F")
    if names := value.dtype.names:
        return structs([{name: inner(item[name]) for name in names} for item in items])
    if value.dtype.kind == "O":
        return cells([inner(item) for item in items])
    return text([str(row) for row in items])

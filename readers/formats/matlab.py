"""MATLAB files. The vectors of one length make a table; so do those in each struct."""

from pathlib import Path

from polyrate.readers.arrays.tables import array_tables
from polyrate.readers.formats.text import open_text
from polyrate.readers.matlab.load import load, with_objects
from polyrate.readers.matlab.nodes import group
from polyrate.readers.tables.table import Table
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec


def open_matlab(path: Path, spec: FileSpec) -> list[Table]:
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith((b"# Created by Octave", b"Octave-1-")):
        raise InputError(f"{path}: this is Octave's own format. Save it there with `save -v7`.")
    if start.isascii() and b"\0" not in start and not start.startswith(b"MATLAB"):
        return open_text(path, spec)  # save -ascii
    variables = with_objects(path, load(path))
    # In a workspace these names may mean anything, such as the onset of a load.
    for name in ("t0", "T0", "start", "tstart", "t_start", "tStart"):
        if getattr(variables.get(name), "size", 0) == 1 and variables[name].dtype.kind != "M":
            del variables[name]
    return array_tables(path, "MATLAB", group(variables), spec)

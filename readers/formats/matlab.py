"""MATLAB files. The vectors of one length make a table; so do those in each struct."""

from pathlib import Path

from polyrate.readers.arrays.tables import array_tables
from polyrate.readers.matlab.load import load, with_objects
from polyrate.readers.matlab.nodes import group
from polyrate.readers.tables.table import Table
from polyrate.schemas.study import FileSpec


def open_matlab(path: Path, spec: FileSpec) -> list[Table]:
    variables = with_objects(path, load(path))
    # In a workspace these names may mean anything, such as the onset of a load.
    for name in ("t0", "T0", "start", "tstart", "t_start", "tStart"):
        if getattr(variables.get(name), "size", 0) == 1 and variables[name].dtype.kind != "M":
            del variables[name]
    return array_tables(path, "MATLAB", group(variables), spec)

"""Universal files (UFF 58 and 58b), through pyuff. Each time history is a table."""

import math
import re
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyuff

from polyrate.readers.tables import units
from polyrate.readers.tables.table import Column, Rows, Table, check_loadable
from polyrate.readers.text.notes import with_notes
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec

TIME_FUNCTIONS = (0, 1)  # "general" and "time response"
TIME_ABSCISSAS = (0, 1, 17)  # "unknown", "general" and "time"
DIRECTIONS = ["", "X", "Y", "Z", "RX", "RY", "RZ"]
PER_LINE = 6  # values, at most
# By the ordinate's data type: its unit along an axis and about one.
QUANTITIES = {
    3: ("m/m", "m/m"),
    8: ("{length}", "rad"),
    9: ("{force}", "{force}*{length}"),
    11: ("{length}/s", "rad/s"),
    12: ("{length}/s^2", "rad/s^2"),
    13: ("{force}", "{force}*{length}"),
}
# Data set 164 says how many of the file's units make a metre and a newton.
SIZES = {
    "length": {"m": 1, "cm": 0.01, "mm": 1e-3, "um": 1e-6, "in": 0.0254, "ft": 0.3048},
    "force": {
        **{"N": 1, "kN": 1e3, "cN": 0.01, "mN": 1e-3, "kgf": 9.80665},
        **{"lbf": 4.448222, "kip": 4448.222, "poundal": 0.138255},
    },
}
UNKNOWN = "that of data set 164"


def open_uff(path: Path, spec: FileSpec) -> list[Table]:
    check_loadable(path, path.stat().st_size)
    tables, system = [], None
    for found in _data_sets(path):
        if found["type"] == 164:
            system = None if found["length"] == found["force"] == 1 else found
        elif _is_history(found):
            tables.append(_table(path, found, system))
    if not tables:
        raise InputError(f"{path}: found no time history (a data set 58 of function type 1).")
    return tables


def _data_sets(path: Path) -> list[dict[str, Any]]:
    try:
        return list(_read(path))
    except Exception:  # pyuff raises no narrower kind
        content = path.read_bytes()
        if re.search(rb"(?m)^ +58[bB]", content):
            raise
    # It stumbles on blanks that fill a last line, and on Fortran's 1.5D+03.
    content = re.sub(rb"(?<=\d)[Dd](?=[-+]\d)", b"E", content)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "tidied.uff")
        copy.write_bytes(b"".join(line.rstrip() + b"\n" for line in content.splitlines()))
        return list(_read(copy))


def _read(path: Path) -> Iterator[dict[str, Any]]:
    file = pyuff.UFF(str(path))
    for number, kind in enumerate(file.get_set_types()):
        if kind in (58, 164):
            yield file.read_sets(number)


def _is_history(found: dict[str, Any]) -> bool:
    return (
        found["func_type"] in TIME_FUNCTIONS
        and found["abscissa_spec_data_type"] in TIME_ABSCISSAS
        and not np.iscomplexobj(found["data"])
    )


def _table(path: Path, found: dict[str, Any], system: dict[str, Any] | None) -> Table:
    direction = found["rsp_dir"]
    point = f"{found['rsp_node']}{'-' if direction < 0 else '+'}{DIRECTIONS[abs(direction)]}"
    point = point.rstrip("+")
    name, count = _text(found["id1"]) or point, found["num_pts"]
    values = np.asarray(found["data"], float)
    # Some programs fill the last line with zeros.
    if not count <= len(values) < count + PER_LINE or values[count:].any():
        raise InputError(
            f"{path}: '{name}' has {len(values)} values, but its header says {count}. "
            "Export it again."
        )
    column, notes = _column(path, name, found, system)
    time_unit = _unit(found["abscissa_axis_units_lab"]) or "s"
    if found["abscissa_spacing"] == 1 and time_unit == "s":
        columns = [replace(column, step=found["abscissa_inc"], start=found["abscissa_min"])]
        arrays = [values]
    else:
        columns = [Column("time", "time", time_unit), column]
        arrays = [np.asarray(found["x"], float), values]
    return Table(
        path,
        "UFF 58",
        columns,
        lambda wanted: Rows({i: arrays[i][:count] for i in wanted}, warnings=notes),
        point,
    )


def _column(
    path: Path, name: str, found: dict[str, Any], system: dict[str, Any] | None
) -> tuple[Column, list[str]]:
    """In the unit of its label, or else in the file's system of units; and any warning."""
    label = _unit(written := found["ordinate_axis_units_lab"])
    implied = _implied_unit(found, system) if system else None
    if not (label or implied):
        lines = [_text(found[key]) for key in ("id2", "id4", "id5", "ordinate_axis_lab")]
        return with_notes([Column(name, name)], lines, [])[0], []
    if not label:
        return Column(name, name, implied, noted=implied != UNKNOWN), []
    ratio = units.factor(label, implied) if implied and label.lower() != "g" else None
    notes = []
    if ratio and not math.isclose(ratio, 1, rel_tol=1e-3) and implied not in ("m/m", "rad"):
        notes.append(
            f"{path}: '{name}' is labelled {label}, which was taken, though data set 164 gives "
            f"{implied}. Check the size of its values."
        )
    return Column(name, name, label, noted=label != _text(written)), notes


def _implied_unit(found: dict[str, Any], system: dict[str, Any]) -> str:
    pair = QUANTITIES.get(found["ordinate_spec_data_type"], (UNKNOWN, UNKNOWN))
    unit = pair[abs(found["rsp_dir"]) > 3]
    for base, sizes in SIZES.items():
        for name, size in sizes.items():
            if math.isclose(size * system[base], 1, rel_tol=1e-4):
                unit = unit.replace(f"{{{base}}}", name)
    return UNKNOWN if "{" in unit else unit


def _unit(field: str) -> str:
    """pyuff decodes UTF-8 only, and so loses the signs for micro and squared of Windows text."""
    return re.sub("^\ufffd(?=[sme])", "\xb5", re.sub("(?<=/s)\ufffd$", "\xb2", _text(field)))


def _text(field: str) -> str:
    return "" if field.strip().upper() == "NONE" else field.strip()

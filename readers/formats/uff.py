"""Universal files (UFF 58 and 58b), through pyuff. Each time history is a table."""

from pathlib import Path
from typing import Any

import numpy as np
import pyuff

from polyrate.readers.tables.table import Column, Table, check_loadable, in_memory
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec

TIME_FUNCTIONS = (0, 1)  # "general" and "time response"
TIME_ABSCISSAS = (0, 1, 17)  # "unknown", "general" and "time"
DIRECTIONS = ["", "X", "Y", "Z", "RX", "RY", "RZ"]


def open_uff(path: Path, spec: FileSpec) -> list[Table]:
    check_loadable(path, path.stat().st_size)
    file = pyuff.UFF(str(path))
    tables, metric = [], True
    for number, kind in enumerate(file.get_set_types()):
        if kind == 164:
            units = file.read_sets(number)
            metric = units["length"] == units["force"] == 1
        elif kind == 58 and _is_history(found := file.read_sets(number)):
            tables.append(_table(path, found, metric))
    if not tables:
        raise InputError(f"{path}: found no time history (a data set 58 of function type 1).")
    return tables


def _is_history(found: dict[str, Any]) -> bool:
    return (
        found["func_type"] in TIME_FUNCTIONS
        and found["abscissa_spec_data_type"] in TIME_ABSCISSAS
        and not np.iscomplexobj(found["data"])
    )


def _table(path: Path, found: dict[str, Any], metric: bool) -> Table:
    direction = found["rsp_dir"]
    point = f"{found['rsp_node']}{'-' if direction < 0 else '+'}{DIRECTIONS[abs(direction)]}"
    point = point.rstrip("+")
    name = _text(found["id1"]) or point
    values = np.asarray(found["data"], float)
    if len(values) != found["num_pts"]:
        raise InputError(f"{path}: '{name}' has {len(values)} of its {found['num_pts']} values.")
    unit = _text(found["ordinate_axis_units_lab"]) or (None if metric else "that of data set 164")
    time_unit = _text(found["abscissa_axis_units_lab"]) or "s"
    if found["abscissa_spacing"] == 1 and time_unit == "s":
        column = Column(name, name, unit, step=found["abscissa_inc"], start=found["abscissa_min"])
        return Table(path, "UFF 58", [column], in_memory([values]), point)
    columns = [Column("time", "time", time_unit), Column(name, name, unit)]
    return Table(path, "UFF 58", columns, in_memory([np.asarray(found["x"], float), values]), point)


def _text(field: str) -> str:
    return "" if field.strip().upper() == "NONE" else field.strip()

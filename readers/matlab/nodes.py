"""MATLAB's structs, cells, tables and time series as groups of named arrays."""

import re
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse

from polyrate.readers.arrays import attributes as stated
from polyrate.readers.arrays.tree import Array, Group, Node, Unread, plain
from polyrate.readers.matlab import exports
from polyrate.readers.matlab.values import Instance, StructArray, Utc, cells

EXTRA = 'Dates and tables need the `formats` extra: pip install "polyrate[formats]"'
PLAIN_ARRAYS = "In MATLAB, save its signals as plain vectors"


def group(struct: dict[str, Any], **more: Any) -> Group:
    members: dict[str, Node] = {}
    remarks = []
    for name, value in struct.items():
        members |= _nodes(name, value)
        if isinstance(array := members.get(name), Array) and name.endswith("_Data"):
            members[name] = replace(array, attributes=exports.described(struct, name))
        if isinstance(value, StructArray) and (signal := _first_signal(value)):
            remarks.append(f"'{name}' is a struct array, with columns such as '{name}{signal}'.")
    if (about := exports.testlab(struct)) and isinstance(y := members["y_values"], Group):
        members["y_values"] = replace(y, attributes=about)
    return Group(members, remark=" ".join(remarks), **more)


def _first_signal(elements: StructArray) -> str:
    arrays = [k for e in elements[:1] for k, v in e.items() if isinstance(v, np.ndarray)]
    return next((f"(1).{key}" for key in arrays if elements[0][key].size > 1), "")


def _nodes(name: str, value: Any) -> dict[str, Node]:
    """The members that one variable makes, each named as MATLAB would index it."""
    if isinstance(value, StructArray):
        if all(_is_scalar(field) for element in value for field in element.values()):
            columns = {key: _joined([e[key] for e in value]) for key in (value[0] if value else ())}
            return {name: group(columns, rows=True, last=True)}
        names = [f"{name}({number})" for number in range(1, len(value) + 1)]
        return {n: group(e, last=True, prefix=f"{n}.") for n, e in zip(names, value, strict=True)}
    if isinstance(value, list):
        return {name: _cell_array(name, value)}
    if isinstance(value, Instance) and _is_series(value):
        return {name: _series(name, value.properties)}
    return {} if sparse.issparse(value) else {name: _node(value)}


def _node(value: Any) -> Node:
    if isinstance(value, Unread):
        return value
    if isinstance(value, dict):
        return group(value)
    if isinstance(value, np.ndarray | str):
        return Array.of(np.asarray(value), zoned=isinstance(value, Utc))
    if not isinstance(value, Instance):
        return _table(value)
    if value.classname.startswith("Simulink.") and value.properties:
        return group({k: v for k, v in value.properties.items() if k != "Metadata"}, last=True)
    return Unread(f"a MATLAB {value.classname}. {PLAIN_ARRAYS if find_spec('matio') else EXTRA}")


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, np.ndarray) and value.size <= 1)


def _joined(items: list[Any]) -> Any:
    """Scalars as one vector, with NaN for an empty one."""
    if any(isinstance(item, str) for item in items):
        found = cells(items)
        mixed = Unread("a cell array of both text and numbers. Convert it with cell2table")
        return mixed if isinstance(found, list) else found
    joined = np.concatenate([item.ravel() if item.size else [np.nan] for item in items])
    return joined.view(type(items[0]))


def _cell_array(name: str, items: list[Any]) -> Node:
    if items and all(map(_is_scalar, items)):
        joined = _joined(items)
        return joined if isinstance(joined, Unread) else group({name: joined}, last=True)
    members: dict[str, Node] = {}
    for number, item in enumerate(items, 1):
        key = f"{name}{{{number}}}"
        if isinstance(item, dict):
            members[key] = group(item, prefix=f"{key}.")
        else:
            members |= _nodes(key, item)
    return Group(members, last=True)


def _table(frame: Any) -> Group:
    """A table or timetable. mat-io splits a variable of several columns into name_1, name_2."""
    zoned, names = frame.attrs.get("zoned", False), [str(name) for name in frame.columns]
    units = frame.attrs.get("VariableUnits") or frame.attrs.get("varUnits") or []
    variables = names if len(units) == len(names) else [re.sub(r"_\d+$", "", n) for n in names]
    order = list(dict.fromkeys(variables))
    members: dict[str, Node] = {}
    if frame.index.dtype.kind in "mM":
        members[str(frame.index.name)] = Array.of(frame.index.to_numpy(), zoned=zoned, is_time=True)
    for name, variable in zip(names, variables, strict=True):
        unit = units[order.index(variable)] if len(order) == len(units) else units
        values = frame[name].to_numpy()
        if values.dtype.kind == "O":  # a cell array of text has an array in each cell
            values = np.array([str(plain(cell)) for cell in values])
        members[name] = Array.of(values, attributes={"unit": unit}, zoned=zoned)
    return Group(members, rows=True, last=True)


def _is_series(value: Instance) -> bool:
    return value.classname == "timeseries" and "Data_" in value.properties


def _series(name: str, properties: dict[str, Any]) -> Node:
    """A timeseries. With even steps it stores no times, but their start and increment."""
    info, data = _properties(properties.get("TimeInfo")), properties["Data_"]
    times = [at["Time_"] for at in (info, properties) if np.size(at.get("Time_", [])) > 1]
    step = plain(info.get("Increment_"))
    if not isinstance(data, np.ndarray) or not (times or isinstance(step, int | float)):
        return Unread(f"a timeseries of an unknown layout. {PLAIN_ARRAYS}")
    length = plain(info.get("Length")) or max(data.shape)
    time = times[0] if times else (plain(info.get("Start_")) or 0) + step * np.arange(length)
    unit = _properties(properties.get("DataInfo")).get("Units", "")
    about = {"unit": _properties(unit).get("Name", "") if isinstance(unit, Instance) else unit}
    if isinstance(title := properties.get("Name"), str) and title != "unnamed":
        about["signal_name"] = title
    members: dict[str, Node] = {
        "time": Array.of(time, attributes={"unit": info.get("Units", "seconds")}),
        name: Array.of(data, attributes=about, axis=2 if data.ndim == 3 else None),
    }
    zero = stated.date(str(info.get("StartDate", "")))
    return Group(members, {} if zero is None else {"start_time": zero}, last=True)


def _properties(value: Any) -> dict[str, Any]:
    return value.properties if isinstance(value, Instance) else {}

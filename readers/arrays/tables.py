"""Makes tables of named arrays: the vectors of one length in one group, with their clock."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa

from polyrate.readers.arrays import attributes as stated
from polyrate.readers.arrays.clocks import Clocks
from polyrate.readers.arrays.descriptions import with_descriptions
from polyrate.readers.arrays.tree import Array, Group, plain
from polyrate.readers.arrays.vectors import TEXT, Scope, Vector, timed_by, vectors
from polyrate.readers.long_table import NUMBERED_KEY, by_channel
from polyrate.readers.tables.table import Cells, Rows, Table, check_size, fold
from polyrate.schemas.errors import InputError
from polyrate.schemas.limits import MAX_COLUMNS
from polyrate.schemas.study import FileSpec

CALIBRATION = ["scale|scaling|scalingfactor|gain|sensitivity|calibration(factor)?|conversion|lsb"]


def array_tables(
    path: Path, format: str, root: Group, spec: FileSpec, separator: str = "."
) -> list[Table]:
    remarks: list[str] = []
    found = []
    for vector in vectors(root, separator, remarks):
        found.append(vector)
        if len(found) > MAX_COLUMNS:
            raise InputError(
                f"{path}: its arrays have over {MAX_COLUMNS:,} columns, which is the limit. "
                "Save only the signals, with a row for each sample."
            )
    remarks = list(dict.fromkeys(remarks))
    remark = " ".join(remarks[:6]) + (f" And {len(remarks) - 6} more." if remarks[6:] else "")
    if not found:
        raise InputError(f"{path}: found no vectors of numbers. {remark}".strip())
    _yield_names(found)
    clocks = Clocks(found, spec)
    tables: list[Table] = []
    alike = _alike(found)
    # A time that is lent to a table, or that is no number, moves no column's position.
    plain_first = sorted(chain(*alike), key=_is_added)
    orders: dict[Vector, float] = {vector: order for order, vector in enumerate(plain_first)}
    for members in _with_times([table for same in alike for table in _by_time(same)]):
        scopes = next((v for v in members if not v.is_time), members[0]).scopes
        timed = any(vector.is_time for vector in members)
        notes: list[list[str]] = [[] for _ in members]
        columns = [clocks.column(v, timed, own) for v, own in zip(members, notes, strict=True)]
        if timed and (zero := next(v for v in members if v.is_time).column.date) is not None:
            columns = [replace(column, date=zero) for column in columns]
        shared = [outer.attributes for outer in scopes]
        columns = with_descriptions(columns, [vector.attributes for vector in members], shared)
        columns = [
            replace(column, order=orders.pop(vector, np.inf))
            for column, vector in zip(columns, members, strict=True)
        ]
        load = partial(_load, path, members, notes)
        table = Table(path, format, columns, load, scopes[0].part, "" if tables else remark)
        keyed = any(c.words or NUMBERED_KEY.fullmatch(fold(c.name)) for c in columns)
        tables += by_channel(table, spec) if timed and (keyed or spec.channel) else [table]
    return tables


def _yield_names(found: list[Vector]) -> None:
    """A plain array keeps its name to itself, so that saving a table beside it changes nothing."""
    taken = {fold(vector.column.label) for vector in found if not vector.last}
    for vector in found:
        if vector.last and not vector.is_time and fold(vector.column.label) in taken:
            name = f"{vector.scopes[0].part}/{vector.column.label}"
            vector.column = replace(vector.column, label=name, name=name)


def _alike(found: list[Vector]) -> list[list[Vector]]:
    """By group and length, in an order that leaves each plain array of numbers its position."""
    alike: dict[tuple[Scope, int], list[Vector]] = {}
    for vector in sorted(found, key=lambda v: (v.last, _is_added(v))):
        alike.setdefault((vector.scopes[0], vector.length), []).append(vector)
    return list(alike.values())


def _is_added(vector: Vector) -> bool:
    return vector.array.kind not in "biuf" and not vector.scopes[0].group.rows


def _by_time(members: list[Vector]) -> list[list[Vector]]:
    """Several tables, if there are several times and their names say whose they are."""
    times = {timed_by(v.key) or "": v for v in members if v.is_time}
    if len(times) < 2:
        return [members]
    tables: dict[Vector, list[Vector]] = {}
    for vector in members:
        fits = [name for name in times if fold(vector.key).startswith(name)]
        if not (fits or vector.is_time):
            return [members]
        time = vector if vector.is_time else times[max(fits, key=len)]
        tables.setdefault(time, []).append(vector)
    # Names such as Time_chan_2 may as well be of signals in the time domain.
    return list(tables.values()) if all(len(own) > 1 for own in tables.values()) else [members]


def _with_times(tables: list[list[Vector]]) -> list[list[Vector]]:
    """A table with no clock takes the time of its length from a group that holds it, as in
    Simulink's structure with time; or else the file's one time that has no signals."""
    times = [vector for members in tables for vector in members if vector.is_time]
    idle = [members[0] for members in tables if len(members) == 1 and members[0].is_time]
    lent, result = [], []
    for members in tables:
        first = members[0]
        rated = (stated.step({**v.scopes[0].attributes, **v.attributes}) for v in members)
        if not any(vector.is_time for vector in members) and not any(rated):
            fitting = [time for time in times if time.length == first.length]
            near = ([t for t in fitting if t.scopes[0] is scope] for scope in first.scopes[1:])
            offered = next(filter(None, near), [time for time in fitting if time in idle])
            if len(offered) == 1:
                members = offered + members if offered[0] in idle else members + offered
                lent += offered
        result.append(members)
    return [members for members in result if len(members) > 1 or members[0] not in lent]


def _load(path: Path, members: list[Vector], notes: list[list[str]], wanted: Sequence[int]) -> Rows:
    check_size(path, members[0].length, len(wanted))
    read: dict[Array, np.ndarray] = {}
    rows = Rows({})
    for index in wanted:
        vector = members[index]
        if vector.array not in read:
            read[vector.array] = np.moveaxis(vector.array.read(), vector.axis, 0)
        values = read[vector.array].reshape(vector.length, -1)[:, vector.index]
        rows.cells[index] = _cells(values, vector)
        own = [] if vector.is_time else notes[index] + _unapplied(vector)
        rows.warnings.extend(f"{path}, column '{vector.column.name}': {note}" for note in own)
    return rows


def _cells(values: np.ndarray, vector: Vector) -> Cells:
    if values.dtype.kind in TEXT:
        return pa.chunked_array([pa.array([str(plain(cell)) for cell in values], pa.string())])
    if values.dtype.kind == "M":
        stamps = pa.array(values.astype("datetime64[ns]"), from_pandas=True)
        zone = "UTC" if vector.array.zoned else None
        return pa.chunked_array([stamps.cast(pa.timestamp("ns", zone))])
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s")
    # The coarseness of single precision matters for a column of times.
    cells = values.astype(np.float32 if values.dtype.str[1:] == "f4" else float)
    said = {k: v for k, v in vector.array.attributes.items() if isinstance(v, int | float)}
    for key in {"_FillValue", "missing_value"} & said.keys():  # the CF conventions
        cells[values == said[key]] = np.nan
    if {"scale_factor", "add_offset"} & said.keys():
        return cells.astype(float) * said.get("scale_factor", 1) + said.get("add_offset", 0)
    return cells


def _unapplied(vector: Vector) -> list[str]:
    """Whole numbers beside a factor may be raw counts, but no standard says how it applies."""
    factor = stated.find({**vector.scopes[0].attributes, **vector.attributes}, CALIBRATION)
    if vector.array.kind not in "iu" or not isinstance(factor, int | float) or factor == 1:
        return []
    return [f"it holds whole numbers, and a factor of {factor:g} was not applied. Check `scale`."]

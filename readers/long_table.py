"""A long table has a row for each sensor and time. It is split into a table for each sensor."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from polyrate.readers.tables.columns import find_columns
from polyrate.readers.tables.mentions import UNIT_KEY
from polyrate.readers.tables.table import Cells, Column, Hint, Loader, Rows, Table, column, fold
from polyrate.readers.tables.units import is_known
from polyrate.readers.time.clock import time_columns, time_columns_of
from polyrate.readers.time.interleaving import smoother
from polyrate.schemas.errors import InputError, suggest
from polyrate.schemas.limits import MAX_CHANNELS
from polyrate.schemas.study import FileSpec

SOURCE = r"sensor|channel|device|node|station|kanal"
# A column of numbers is a key under these names, and a column of words under all below.
NUMBERED_KEY = re.compile(rf"(?:{SOURCE}|ch|tag|point|gauge)_?(?:id|no|nr|num|number|index)")
KEY = re.compile(
    rf"_?(?:{SOURCE}|ch|tags?|field|measurement|variable|signal|series|parameter|quantity|metric"
    r"|axis|component|point|gauge|entity|topic|name|id)_?(?:id|name|type|code|no|nr)?"
)
STATUS = re.compile(
    r".*(?:stat|qual|flag|valid|alarm|error|ok|comment|note|remark|event|label|phase|run|mode).*"
)
UNIT_COLUMN = re.compile(rf"(?:\w+_)?{UNIT_KEY}")
VALUE = re.compile(r"_?(?:value|val|reading|wert|messwert|measurement|data|state)")


def by_channel(table: Table, spec: FileSpec, keys: list[int] | None = None) -> list[Table]:
    """The table as it is, unless its rows are of several sensors. `keys` tell those apart."""
    try:
        times = time_columns(table, spec)
    except InputError:  # it is raised again if the table is used
        return [table]
    labelled = [i for i, c in enumerate(table.columns) if UNIT_COLUMN.fullmatch(fold(c.name))]
    unit_columns = [i for i in labelled if table.columns[i].words]
    known = _stated_keys(table, spec) if spec.channel is not None else keys
    suspects = _suspects(table, times, unit_columns) if known is None else known
    if not (suspects or unit_columns):
        return [table]
    rows = table.load(sorted({*suspects, *unit_columns}))
    labels = {i: _labels(cells) for i, cells in rows.cells.items()}
    keys = _proven(table, times, {i: labels[i] for i in suspects}) if known is None else known
    groups = _groups(table, [labels[i] for i in keys])
    unnamed = len(groups.pop("", ()))
    others = {*times, *keys}
    data = [i for i, c in enumerate(table.columns) if not (i in others or c.words or c.dates)]
    value = next((i for i in data if VALUE.fullmatch(fold(table.columns[i].name))), None)
    value = data[0] if len(data) == 1 else value

    def columns(name: str, chosen: np.ndarray | slice) -> list[Column]:
        found = list(table.columns)
        for index in unit_columns:
            owner = value if value is not None else index - 1
            _set_unit(table, found, owner if owner in data else None, data, labels[index][chosen])
        if value is not None:
            own = column(name)  # as in "roof (g)"
            unit = own.unit if own.unit and not found[value].unit and is_known(own.unit) else None
            found[value] = replace(found[value], alias=own.name if unit else name)
            found[value] = replace(found[value], unit=unit, noted=True) if unit else found[value]
        return found

    if len(groups) < 2 and not (groups and unnamed):
        sole = [i for i in suspects if _names_a_key(table.columns[i]) and labels[i].size]
        names = [labels[i][0] for i in sole[:1] if (labels[i] == labels[i][0]).all()]
        return [replace(table, columns=columns("".join(names), slice(None)))]
    load = lru_cache(1)(table.load)  # one pass serves all the sensors
    notes = [f"{table}: {unnamed} rows name no sensor, and were left out."] * bool(unnamed)
    remark = f"it is a long table of {len(groups)} sensors: {', '.join(list(groups)[:12])}."
    return [
        replace(
            table,
            columns=[
                replace(c, words=True) if i in keys else c
                for i, c in enumerate(columns(name, chosen))
            ],
            load=partial(_some_rows, load, chosen, notes),
            part="/".join(filter(None, [table.part, name])),
            remark=remark,
            source=table,
        )
        for name, chosen in groups.items()
    ]


def _stated_keys(table: Table, spec: FileSpec) -> list[int]:
    if isinstance(spec.channel, bool) or spec.channel is None:
        return []
    keys = []
    for name in spec.channel if isinstance(spec.channel, list) else [spec.channel]:
        if not (found := find_columns([table], name)):
            hint = suggest(str(name), [c.label for c in table.columns if c.label])
            raise InputError(f"{table}: there is no column '{name}' ([files] channel). {hint}")
        keys.append(found[0][1])
    return keys


def _names_a_key(label: Column) -> bool:
    name = fold(label.name)
    return bool(
        NUMBERED_KEY.fullmatch(name) or (KEY.fullmatch(name) and (label.words or label.cycles))
    )


def _suspects(table: Table, times: list[int], units: list[int]) -> list[int]:
    return [
        i
        for i, c in enumerate(table.columns)
        if i not in times + units
        and (c.words or c.cycles or KEY.fullmatch(fold(c.name)) or _names_a_key(c))
    ]


def _labels(cells: Cells) -> np.ndarray:
    """As an array of text, which shares the few strings among the rows."""
    array = (
        pa.array(cells, from_pandas=True)
        if isinstance(cells, np.ndarray)
        else cells.combine_chunks()
    )
    coded = pc.utf8_trim_whitespace(array.cast(pa.string()).fill_null("")).dictionary_encode()
    return np.array(coded.dictionary.to_pylist(), object)[coded.indices.to_numpy()]


def _proven(table: Table, times: list[int], suspects: dict[int, np.ndarray]) -> list[int]:
    """The columns that name the sensor, by their heading or by how the rows behave."""
    codes = {i: _codes([labels]) for i, labels in suspects.items()}
    few = [i for i, c in codes.items() if 1 <= c.max(initial=0) < min(len(c) / 2, MAX_CHANNELS)]
    few = [i for i in few if np.mean(suspects[i] != "") > 0.5]  # else it marks events
    others = {*times, *few}
    data = [i for i, c in enumerate(table.columns) if not (i in others or c.words or c.dates)]
    if not (few and data):
        return []
    clock = time_columns_of(table, data[0], times)
    cells = table.load(sorted({*clock, *data[:3]})).cells
    stamps = [_labels(cells[i]) for i in clock]
    values = [np.asarray(cells[i], float) for i in data[:3]]
    generic = any(VALUE.fullmatch(fold(table.columns[i].name)) for i in data)
    keys: list[int] = []
    for index in sorted(few, key=lambda i: not _names_a_key(table.columns[i])):
        label, name = table.columns[index], fold(table.columns[index].name)
        before = _codes([np.zeros(len(codes[index])), *(codes[i] for i in keys)])
        after = _codes([before, codes[index]])
        repeats = [_repeats([by, *stamps]) if stamps else 0 for by in (before, after)]
        shares_times = repeats[0] > 0.2 and repeats[1] < 0.7 * repeats[0]
        steps = [(_steps(v, after), _steps(v, before)) for v in values]
        headed = _names_a_key(label) or (
            generic
            and not keys
            and (label.words or label.cycles or KEY.fullmatch(name))
            and not STATUS.fullmatch(name)
        )
        if (
            (shares_times and (headed or label.words or KEY.fullmatch(name)))
            or any(smoother(apart, together) for apart, together in steps)
            or (headed and not any(smoother(together, apart) for apart, together in steps))
        ):
            keys.append(index)
    return sorted(keys)


def _codes(columns: Sequence[np.ndarray]) -> np.ndarray:
    """The rows' distinct combinations of values, numbered as they first occur."""
    import pandas as pd

    codes = np.zeros(len(columns[0]), np.int64)
    for values in columns:
        own, distinct = pd.factorize(values, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def _repeats(columns: Sequence[np.ndarray]) -> float:
    """The share of the rows that are like an earlier one."""
    return 1 - (_codes(columns).max() + 1) / len(columns[0])


def _steps(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """From each value to the next of its group."""
    order = np.argsort(codes, kind="stable")
    return np.diff(values[order])[np.diff(codes[order]) == 0]


def _groups(table: Table, labels: list[np.ndarray]) -> dict[str, np.ndarray]:
    """The rows of each sensor, under a name made of as few keys as tell them apart."""
    if not labels or not len(labels[0]):
        return {}
    codes = _codes(labels)
    if codes.max() >= MAX_CHANNELS:
        raise InputError(
            f"{table}: its rows are of over {MAX_CHANNELS:,} sensors. Under [files], name the "
            "column that tells them apart as `channel`, or set that to false."
        )
    order = np.argsort(codes, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    firsts = [own[[rows[0] for rows in groups]] for own in labels]
    for index in reversed(range(len(firsts))):
        fewer = firsts[:index] + firsts[index + 1 :]
        firsts = fewer if fewer and not _repeats(fewer) else firsts
    names = ("/".join(filter(None, parts)) for parts in zip(*firsts, strict=True))
    return dict(zip(names, groups, strict=True))


def _set_unit(
    table: Table, columns: list[Column], owner: int | None, data: list[int], written: np.ndarray
) -> None:
    found = sorted(set(written) - {"", "-"})
    if owner is not None and len(found) > 1:
        raise InputError(
            f"{table}: {table.title(owner)} is in several units: {', '.join(found[:6])}. If its "
            "rows are of several sensors, name their column as `channel` under [files]."
        )
    for index in data:
        if index == owner and found and (columns[index].noted or not columns[index].unit):
            columns[index] = replace(columns[index], unit=found[0], noted=True)
        else:
            hints = (Hint(unit, f"unit: {unit}") for unit in found)
            columns[index] = replace(columns[index], hints=(*columns[index].hints, *hints))


def _some_rows(load: Loader, chosen: np.ndarray, notes: list[str], wanted: Sequence[int]) -> Rows:
    rows = load(tuple(wanted))
    cells = {
        i: c[chosen] if isinstance(c, np.ndarray) else c.take(chosen) for i, c in rows.cells.items()
    }
    lines = None if rows.lines is None else rows.lines[chosen]
    return Rows(cells, lines, rows.warnings + notes)

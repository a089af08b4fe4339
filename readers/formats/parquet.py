"""Parquet. A unit stands in a column's name, or under `unit` in its field's metadata."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from polyrate.readers.arrays import attributes as stated
from polyrate.readers.arrays.descriptions import with_descriptions
from polyrate.readers.long_table import by_channel
from polyrate.readers.tables.cells import numbers, usual_kind
from polyrate.readers.tables.table import (
    Cells,
    Column,
    Rows,
    Table,
    check_size,
    column,
    fold,
    goes_round,
)
from polyrate.schemas.study import FileSpec


def open_parquet(path: Path, spec: FileSpec, content: pa.Buffer | None = None) -> list[Table]:
    """If the `content` is given, `path` only names it in messages."""
    source = path if content is None else content
    with pq.ParquetFile(source) as file:
        length = file.metadata.num_rows
        columns = [_column(file, field) for field in file.schema_arrow]
        columns = _with_metadata(columns, file.schema_arrow)

    def load(wanted: Sequence[int]) -> Rows:
        check_size(path, length, len(wanted))
        with pq.ParquetFile(source, pre_buffer=False, buffer_size=2**20) as file:
            return Rows({index: _read(path, file, index, columns[index], spec) for index in wanted})

    return by_channel(Table(path, "Parquet", columns, load), spec)


def _with_metadata(columns: list[Column], schema: pa.Schema) -> list[Column]:
    """With the units in any other metadata of the fields or the file, pandas' `attrs` among it."""
    own = [_attributes(field.metadata) for field in schema]
    shared = _attributes(schema.metadata)
    listed = next((shared[key] for key in shared if fold(key) in ("unit", "units")), None)
    for index, found in enumerate(columns):
        unit = stated.unit(own[index]) or _unit_of(found.label, listed, shared)
        if unit and not found.unit:
            columns[index] = replace(found, unit=column("", unit).unit, noted=True)
    notes = {"note": f"units: {listed}"} if isinstance(listed, str) else {}
    return with_descriptions(columns, own, [shared, notes])


def _unit_of(name: str, listed: Any, shared: dict[str, Any]) -> str | None:
    """From {"units": {"acc": "g"}}, {"acc": {"unit": "g"}} or {"acc_unit": "g"}."""
    if isinstance(listed, dict) and isinstance(listed.get(name), str):
        return str(listed[name])
    if isinstance(shared.get(name), dict):
        return stated.unit(shared[name])
    mine = {key[len(name) :]: value for key, value in shared.items() if key.startswith(name)}
    return stated.unit(mine)


def _attributes(metadata: dict[bytes, bytes] | None) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in (metadata or {}).items():
        name, text = key.decode(errors="replace"), value.decode(errors="replace")
        found[name] = text
        if text.startswith("{"):
            with suppress(ValueError, RecursionError):
                found[name] = json.loads(text)
    return found | found.pop("PANDAS_ATTRS", {})


def _read(path: Path, file: pq.ParquetFile, index: int, about: Column, spec: FileSpec) -> Cells:
    """One column. It is read in batches, because Arrow holds on to the memory that it has used."""
    field, names = file.schema_arrow.field(index), file.schema_arrow.names
    batches = file.iter_batches(columns=[field.name], use_threads=False)
    pieces = (batch.column(names[:index].count(field.name)) for batch in batches)
    if about.words and not (_is_text(field.type) or pa.types.is_dictionary(field.type)):
        return pa.chunked_array([pa.nulls(file.metadata.num_rows)])  # lists and the like
    if about.dates or about.words:
        return pa.chunked_array(pieces, field.type)
    # The coarseness of single precision matters for a column of times.
    cells = np.empty(file.metadata.num_rows, np.float32 if field.type == pa.float32() else float)
    done = 0
    for piece in pieces:
        cells[done : done + len(piece)] = _numbers(
            piece, f"{path}, column '{field.name}'", done, spec
        )
        done += len(piece)
    return cells[:done]


def _column(file: pq.ParquetFile, field: pa.Field) -> Column:
    metadata = field.metadata or {}
    unit = (metadata.get(b"unit") or metadata.get(b"units") or b"").decode(errors="replace")
    if (
        pa.types.is_timestamp(field.type)
        or pa.types.is_time(field.type)
        or pa.types.is_date(field.type)
    ):
        return column(field.name, holds="date")
    if pa.types.is_duration(field.type):
        return column(field.name, field.type.unit)
    if _is_text(field.type):
        first = next(file.iter_batches(100, columns=[field.name]), None)
        texts = first.column(0).drop_null().to_pylist() if first else []
        return column(field.name, unit, usual_kind([text.strip() for text in texts]))
    numeric = pa.types.is_primitive(field.type) or pa.types.is_decimal(field.type)
    found = column(
        field.name, unit, "number" if numeric or pa.types.is_null(field.type) else "word"
    )
    if pa.types.is_integer(field.type):
        first = next(file.iter_batches(300, columns=[field.name]), None)
        return replace(found, cycles=goes_round(first.column(0).to_pylist() if first else []))
    return found


def _is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def _numbers(stored: pa.Array, where: str, first: int, spec: FileSpec) -> np.ndarray:
    if _is_text(stored.type):
        text = pc.utf8_trim_whitespace(stored)
        return numbers(text, spec.decimal, spec.missing, lambda i: f"{where}, row {first + i + 1}")
    if pa.types.is_duration(stored.type):
        stored = stored.cast(pa.int64())
    return stored.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)

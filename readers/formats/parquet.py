"""Parquet. A unit stands in a column's name, or under `unit` in its field's metadata."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from polyrate.readers.tables.cells import numbers, usual_kind
from polyrate.readers.tables.table import Cells, Column, Rows, Table, check_size, column
from polyrate.schemas.study import FileSpec


def open_parquet(path: Path, spec: FileSpec) -> list[Table]:
    with pq.ParquetFile(path) as file:
        length = file.metadata.num_rows
        columns = [_column(file, field) for field in file.schema_arrow]

    def load(wanted: Sequence[int]) -> Rows:
        check_size(path, length, len(wanted))
        with pq.ParquetFile(path, pre_buffer=False, buffer_size=2**20) as file:
            return Rows({index: _read(path, file, index, columns[index], spec) for index in wanted})

    return [Table(path, "Parquet", columns, load)]


def _read(path: Path, file: pq.ParquetFile, index: int, about: Column, spec: FileSpec) -> Cells:
    """One column. It is read in batches, because Arrow holds on to the memory that it has used."""
    field, names = file.schema_arrow.field(index), file.schema_arrow.names
    batches = file.iter_batches(columns=[field.name], use_threads=False)
    pieces = (batch.column(names[:index].count(field.name)) for batch in batches)
    if about.dates:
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
    return column(field.name, unit, "number" if numeric or pa.types.is_null(field.type) else "word")


def _is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def _numbers(stored: pa.Array, where: str, first: int, spec: FileSpec) -> np.ndarray:
    if _is_text(stored.type):
        text = pc.utf8_trim_whitespace(stored)
        return numbers(text, spec.decimal, spec.missing, lambda i: f"{where}, row {first + i + 1}")
    if pa.types.is_duration(stored.type):
        stored = stored.cast(pa.int64())
    return stored.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)

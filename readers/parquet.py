"""Parquet. A unit stands in a column's name, or under `unit` in its field's metadata."""

from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from polyrate.readers.cells import numbers, usual_kind
from polyrate.readers.table import Cells, Column, Rows, Table, check_size, column
from polyrate.schemas.study import FileSpec


def open_parquet(path: Path, spec: FileSpec) -> list[Table]:
    with pq.ParquetFile(path) as file:
        length = file.metadata.num_rows
        columns = [_column(file, field) for field in file.schema_arrow]
        names = file.schema_arrow.names

    def load(wanted: Sequence[int]) -> Rows:
        check_size(path, length, len(wanted))
        cells: dict[int, Cells] = {}
        with pq.ParquetFile(path) as file:
            for index in wanted:
                stored = file.read([names[index]], use_threads=False).column(0)
                where = f"{path}, column '{names[index]}'"
                cells[index] = stored if columns[index].dates else _numbers(stored, where, spec)
        return Rows(cells)

    return [Table(path, "Parquet", columns, load)]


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


def _numbers(stored: pa.ChunkedArray, where: str, spec: FileSpec) -> Cells:
    if _is_text(stored.type):
        text = pc.utf8_trim_whitespace(stored.combine_chunks())
        return numbers(text, spec.decimal, spec.missing, lambda row: f"{where}, row {row + 1}")
    if pa.types.is_duration(stored.type):
        stored = stored.cast(pa.int64())
    if not pa.types.is_float32(stored.type):  # its coarseness matters for a column of times
        stored = stored.cast(pa.float64(), safe=False)
    return stored.to_numpy()

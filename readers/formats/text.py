"""Delimited text, such as CSV."""

from pathlib import Path

from polyrate.readers.tables.table import Table
from polyrate.readers.text.rows import opener, text_table
from polyrate.schemas.study import FileSpec


def open_text(path: Path, spec: FileSpec) -> list[Table]:
    return [text_table(path, opener(path, spec), spec)]

"""Text that is a table, such as CSV, or one channel wrapped over the lines."""

from pathlib import Path

from polyrate.readers.formats.influx import is_influx, open_influx
from polyrate.readers.formats.rtklib import is_rtklib, open_rtklib
from polyrate.readers.long_table import by_channel
from polyrate.readers.tables.table import Table
from polyrate.readers.text.rows import head_lines, opener, text_table
from polyrate.readers.text.wrapped import wrapped_table
from polyrate.schemas.study import FileSpec


def open_text(path: Path, spec: FileSpec) -> list[Table]:
    open_ = opener(path, spec)
    head = head_lines(open_, path)
    if is_rtklib(head):
        return open_rtklib(path, spec)
    if is_influx(head):
        return open_influx(path, spec)
    if wrapped := wrapped_table(path, open_, head, spec):
        return [wrapped]
    return by_channel(text_table(path, open_, spec), spec)

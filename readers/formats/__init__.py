"""Opens a data file with the reader for its format."""

from importlib import import_module
from pathlib import Path

from polyrate.readers.errors import guarded
from polyrate.readers.formats.signatures import SUFFIXES, format_of
from polyrate.readers.tables.table import Table
from polyrate.schemas.errors import InputError
from polyrate.schemas.limits import MAX_FILE_BYTES
from polyrate.schemas.study import FileSpec

__all__ = ["SUFFIXES", "open_tables"]


def open_tables(path: Path, spec: FileSpec) -> list[Table]:
    """The tables in a file that is not packed.

    Each format is a module here with a function open_<format>, imported when it is first met.
    """
    with guarded(path):
        size = path.stat().st_size
        if not path.is_file():
            raise InputError(f"{path} is not a file.")
        if size == 0:
            raise InputError(f"{path}: the file is empty.")
        if size > MAX_FILE_BYTES:
            raise InputError(
                f"{path}: {size:,} bytes are over the limit of {MAX_FILE_BYTES:,}. Split the file."
            )
        name = format_of(path)
        if name in ("zip", "gzip"):
            raise InputError(f"{path}: this is a {name} file. Unpack it.")
        reader = getattr(import_module(f"{__name__}.{name}"), f"open_{name}")
        tables = [table for table in reader(path, spec) if table.columns]
    if not tables:
        raise InputError(f"{path}: found no columns of numbers.")
    return tables

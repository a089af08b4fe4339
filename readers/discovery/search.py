"""Finds the files and columns that a study's channels name."""

from pathlib import Path

from polyrate.readers.discovery.folder import Folder
from polyrate.readers.formats import open_tables
from polyrate.readers.tables.columns import Place, address, find_columns
from polyrate.readers.tables.table import Table
from polyrate.readers.time.clock import time_columns
from polyrate.schemas.channels import ChannelSpec
from polyrate.schemas.errors import InputError, suggest


class Search:
    """Opens each file of a record at most once, and only as far as its header."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self._opened: dict[Path, list[Table] | InputError] = {}

    def sources(self, key: str, spec: ChannelSpec) -> list[list[Place]]:
        """For each column of a channel, its parts. If there is a `minus`, it is the last column."""
        named = key.split(".", 1)[1] if spec.column is None else spec.column
        columns = named if isinstance(named, list) else [named]
        places = [self.find(key, column, spec.file, spec.column is not None) for column in columns]
        if spec.minus is not None:
            places.append(self.find_near(f"{key}.minus", spec.minus, spec.file, places[0]))
        return places

    def find(
        self, key: str, column: str | int, glob: str | None, named: bool = True
    ) -> list[Place]:
        """Where a column is: in one file, or in each file that a glob matches and that has it.

        Unless the study `named` the column, a PEER file's only one will do.
        """
        files = self.folder.files(glob)
        if not files:
            raise InputError(f"{self.folder.path}: {self._no_files(key, glob)}")
        found = [place for file in files for place in self._in_file(file, key, column, glob)]
        if not found and not named and glob:
            found = [place for file in files for place in self._peer_channel(file)]
        if not found:
            raise InputError(self._no_column(key, column, files))
        if len(found) > 1 and not glob:
            names = ", ".join(table.path.name for table, _ in found[:6])
            raise InputError(
                f"{self.folder.path}: column {column!r} for {key} is in several files: {names}. "
                f"Choose one with {key}.file, or join the parts of one channel with a glob there."
            )
        return found

    def find_near(
        self, key: str, column: str | int, glob: str | None, near: list[Place]
    ) -> list[Place]:
        """As `find`, looking first in the files of `near`, and last in the whole record."""
        files = dict.fromkeys(table.path for table, _ in near)
        found = [place for file in files for place in self._in_file(file, key, column, glob)]
        return found or self.find(key, column, None)

    def _tables(self, file: Path) -> list[Table] | InputError:
        if file not in self._opened:
            try:
                self._opened[file] = open_tables(file, self.folder.spec(file))
            except InputError as error:
                self._opened[file] = error
        return self._opened[file]

    def _in_file(self, file: Path, key: str, column: str | int, glob: str | None) -> list[Place]:
        tables = self._tables(file)
        if isinstance(tables, InputError):
            if glob:
                raise tables
            return []  # notes and the like may lie among the data
        found = find_columns(tables, column)
        if len(found) > 1:
            ways = " or ".join(repr(address(tables, *place)) for place in found[:6])
            raise InputError(f"{file}: several columns are {column!r}. For {key}, write {ways}.")
        for table, index in found:
            spec = self.folder.spec(file)
            if index in time_columns(table, spec):
                raise InputError(
                    f"{table}: {table.title(index)} is taken as the time, so it cannot be {key}. "
                    "If it is not the time, give `time` or `rate` under [files]."
                )
        return found

    def _peer_channel(self, file: Path) -> list[Place]:
        tables = self._tables(file)
        if isinstance(tables, InputError) or tables[0].format != "PEER":
            return []
        return [(tables[0], 0)]

    def _no_files(self, key: str, glob: str | None) -> str:
        if not glob:
            return (
                "there are no data files directly in this folder. Choose the record with --record, "
                f"or name a file with {key}.file."
            )
        names = [file.name for file in self.folder.files(None)]
        return f"no file matches '{glob}' ({key}.file). {suggest(glob, names)}"

    def _no_column(self, key: str, column: str | int, files: list[Path]) -> str:
        opened = [self._tables(file) for file in files]
        tables = [table for result in opened if isinstance(result, list) for table in result]
        faults = [str(result) for result in opened if isinstance(result, InputError)]
        faults += [f"{table}: {table.remark}" for table in tables if table.remark]
        names = list(dict.fromkeys(c.name for table in tables for c in table.columns if c.name))
        if isinstance(column, int):
            hint = f"The widest table has {max((len(t.columns) for t in tables), default=0)}."
        elif tables and not names:
            hint = f"There is no header, so give {key}.column as a position from 1."
        else:
            hint = f"{suggest(column, names)} The key `column` chooses one." if names else ""
        where = files[0] if len(files) == 1 else self.folder.path
        looked = f" in {', '.join(f.name for f in files[:8])}" if len(files) > 1 else ""
        missing = f"{where}: no column {column!r} for {key}{looked}. {hint}".strip()
        return "\n".join([*faults[:5], missing])

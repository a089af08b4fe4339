"""Finds the files and columns that a study's channels name."""

from pathlib import Path

from polyrate.readers.discovery.candidates import Candidate, Candidates
from polyrate.readers.discovery.folder import Folder
from polyrate.readers.discovery.names import is_zip
from polyrate.readers.discovery.unpack import Unpacker
from polyrate.readers.formats import SUFFIXES
from polyrate.readers.formats.strong_motion import (
    UNCORRECTED,
    NoTimeSeries,
    is_strong_motion,
    without_derived,
)
from polyrate.readers.formats.unsupported import Unsupported
from polyrate.readers.tables.columns import Place, address, column_names, find_columns
from polyrate.readers.tables.table import Table
from polyrate.readers.time.clock import time_columns
from polyrate.schemas.channels import ChannelSpec
from polyrate.schemas.errors import InputError, suggest


class Search:
    """Opens each file of a record at most once, and only as far as its header."""

    def __init__(self, folder: Folder) -> None:
        self.folder, self.unpacker = folder, Unpacker()
        self.study, self.path, self.spec = folder.study, folder.path, folder.spec
        self.warnings: list[str] = []
        self._candidates = Candidates(folder, self.unpacker)
        self._opened: dict[Path, list[Table] | InputError] = {}

    def close(self) -> None:
        """Delete what was unpacked. The tables that were found can then no longer be loaded."""
        self.unpacker.close()

    def sources(self, key: str, spec: ChannelSpec) -> list[list[Place]]:
        """For each column of a channel, its parts. If there is a `minus`, it is the last column."""
        columns = column_names(key, spec)
        places = [self.find(key, column, spec.file, spec.column is not None) for column in columns]
        if spec.minus is not None:
            places.append(self.find_near(f"{key}.minus", spec.minus, spec.file, places[0]))
        return places

    def find(
        self, key: str, column: str | int, glob: str | None, named: bool = True
    ) -> list[Place]:
        """Where a column is: in one file, or in each file that a glob matches and that has it.

        Unless the study `named` the column, the only channel of a strong-motion file will do.
        """
        files: list[Path] = []
        for candidates in self._candidates.rounds(glob):
            files += [candidate.file for candidate in candidates]
            hits = {c: self._in_file(c.file, key, column, bool(c.anchor)) for c in candidates}
            if not any(hits.values()) and not named and glob:
                hits = {c: self._only_channel(c.file) for c in candidates}
            if any(hits.values()):
                self._check_parts(key, glob, hits)
                return self._chosen(
                    key, column, {c: found[0] for c, found in hits.items() if found}
                )
        if not files:
            raise InputError("\n".join([*self._faults([]), self._no_files(key, glob)]))
        raise InputError(self._no_column(key, column, list(dict.fromkeys(files))))

    def find_near(
        self, key: str, column: str | int, glob: str | None, near: list[Place]
    ) -> list[Place]:
        """As `find`, looking first in the files of `near`, and last in the whole record."""
        files = dict.fromkeys(table.path for table, _ in near)
        found = [place for file in files for place in self._in_file(file, key, column, bool(glob))]
        return found or self.find(key, column, None)

    def _tables(self, file: Path) -> list[Table] | InputError:
        if file not in self._opened:
            try:
                self._opened[file] = self.unpacker.tables(file, self.folder.spec(file))
            except InputError as error:
                self._opened[file] = error
        return self._opened[file]

    def _in_file(self, file: Path, key: str, column: str | int, matched: bool) -> list[Place]:
        tables = self._tables(file)
        if isinstance(tables, InputError):
            if matched and not isinstance(tables, NoTimeSeries):
                raise tables
            return []  # notes and the like may lie among the data
        found = find_columns(tables, column)
        if len(found) > 1:
            ways = " or ".join(repr(address(tables, *place)) for place in found[:6])
            whole = " If its rows are all of one sensor, set `channel = false` under [files]."
            raise InputError(
                f"{file}: several columns are {column!r}. For {key}, write {ways}."
                + whole * bool(found[0][0].source)
            )
        for table, index in found:
            spec = self.folder.spec(file)
            if index in time_columns(table, spec):
                raise InputError(
                    f"{table}: {table.title(index)} is taken as the time, so it cannot be {key}. "
                    "If it is not the time, give `time` or `rate` under [files]."
                )
        return found

    def _only_channel(self, file: Path) -> list[Place]:
        tables = self._tables(file)
        if isinstance(tables, InputError) or not is_strong_motion(tables[0]):
            return []
        first, *others = without_derived(tables)
        return [] if others else [(first, 0)]

    def _check_parts(self, key: str, glob: str | None, hits: dict[Candidate, list[Place]]) -> None:
        """No part of a channel is lost unnoticed for lying in a zip."""
        found = {candidate.part for candidate, places in hits.items() if places}
        for candidate in hits:
            fault = None if candidate.part in found else self._tables(candidate.file)
            if isinstance(fault, InputError) and not isinstance(fault, NoTimeSeries):
                raise fault
        if glob and found == {None}:
            files = self.folder.files(glob)
            stems = {file.name.split(".")[0] for file in files if not is_zip(file)}
            if left := [f.name for f in files if is_zip(f) and f.name.split(".")[0] not in stems]:
                self.warnings.append(
                    f"{self.folder.path}: {key}.file also matches {', '.join(left[:6])}, which was "
                    "passed over for the files beside it. Unpack it if it holds a part."
                )

    def _chosen(self, key: str, column: str | int, hits: dict[Candidate, Place]) -> list[Place]:
        """Corrected records come before raw ones, and a folder's files before its subfolders'."""
        parts: dict[Path | None, list[Candidate]] = {}
        for candidate in hits:
            parts.setdefault(candidate.part, []).append(candidate)
        chosen = []
        for found in parts.values():
            found = [c for c in found if hits[c][0].format not in UNCORRECTED] or found
            folders = {c.folder for c in found}
            upper = [c for c in found if folders.isdisjoint(c.folder.parents)]
            if len({c.anchor or c.file for c in upper}) > 1:
                names = ", ".join(self._name(c.file) for c in upper[:6])
                raise InputError(
                    f"{self.folder.path}: column {column!r} for {key} is in several files: "
                    f"{names}. Choose one with {key}.file, or join the parts of one channel with "
                    "a glob there."
                )
            if len(upper) < len(found):
                lower = next(c for c in found if c not in upper)
                self.warnings.append(
                    f"{key} is read from {upper[0].file}, and not from {lower.file}. "
                    f"Choose with {key}.file."
                )
            chosen += [hits[candidate] for candidate in upper]
        return chosen

    def _name(self, file: Path) -> str:
        """As `file` would have it."""
        within = self.folder.root if file == self.folder.path else self.folder.path
        return file.relative_to(within).as_posix()

    def _faults(self, files: list[Path]) -> list[str]:
        """Why files could not be read, among them those in a format that is known but not read."""
        faults = [*self._candidates.faults.values(), *map(self._tables, files)]
        for file in self._unrecognised()[:20]:
            if isinstance(fault := self._tables(file), Unsupported):
                faults.append(fault)
        spare = NoTimeSeries if any(isinstance(fault, list) for fault in faults) else ()
        return [str(f) for f in faults if isinstance(f, InputError) and not isinstance(f, spare)][
            :5
        ]

    def _unrecognised(self) -> list[Path]:
        members = [file for file in self.unpacker.listed() if file.suffix.lower() not in SUFFIXES]
        return self.folder.unrecognised() + members

    def _no_files(self, key: str, glob: str | None) -> str:
        if not glob:
            where = "directly in this folder" if self.folder.path.is_dir() else "in this zip"
            return (
                f"{self.folder.path}: there are no data files {where}. Choose the record with "
                f"--record, or name a file with {key}.file."
            )
        names = [self._name(file) for file in self.unpacker.listed() + self.folder.files(None)]
        return f"{self.folder.path}: no file matches '{glob}' ({key}.file). {suggest(glob, names)}"

    def _no_column(self, key: str, column: str | int, files: list[Path]) -> str:
        opened = [self._tables(file) for file in files]
        tables = [table for result in opened if isinstance(result, list) for table in result]
        faults = self._faults(files)
        faults += [f"{table}: {table.remark}" for table in tables if table.remark]
        tables = without_derived(tables) if isinstance(column, str) else tables
        names = list(dict.fromkeys(c.name for table in tables for c in table.columns if c.name))
        if isinstance(column, int):
            hint = f"The widest table has {max((len(t.columns) for t in tables), default=0)}."
        elif tables and not names:
            hint = f"There is no header, so give {key}.column as a position from 1."
        else:
            hint = f"{suggest(column, names)} The key `column` chooses one." if names else ""
        where = files[0] if len(files) == 1 else self.folder.path
        looked = f" in {', '.join(map(self._name, files[:8]))}" if len(files) > 1 else ""
        missing = f"{where}: no column {column!r} for {key}{looked}. {hint}".strip()
        return "\n".join([*faults[:5], missing])

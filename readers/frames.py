"""DataFrames as a record. They pass through the Parquet reader, so they mean what such files do."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from polyrate.readers.discovery import names
from polyrate.readers.formats.parquet import open_parquet
from polyrate.readers.tables.columns import Place, address, column_names, find_columns
from polyrate.readers.tables.table import Table, column
from polyrate.readers.time.clock import time_columns
from polyrate.schemas.channels import ChannelSpec
from polyrate.schemas.errors import InputError, suggest
from polyrate.schemas.study import FileSpec, Study


def is_frames(record: Any) -> bool:
    return isinstance(record, pd.DataFrame | pd.Series | list | tuple | Mapping)


def labelled(record: Any, argument: str) -> list[tuple[str, str | None, pd.DataFrame]]:
    """Each table of a record: what messages call it, the file that it stands for, and its rows."""
    items: list[tuple[str, str | None, Any]] = [(argument, None, record)]
    if isinstance(record, Mapping):
        items = [(f"{argument}[{str(key)!r}]", str(key), table) for key, table in record.items()]
    elif isinstance(record, list | tuple):
        items = [(f"{argument}[{k}]", None, table) for k, table in enumerate(record)]
    for label, _, table in items:
        if not isinstance(table, pd.DataFrame | pd.Series):
            raise InputError(
                f"{label}: this is a {type(table).__name__}. Give a DataFrame for each logger, "
                "with a time column or index."
            )
    return [
        (label, file, x.to_frame() if isinstance(x, pd.Series) else x) for label, file, x in items
    ]


class Frames:
    """Finds a study's channels among DataFrames, as `Search` does among files.

    A DataFrame that is given under a file's name is taken for that file. One with no name stands
    for whichever file has its columns.
    """

    def __init__(self, study: Study, record: Any, argument: str) -> None:
        self.study, self.path, self.warnings = study, Path(argument), list[str]()
        self.tables: dict[Path, list[Table]] = {}
        self._files: dict[Path, str | None] = {}
        self._specs: dict[Path, FileSpec] = {}
        self._digests: list[bytes] = []
        self._applied: set[str] = set()  # the globs under [files] that some table has matched
        for label, file, frame in labelled(record, argument):
            self._open(Path(label), file, frame)
        if not self.tables:
            raise InputError(f"{argument}: there are no tables. Give a DataFrame for each logger.")

    @property
    def digest(self) -> str:
        return hashlib.sha256(b"".join(sorted(self._digests))).hexdigest()

    def spec(self, path: Path) -> FileSpec:
        return self._specs[path]

    def idle_settings(self) -> list[str]:
        return [
            f'{self.study.path}: [files."{glob}"] was applied to no DataFrame. If it should be, '
            "give them as a dict, by file name."
            for glob in self.study.files
            if glob not in self._applied
        ]

    def sources(self, key: str, spec: ChannelSpec) -> list[list[Place]]:
        """For each column of a channel, its parts. If there is a `minus`, it is the last column."""
        places = [self._find(key, name, spec.file) for name in column_names(key, spec)]
        if spec.minus is not None:
            near = find_columns(self.tables[places[0][0][0].path], spec.minus)
            places.append(near[:1] or self._find(f"{key}.minus", spec.minus, None))
        return places

    def holds(self, key: str, spec: ChannelSpec) -> bool:
        return bool(self._hits(column_names(key, spec)[0], spec.file))

    def _hits(self, name: str | int, glob: str | None) -> list[list[Place]]:
        hits = (
            find_columns(tables, name)
            for path, tables in self.tables.items()
            if not (glob and (file := self._files[path])) or _is_file(file, glob)
        )
        return [places for places in hits if places]

    def _find(self, key: str, name: str | int, glob: str | None) -> list[Place]:
        if not (hits := self._hits(name, glob)):
            known = [c.name for tables in self.tables.values() for t in tables for c in t.columns]
            hint = suggest(str(name), dict.fromkeys(known))
            if self._hits(name, None):
                hint = f"No table that has it is named as {key}.file says: '{glob}'."
            raise InputError(f"{self.path}: no column {name!r} for {key}. {hint}")
        for places in hits:
            (table, index), *others = places
            if others:
                ways = " or ".join(repr(address(self.tables[table.path], *p)) for p in places[:6])
                raise InputError(
                    f"{table.path}: several columns are {name!r}. For {key}, write {ways}."
                )
            if index in time_columns(table, self.spec(table.path)):
                raise InputError(
                    f"{table}: {table.title(index)} is the time, so it cannot be {key}."
                )
        parts = [places[0] for places in hits]
        if len(parts) > 1 and not (glob and all(self._files[table.path] for table, _ in parts)):
            raise InputError(
                f"{self.path}: column {name!r} for {key} is in several tables: "
                f"{', '.join(str(table) for table, _ in parts[:6])}. Join the parts of one channel "
                f"with pandas.concat; or give the tables as a dict by file name, and {key}.file."
            )
        return parts

    def _open(self, path: Path, file: str | None, frame: pd.DataFrame) -> None:
        if frame.empty:
            raise InputError(f"{path}: this DataFrame is empty.")
        spec = self._settings(file, _table(path, frame.reset_index(allow_duplicates=True)))
        if index := time_index(frame, spec):
            frame = frame.rename_axis(index).reset_index(allow_duplicates=True)
            spec = spec.model_copy(update={"time": spec.time or index})
        elif any(frame.index.names):
            frame = frame.reset_index(allow_duplicates=True)
        frame = frame.rename(columns=str)
        if len(twice := frame.columns[frame.columns.duplicated()]):
            raise InputError(f"{path}: two columns are called {twice[0]!r}. Rename one.")
        try:
            content = frame.to_parquet(index=False, compression=None)
        except (pa.ArrowException, ValueError, TypeError) as error:
            raise InputError(
                f"{path}: {' '.join(map(str, error.args))[-200:]}. Each column must hold only "
                "numbers or only dates; pandas.to_numeric converts one."
            ) from None
        self.tables[path] = open_parquet(path, spec, pa.py_buffer(content))
        self._files[path], self._specs[path] = file, spec
        self._digests.append(hashlib.sha256(content).digest())

    def _settings(self, file: str | None, table: Table) -> FileSpec:
        """What [files] says of a table. Later entries win, key by key."""
        channels = {
            **self.study.channels,
            **{f"conditions.{n}": c for n, c in self.study.conditions.items()},
        }
        stands_for = {
            spec.file
            for key, spec in channels.items()
            if spec.file and find_columns([table], column_names(key, spec)[0])
        }
        merged = FileSpec()
        for glob, spec in self.study.files.items():
            if file or stands_for:
                applies = any(
                    _is_file(name, glob) or name == glob
                    for name in ({file} if file else stands_for)
                )
            elif isinstance(spec.time, str):
                applies = bool(find_columns([table], spec.time))
            else:  # only an entry for all files, or for all of one kind, can be known to apply
                applies = glob == "*" or (glob.startswith("*.") and len(self.study.files) == 1)
            if applies:
                merged = merged.model_copy(update=spec.model_dump(exclude_defaults=True))
                self._applied.add(glob)
        return merged


def time_index(frame: pd.DataFrame, spec: FileSpec) -> str | None:
    """The name for the frame's index as a column, if that index is the time."""
    index = frame.index
    if index.nlevels > 1 or spec.time is False:
        return None
    if index.name is None and pd.api.types.is_integer_dtype(index):  # the rows' numbers
        return None
    dated = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    with suppress(InputError):  # the study names a time column that only the index can be
        table = _table(Path(), frame)
        places = time_columns(table, spec)
        if places and (spec.time or not dated or "time" in frame.columns):
            return None
    return str(spec.time if isinstance(spec.time, str) else index.name or "time")


def _table(path: Path, frame: pd.DataFrame) -> Table:
    """The headings alone, to look columns up in."""
    kinds = ("date" if dtype.kind == "M" else "number" for dtype in frame.dtypes)
    headings = [
        column(str(name), holds=kind) for name, kind in zip(frame.columns, kinds, strict=True)
    ]
    return Table(path, "DataFrame", headings, load=NotImplemented)


def _is_file(file: str, glob: str) -> bool:
    return names.matches(file, glob) or names.matches(Path(file).name, glob)

"""Reads the columns that were found for some channels."""

from polyrate.readers.discovery.search import Search
from polyrate.readers.frames import Frames
from polyrate.readers.tables.columns import Place
from polyrate.readers.tables.table import Table, check_size
from polyrate.readers.time.series import TimedColumn, read_series
from polyrate.schemas.errors import InputError

Finder = Search | Frames  # of columns, among files or among DataFrames
Sources = list[list[Place]]  # for each column of a channel, its parts


def places(sources: dict[str, Sources]) -> list[Place]:
    return [place for columns in sources.values() for parts in columns for place in parts]


def read_columns(
    finder: Finder, sources: dict[str, Sources], warnings: list[str]
) -> dict[str, list[list[TimedColumn]]]:
    """What is at each source. A table is read once, for all the columns that are wanted of it."""
    wanted: dict[Table, set[int]] = {}
    for table, index in places(sources):
        wanted.setdefault(table, set()).add(index)
    read, total = {}, 0
    for table, indices in wanted.items():
        read[table] = read_series(table, sorted(indices), finder.spec(table.path), warnings)
        for series in read[table].values():
            if not len(series.values):
                raise InputError(f"{series}: no row has a time. Check `time` under [files].")
            total += len(series.values)
        check_size(finder.path, total // len(sources), len(sources))
    return {
        key: [[read[table][index] for table, index in parts] for parts in columns]
        for key, columns in sources.items()
    }

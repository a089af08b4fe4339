"""Finds a column by the name or position that a study gives."""

import re
from collections.abc import Callable, Sequence

from polyrate.readers.tables.table import UNIT_ENDING, Column, Table, fold
from polyrate.schemas.channels import ChannelSpec

Place = tuple[Table, int]


def column_names(key: str, spec: ChannelSpec) -> list[str | int]:
    """Those that the channel with this key, such as sensors.acc_1, averages."""
    named = key.split(".", 1)[1] if spec.column is None else spec.column
    return list(named) if isinstance(named, list) else [named]


def find_columns(tables: Sequence[Table], wanted: str | int) -> list[Place]:
    """The best matches among the tables of one file. Exact names beat loose ones."""
    places = _in_order(tables)
    if isinstance(wanted, int):
        if tables and tables[0].source:  # that column of every sensor
            return [(table, index) for table, index in places if index == wanted - 1]
        return places[wanted - 1 : wanted]
    loose = fold(wanted)
    tests: list[Callable[[Table, Column], bool]] = [
        lambda _, column: column.label == wanted,
        lambda _, column: column.name == wanted,
        lambda _, column: loose in (fold(column.label), fold(column.name)),
        lambda _, column: column.alias == wanted,
        lambda _, column: loose == fold(column.alias),
        lambda _, c: loose == re.sub(r"_ch=\d+$", "", fold(c.name)),  # catman adds the socket
        lambda _, c: loose == fold(_stem(c.name)),
        lambda table, c: loose in (fold(f"{table.part}/{c.label}"), fold(f"{table.part}/{c.name}")),
    ]
    for test in tests:
        if found := [(table, i) for table, i in places if test(table, table.columns[i])]:
            return found
    return []


def _in_order(tables: Sequence[Table]) -> list[Place]:
    places = [(table, index) for table in tables for index in range(len(table.columns))]
    return sorted(places, key=lambda place: place[0].columns[place[1]].order)


def _stem(name: str) -> str:
    found = UNIT_ENDING.fullmatch(name)
    return found[1] if found else name


def address(tables: Sequence[Table], table: Table, index: int) -> str | int:
    """The shortest way for a study to name this column and no other."""
    column = table.columns[index]
    for name in (column.alias, column.name, column.label, f"{table.part}/{column.name}"):
        if (
            name
            and (column.label or column.alias)
            and find_columns(tables, name) == [(table, index)]
        ):
            return name
    return _in_order(tables).index((table, index)) + 1

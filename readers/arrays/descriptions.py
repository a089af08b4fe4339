"""Units that stand in a description or a comment, and not under a key of their own."""

import re
from collections.abc import Sequence
from dataclasses import replace

from polyrate.readers.arrays.attributes import Attributes, squash
from polyrate.readers.arrays.vectors import is_time_name
from polyrate.readers.tables.table import Column
from polyrate.readers.text.notes import with_notes

PROSE = (
    r".*(desc(r|ription)?|comments?|notes?|remarks?)|longname|info|header|readme|quantity|ylabel"
)


def with_descriptions(
    columns: list[Column], own: Sequence[Attributes], shared: Sequence[Attributes]
) -> list[Column]:
    """`own` are each column's attributes, and `shared` those of the groups that hold them all."""
    clocks = [index for index, column in enumerate(columns) if is_time_name(column.name)]
    first = list(columns)
    for index, said in enumerate(own):
        if lines := _lines(said):
            (first[index],) = with_notes([columns[index]], lines, [0] if index in clocks else [])
    if not (lines := [line for said in shared for line in _lines(said)]):
        return first
    return [
        replace(column, hints=tuple(dict.fromkeys(before.hints + column.hints)))
        for before, column in zip(first, with_notes(first, lines, clocks), strict=True)
    ]


def _lines(attributes: Attributes) -> list[str]:
    values = [value for key, value in attributes.items() if re.fullmatch(PROSE, squash(key))]
    texts = [text for value in values for text in (value if isinstance(value, list) else [value])]
    return [line for text in texts if isinstance(text, str) for line in text.splitlines()]

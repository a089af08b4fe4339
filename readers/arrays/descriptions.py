"""Units that stand in a description or a comment, and not under a key of their own."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from polyrate.readers.arrays.attributes import Attributes, squash
from polyrate.readers.arrays.vectors import is_time_name
from polyrate.readers.tables.mentions import UNIT_KEY, mentions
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


def _lines(attributes: Attributes, within: str = "", depth: int = 4) -> list[str]:
    """Prose as it is, and any other key that speaks of a unit as a note. JSON is looked into."""
    lines = []
    for key, value in attributes.items():
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", str(key))
        if isinstance(value, str) and value.startswith("{"):
            with suppress(ValueError, RecursionError):
                value = json.loads(value)
        if isinstance(value, dict):
            lines += _lines(value, f"{words} ", depth - 1) if depth and key != "pandas" else []
        texts = [t for t in (value if isinstance(value, list) else [value]) if isinstance(t, str)]
        if re.fullmatch(PROSE, squash(str(key))):
            lines += [line for text in texts for line in text.splitlines()]
        elif texts and re.search(rf"\b{UNIT_KEY}\b", within + words, re.I):
            # Only a unit that is known counts here: the key may be of any setting.
            note = f"{within}{words}: {', '.join(texts)}"
            lines += [note] * any(mentions(note))
    return lines

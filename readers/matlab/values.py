"""MATLAB's values in Python.

A struct is a dict, a cell array a list, text a str or an array of them, and a table a DataFrame.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

DEEPEST = 32  # values within values; handles can form a loop


class StructArray(list[Any]):
    """Its elements are dicts, in MATLAB's linear order."""


@dataclass(frozen=True)
class Instance:
    """An object, with its properties if they were read."""

    classname: str
    properties: dict[str, Any] = field(default_factory=dict)


class Utc(np.ndarray):
    """Dates that were saved with a time zone."""


def text(rows: list[str]) -> Any:
    """The rows of a char array, which are padded to one length."""
    trimmed = [row.rstrip("\0 ") for row in rows] or [""]
    return trimmed[0] if len(trimmed) == 1 else np.array(trimmed)


def cells(items: list[Any]) -> Any:
    """A cell array. One of texts is an array of them, and a single cell stands for its content."""
    if len(items) == 1:
        return items[0]
    blank = [isinstance(item, np.ndarray) and not item.size for item in items]
    words = ["" if empty else item for item, empty in zip(items, blank, strict=True)]
    return np.array(words) if all(isinstance(word, str) for word in words) else items


def structs(elements: list[dict[str, Any]]) -> Any:
    return elements[0] if len(elements) == 1 else StructArray(elements)

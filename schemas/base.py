"""Value types that the parts of a study share."""

from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from polyrate.schemas.errors import InputError, suggest

T = TypeVar("T")


def _label(value: Any) -> Any:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Label = Annotated[str, BeforeValidator(_label)]


class Section(BaseModel):
    """A table of the study file. Unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


def matching(patterns: Iterable[str], names: Iterable[str], key: str) -> list[str]:
    """The names that any glob matches, in their own order. `key` is blamed for an idle glob."""
    names, chosen = list(names), set()
    for pattern in patterns:
        found = [n for n in names if n == pattern or fnmatchcase(n, pattern)]
        if not found:
            raise InputError(f"{key}: '{pattern}' matches nothing. {suggest(pattern, names)}")
        chosen.update(found)
    return [n for n in names if n in chosen]


def by_name(table: Mapping[str, T], names: Iterable[str], key: str) -> dict[str, T]:
    """A table keyed by globs, spelled out name by name. Later entries win."""
    names = list(names)
    return {n: value for glob, value in table.items() for n in matching([glob], names, key)}

"""Value types that the parts of a study share."""

import re
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator
from pydantic_core import PydanticCustomError

from polyrate.schemas.errors import InputError, suggest

T = TypeVar("T")
# Keys that are easily written under the wrong heading.
HOMES = {
    **dict.fromkeys(["window", "quiet"], "under [record]"),
    **dict.fromkeys(["time", "time_unit", "date_order", "decimal"], 'under [files."*"]'),
    **dict.fromkeys(["filter", "smooth", "output_rate", "bounds", "tie"], "under [estimation]"),
    **dict.fromkeys(
        ["rayleigh", "modal_damping", "mass_uncertainty", "springs", "hysteresis"],
        "under [structure]",
    ),
}


def _label(value: Any) -> Any:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


def listed(value: Any) -> Any:
    """A single value stands for a list of one."""
    return [value] if isinstance(value, str | int | float) else value


def _printable(name: str) -> str:
    if not name.strip() or re.search(r"[\x00-\x1f]", name):
        raise ValueError("this is empty or holds a control character. In a path, write / for \\.")
    return name


# Strict, so that neither true nor "1,5" passes for a number.
Number = Annotated[float, Field(strict=True)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[int, Field(strict=True, ge=1)]
Name = Annotated[str, AfterValidator(_printable)]
Label = Annotated[str, BeforeValidator(_label)]
Labels = Annotated[list[Label], BeforeValidator(listed)]


def fault(key: str, problem: str) -> PydanticCustomError:
    """What a table's validator raises to blame one of the table's keys."""
    return PydanticCustomError("key_fault", "{key}: {problem}", {"key": key, "problem": problem})


class Section(BaseModel):
    """A table of the study file. Unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                home = f"It belongs {HOMES[key]}." if key in HOMES else ""
                raise fault(key, f"unknown key. {home or suggest(str(key), cls.model_fields)}")
        return table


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

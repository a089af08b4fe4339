"""A user's own model as its file defines it, and the errors that running it may raise."""

import traceback
from collections import namedtuple
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True, eq=False)
class Definition:
    """Every function takes (x, p, u): named tuples of the states, parameters and inputs."""

    file: Path
    states: dict[str, float]  # at the start of a record, roughly
    parameters: dict[str, float]  # starting values
    inputs: list[str]
    dynamics: Callable[..., Any]  # gives each state's rate of change
    sensors: dict[str, Callable[..., Any]]  # each gives one reading
    units: dict[str, str]  # of any of those names, for the report
    functions: list[Callable[..., Any]]  # all that the file defines

    def argument_types(self) -> list[Any]:
        fields = {"States": self.states, "Parameters": self.parameters, "Inputs": self.inputs}
        return [namedtuple(kind, list(names)) for kind, names in fields.items()]  # type: ignore[misc]


def located(error: BaseException, file: Path) -> str:
    """The error, with the last line of this file that it passed through."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(file)]
    text = f"{type(error).__name__}: {error}"
    if isinstance(error, SyntaxError) and error.filename == str(file):
        number, line, text = error.lineno, error.text, f"{type(error).__name__}: {error.msg}"
    elif frames:
        number, line = frames[-1].lineno, frames[-1].line
    else:
        return f"{file}: {text}"
    return f"{file}, line {number}: {text}\n    {(line or '').strip()}"

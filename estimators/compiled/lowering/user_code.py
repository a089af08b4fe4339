"""Compiles a user's functions to the form that `calls.call` takes."""

import re
import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numba
from numba import types
from numba.extending import register_jitable

from polyrate.structures.definition import Definition

OPTIONS: dict[str, Any] = {"error_model": "numpy", "boundscheck": True}
SIGNATURE = types.int64(types.CPointer(types.float64), types.CPointer(types.float64))
WRAPPER = """
def wrapper(given, out):
    x, p, u = {arguments}
    try:
        {body}
    except Exception:
        return 1
    return 0
"""


@lru_cache(maxsize=8)
def compiled(
    definition: Definition, places: tuple[tuple[int, ...], ...], readings: tuple[str, ...]
) -> tuple[Any, Any] | str:
    """The dynamics and the readings as C functions; or else why numba cannot compile them."""
    _register(definition)
    kinds = dict(zip("XPU", definition.argument_types(), strict=True))
    sensors = {f"sensor_{i}": definition.sensors[name] for i, name in enumerate(readings)}
    # As source, since numba can neither build a named tuple nor index a mixed one in a loop.
    arguments = ", ".join(
        f"{kind}({', '.join(f'given[{i}]' for i in own)})"
        for kind, own in zip(kinds, places, strict=True)
    )

    def wrapped(lines: Sequence[str]) -> Any:
        scope = {**kinds, **sensors, "dynamics": definition.dynamics}
        exec(WRAPPER.format(arguments=arguments, body="; ".join(lines)), scope)
        return numba.cfunc(SIGNATURE, **OPTIONS)(scope["wrapper"])

    rates = [f"out[{i}] = rates[{i}]" for i in range(len(definition.states))]
    try:
        with warnings.catch_warnings(action="ignore"):
            return (
                wrapped(["rates = dynamics(x, p, u)", *rates]),
                wrapped([f"out[{i}] = {name}(x, p, u)" for i, name in enumerate(sensors)]),
            )
    except Exception as error:  # numba has many ways to decline
        text = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        name = re.escape(definition.file.name)
        lines = re.findall(rf'{name}", line (\d+)', text)
        return f"line {lines[0]} of {definition.file.name}" if lines else definition.file.name


@lru_cache(maxsize=8)
def _register(definition: Definition) -> None:
    """So that they can call each other, with no decorator from the user."""
    for function in set(definition.functions):
        register_jitable(**OPTIONS)(function)

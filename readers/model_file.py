"""Runs the Python file that a study of `type = "python"` names, and takes its model."""

import hashlib
import inspect
import keyword
import linecache
import math
import sys
from functools import lru_cache
from importlib.util import decode_source
from numbers import Real
from pathlib import Path
from types import ModuleType
from typing import Any

from polyrate.schemas.errors import InputError, suggest
from polyrate.structures.definition import Definition, located

REQUIRED, OPTIONAL = ("states", "dynamics", "sensors"), ("parameters", "inputs", "units")
MOST_STATES = 100


def read_model(file: Path, name: str) -> Definition:
    """The file runs once in a process, and again whenever its content has changed."""
    try:
        return _defined(file, name, file.read_bytes())
    except OSError as error:
        raise InputError(
            f"cannot read {file}: {error.strerror}. Put it beside the study."
        ) from None


@lru_cache(maxsize=4)
def _defined(file: Path, name: str, source: bytes) -> Definition:
    if b"\0" in source:
        raise InputError(f"{file} is not text that Python reads. Save it as UTF-8.")
    # Not by `import`, which would write beside the file, and may run a stale copy from there.
    module = ModuleType(f"polyrate_model_{hashlib.sha256(source).hexdigest()[:12]}")
    module.__file__, sys.modules[module.__name__] = str(file), module
    try:
        code = compile(source, str(file), "exec")
        lines = decode_source(source).splitlines(keepends=True)
        linecache.cache[str(file)] = len(source), None, lines, str(file)
        exec(code, vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(located(error, file)) from None
    if not isinstance(table := vars(module).get(name), dict):
        tables = [n for n, value in vars(module).items() if isinstance(value, dict) and n[0] != "_"]
        raise InputError(f"{file} defines no dict named '{name}'. {suggest(name, tables)}")
    if fault := _fault(table):
        raise InputError(f"{file}: {name}: {fault}")
    own = [*vars(module).values(), table["dynamics"], *table["sensors"].values()]
    return Definition(
        file,
        dict(table["states"]),
        dict(table.get("parameters", {})),
        list(table.get("inputs", [])),
        table["dynamics"],
        dict(table["sensors"]),
        dict(table.get("units", {})),
        [f for f in own if inspect.isfunction(f) and f.__module__ == module.__name__],
    )


def _fault(table: dict[Any, Any]) -> str:
    for key in table.keys() - {*REQUIRED, *OPTIONAL}:
        return f"'{key}' is no key of a model. {suggest(str(key), REQUIRED + OPTIONAL)}"
    for key in REQUIRED:
        if not table.get(key):
            return f"'{key}' is required."
    for key in ("states", "parameters"):
        if not _holds(table.get(key, {}), lambda x: isinstance(x, Real) and math.isfinite(x)):
            return f"'{key}' must be a dict of starting values by name, each a finite number."
    if len(table["states"]) > MOST_STATES:
        return f"{len(table['states'])} states are over the limit of {MOST_STATES}."
    if not isinstance(table.get("inputs", []), list | tuple):
        return "'inputs' must be a list of names."
    if not _holds(table.get("units", {}), lambda x: isinstance(x, str)):
        return "'units' must be a dict of text by name."
    if not (_is_function(table["dynamics"]) and _holds(table["sensors"], _is_function)):
        return "'dynamics' must be a function of (x, p, u), and 'sensors' a dict of such by name."
    names = [*table["states"], *table.get("parameters", {}), *table.get("inputs", [])]
    for name in names:
        if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name):
            return f"{name!r} cannot follow a dot in Python. Use letters, digits and _."
        if name == "time" or name.startswith(("_", "f_", "bias_", "out_")) or name.endswith("_sd"):
            return f"a name like '{name}' is kept for the results' own columns. Rename it."
        if names.count(name) > 1:
            return f"'{name}' is named twice. Rename one."
    return ""


def _holds(table: Any, test: Any) -> bool:
    return isinstance(table, dict) and all(isinstance(k, str) and test(x) for k, x in table.items())


def _is_function(function: Any) -> bool:
    try:
        inspect.signature(function).bind(1, 2, 3)
    except (TypeError, ValueError):
        return False
    return True

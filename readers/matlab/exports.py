"""The layouts in which acquisition programs export signals to MATLAB."""

import math
from typing import Any

import numpy as np

from polyrate.readers.arrays.tree import plain
from polyrate.readers.tables import units
from polyrate.schemas.record import SI_UNITS


def described(struct: dict[str, Any], name: str) -> dict[str, Any]:
    """What a neighbour says of this field: catman has Channel_2_Header beside Channel_2_Data."""
    header = struct.get(name.removesuffix("_Data") + "_Header")
    return {k: plain(v) for k, v in header.items()} if isinstance(header, dict) else {}


def testlab(struct: dict[str, Any]) -> dict[str, Any] | None:
    """The attributes of y_values.values, if this is a signal from Simcenter (LMS) Testlab."""
    x, y = struct.get("x_values"), struct.get("y_values")
    if not (isinstance(x, dict) and isinstance(y, dict) and "values" in y):
        return None
    found = {"name": _at(struct, "function_record", "name"), "unit": _stored_unit(y)}
    if units.factor(str(_at(x, "quantity", "label") or "s"), "s"):
        found |= {"dt": _at(x, "increment"), "t0": _at(x, "start_value")}
    return {key: value for key, value in found.items() if value is not None}


def _stored_unit(y: dict[str, Any]) -> str | None:
    """Testlab stores SI. Its label is the unit on display, and its factor leads there."""
    label = _at(y, "quantity", "label")
    factor = _at(y, "quantity", "unit_transformation", "factor")
    if not isinstance(label, str) or not isinstance(factor, int | float) or factor == 1:
        return label
    fitting = (
        si
        for si in SI_UNITS
        if math.isclose(factor * (units.factor(label, si) or 0), 1, rel_tol=0.01)
    )
    return next(fitting, f"{label} divided by {factor:g}")


def _at(value: Any, *names: str) -> Any:
    for name in names:
        value = value.get(name) if isinstance(value, dict) else None
    return plain(value) if isinstance(value, np.ndarray | str) else None

"""MATLAB's dates, strings, tables and time series, through mat-io."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from polyrate.readers.matlab.values import DEEPEST, Instance, Utc, cells
from polyrate.readers.matlab.version5 import unpack

# Importing mat-io changes how pandas treats text, for the whole process.
with pd.option_context("future.infer_string", pd.get_option("future.infer_string")):
    import matio
    from matio.utils.matclass import MatlabCanonicalEmpty, MatlabFunction, MatlabOpaque

OPENED = ("timeseries", "tscollection", "tsdata.", "Simulink.")  # classes that may hold signals


def read_objects(path: Path, names: list[str]) -> dict[str, Any]:
    """These variables, with the objects in them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        loaded = matio.load_from_mat(path, variable_names=list(names), add_table_attrs=True)
    # mat-io gives the dates of a zone in UTC, and only its warning tells that there was one.
    zoned = any("timezone" in str(warning.message) for warning in caught)
    return {name: _value(loaded[name], zoned, ()) for name in names if name in loaded}


def _value(value: Any, zoned: bool, within: tuple[int, ...]) -> Any:
    def inner(item: Any) -> Any:
        return _value(item, zoned, (*within, id(value)))

    if isinstance(value, MatlabCanonicalEmpty) or id(value) in within or len(within) > DEEPEST:
        return np.zeros((0, 0))
    if isinstance(value, MatlabOpaque):
        opened = str(value.classname).startswith(OPENED) and isinstance(value.properties, dict)
        properties = value.properties if opened else {}
        return Instance(str(value.classname), {k: inner(v) for k, v in properties.items()})
    if isinstance(value, MatlabFunction):
        return Instance("function_handle")
    if isinstance(value, pd.DataFrame):
        value.attrs["zoned"] = zoned
        return value
    if isinstance(value, pd.Categorical):
        return cells([str(item) for item in np.ravel(value, order="F")])
    if not isinstance(value, np.ndarray):
        return Instance(getattr(value, "classname", type(value).__name__))
    if value.dtype.names == ("months", "days", "millis"):
        return Instance("calendarDuration")
    return value.view(Utc) if zoned and value.dtype.kind == "M" else unpack(value, inner)

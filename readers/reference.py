"""A study's [reference] files. Truth serves scoring only: nothing here reaches the filter."""

import json
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from polyrate.schemas.errors import InputError
from polyrate.schemas.study import Study


def true_parameters(study: Study) -> dict[str, float]:
    if study.reference.parameters is None:
        return {}
    path = study.path.parent / study.reference.parameters
    try:
        values = {name: float(x) for name, x in json.loads(path.read_bytes()).items()}
    except (OSError, ValueError, TypeError, AttributeError) as error:
        raise InputError(
            f"{study.path}: reference.parameters: {path} must be a JSON object of numbers "
            f"({error}). Correct it, or remove the key."
        ) from None
    return {name: value for name, value in values.items() if np.isfinite(value)}


def reference_file(study: Study) -> pq.ParquetFile | None:
    if study.reference.states is None:
        return None
    path = study.path.parent / study.reference.states
    key = f"{study.path}: reference.states: {path}"
    try:
        file = pq.ParquetFile(path)
    except (OSError, pa.ArrowException) as error:
        raise InputError(
            f"{key} is not readable Parquet ({error}). Correct it, or remove the key."
        ) from None
    if "time" not in _numeric(file.schema_arrow):
        raise InputError(
            f"{key} needs a column `time`, in seconds after the record's first sample."
        )
    return file


def true_states(study: Study, columns: Iterable[str]) -> pd.DataFrame | None:
    """Those of the columns that the reference has, in order of time."""
    if (file := reference_file(study)) is None:
        return None
    known = [name for name in columns if name in _numeric(file.schema_arrow)]
    with file:
        truth = file.read(known).to_pandas()
    return truth if truth["time"].is_monotonic_increasing else truth.sort_values("time")


def _numeric(schema: pa.Schema) -> list[str]:
    return [f.name for f in schema if pa.types.is_floating(f.type) or pa.types.is_integer(f.type)]

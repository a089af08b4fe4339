"""Errors against the reference. Truth serves scoring only: nothing here reaches the filter."""

import json
from collections.abc import Iterable
from pathlib import Path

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


def stored_errors(study: Study, path: Path) -> dict[str, float]:
    with pq.ParquetFile(path) as file:
        truth = true_states(study, file.schema_arrow.names)
        if truth is None:
            return {}
        batches = file.iter_batches(columns=list(truth.columns))
        return errors((batch.to_pandas() for batch in batches), truth)


def errors(estimates: Iterable[pd.DataFrame], truth: pd.DataFrame) -> dict[str, float]:
    """RMS error over RMS truth in percent, at the times of whichever is sampled more slowly."""
    sums: dict[str, np.ndarray] = {}
    for estimate in estimates:
        first, last = estimate["time"].iloc[[0, -1]]
        slack = 1e-9 * (last - first)
        known = truth.iloc[slice(*truth["time"].searchsorted([first - slack, last + slack]))]
        if len(known) < 2:
            continue
        own = estimate["time"][estimate["time"].between(*known["time"].iloc[[0, -1]])]
        times = known["time"] if len(known) <= len(own) else own
        for name in estimate.columns.intersection(truth.columns).drop("time"):
            ours, theirs = (np.interp(times, x["time"], x[name]) for x in (estimate, known))
            squares = np.array([(ours - theirs) ** 2, theirs**2])[:, np.isfinite(ours - theirs)]
            sums[name] = sums.get(name, 0.0) + squares.sum(axis=1)
    return {name: float(100 * np.sqrt(a / b)) for name, (a, b) in sums.items() if b > 0}


def _numeric(schema: pa.Schema) -> list[str]:
    return [f.name for f in schema if pa.types.is_floating(f.type) or pa.types.is_integer(f.type)]

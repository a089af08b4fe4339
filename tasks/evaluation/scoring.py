"""Errors against the reference."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from polyrate.readers.reference import true_states
from polyrate.schemas.study import Study


def stored_errors(study: Study, path: Path) -> dict[str, float]:
    if study.reference.states is None:
        return {}
    with pq.ParquetFile(path) as file:
        truth = true_states(study, file.schema_arrow.names)
        assert truth is not None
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

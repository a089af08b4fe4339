"""Errors against the study's reference. Nothing here reaches the estimate."""

import numpy as np
import pandas as pd

from polyrate.estimators.motion.columns import Columns
from polyrate.readers.reference import true_states
from polyrate.schemas.study import Study


class Score:
    """RMS error over RMS truth, at the times of whichever is sampled more slowly."""

    def __init__(self, study: Study) -> None:
        self.study, self.sums = study, dict[str, np.ndarray]()
        self.truth: pd.DataFrame | None = None

    def add(self, columns: Columns) -> None:
        """Counts in the next rows of an estimate."""
        time = columns["time"]
        if self.truth is None:
            self.truth = true_states(self.study, columns)
        if self.truth is None or not len(time):
            return
        slack = 1e-9 * (time[-1] - time[0])
        rows = self.truth["time"].searchsorted([time[0] - slack, time[-1] + slack])
        if len(known := self.truth.iloc[slice(*rows)]) < 2:
            return
        known_time = known["time"].to_numpy()
        ours = time[(known_time[0] <= time) & (time <= known_time[-1])]
        times = known_time if len(known_time) <= len(ours) else ours
        for name in known.columns.drop("time"):
            true = np.interp(times, known_time, known[name])
            error = np.interp(times, time, columns[name]) - true
            squares = np.array([error**2, true**2])[:, np.isfinite(error)]
            self.sums[name] = self.sums.get(name, 0.0) + squares.sum(axis=1)

    def percent(self) -> dict[str, float]:
        return {name: float(100 * np.sqrt(a / b)) for name, (a, b) in self.sums.items() if b > 0}

"""polyrate on a case of speed.py."""

import pickle
from collections.abc import Callable
from pathlib import Path

import numpy as np
from speed_case import Case, measure

from polyrate.estimators import MultiRateUKF


def prepare(case: Case, folder: Path) -> Callable[[], np.ndarray]:
    model = pickle.loads((folder / "model.pickle").read_bytes())  # as the peers read no study
    ukf, n = MultiRateUKF.for_structure(model), len(case.mean)
    ukf.R, ukf.Q.density = case.noise**2, case.density
    if case.exponent:
        ukf.Q.random_walk[model.plastic] = np.diag(case.process)[model.plastic] / case.dt
    time, loads = case.dt * np.arange(len(case.loads)), model.size - n

    def run() -> np.ndarray:
        ukf.x, ukf.P = np.pad(case.mean, (0, loads)), np.pad(case.covariance, (0, loads))
        ukf.time = None
        return ukf.filter_record(time, case.measurements, case.loads).means[:, :n]

    return run


if __name__ == "__main__":
    measure(prepare)

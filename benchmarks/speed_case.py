"""What every filter in speed.py is given, and how each is timed. It needs NumPy alone."""

import json
import math
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

SIGMA_SPACING = 0.5  # of the sigma points, in standard deviations


class Case(NamedTuple):
    """The state is parameters, displacements, velocities and any plastic deformations."""

    dt: float
    loads: np.ndarray  # a row per step, and straight between them
    measurements: np.ndarray  # a row per step, with NaN for absent sensors
    noise: np.ndarray  # each sensor's standard deviation
    mean: np.ndarray  # at the first step
    covariance: np.ndarray
    density: np.ndarray  # the process noise: the velocities' covariance per second
    process: np.ndarray  # the same over one step, for the whole state
    springs: np.ndarray  # deformations from displacements
    stiffness: np.ndarray  # each spring's place in the state
    dashpots: np.ndarray  # each one's place, if there is one beside each spring
    rayleigh: np.ndarray  # or else the places of alpha and beta
    pull: np.ndarray  # accelerations from the springs' forces
    push: np.ndarray  # accelerations from the loads
    readout: np.ndarray  # sensors from displacements, velocities, loads and accelerations
    substeps: int  # with `terms` of the exponential series in each
    terms: int
    law: np.ndarray = np.zeros((2, 0), int)  # places of yield deformations, and of hardenings
    exponent: float = 0.0

    def save(self, folder: Path) -> None:
        np.savez(folder / "case.npz", **self._asdict())


def measure(prepare: Callable[[Case, Path], Callable[[], np.ndarray]]) -> None:
    """Times a filter on the case in the folder named on the command line, and leaves the result.

    `prepare` gives a function that filters the whole case and returns the means.
    """
    folder = Path(sys.argv[1])
    with np.load(folder / "case.npz") as stored:
        case = Case(**{name: x if x.ndim else x.item() for name, x in stored.items()})
    run, best, spent, repeats = prepare(case, folder), math.inf, 0.0, 0
    while repeats < 3 or spent < 1.0:
        start = time.process_time()
        means = run()
        seconds = time.process_time() - start
        best, spent, repeats = min(best, seconds), spent + seconds * (repeats > 0), repeats + 1
    np.save(folder / "means.npy", means)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if (status := Path("/proc/self/status")).exists():  # where ru_maxrss includes the parent's
        peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    print(json.dumps({"step": best / len(means), "peak": peak}))

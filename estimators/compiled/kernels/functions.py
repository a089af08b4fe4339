"""The step and the sensors of a user's own model, one sigma point at a time."""

from typing import NamedTuple

import numpy as np

from polyrate.estimators.compiled.kernels.points import Points, lane_of
from polyrate.estimators.compiled.lowering.calls import call
from polyrate.estimators.compiled.lowering.compiling import inlined, kernel


class Functions(NamedTuple):
    """Each function returns 0 if all is well. After a failure, `given` holds what caused it."""

    dynamics: int  # addresses, or 0 if the model is built in
    sensors: int
    given: np.ndarray  # the states, the loads, then the parameters
    out: np.ndarray
    sums: np.ndarray  # of the rates


@inlined
def _give(f: Functions, p: Points, lane: int) -> None:
    states, loads = len(p.own), len(p.loads)
    for i in range(states):
        f.given[i], f.sums[i] = p.own[i, lane], 0.0
    for j in range(loads):
        f.given[states + j] = p.loads[j, lane]
    for j in range(len(f.given) - states - loads):
        f.given[states + loads + j] = p.values[j, lane]


@kernel
def _evaluate(f: Functions, address: int, count: int) -> bool:
    if call(address, f.given, f.out):
        return False
    total = 0.0
    for i in range(count):
        total += f.out[i]
    return abs(total) < np.inf


@kernel
def step(f: Functions, p: Points, seconds: float, substep: int, substeps: int) -> bool:
    """One of the step's Runge-Kutta substeps, which lasts so many seconds."""
    states = len(p.own)
    for k in range(2 * p.used):
        lane = lane_of(p, k)
        _give(f, p, lane)
        for stage in range(4):
            share = (substep + (stage + 1) // 2 / 2) / substeps
            for j in range(len(p.loads)):
                f.given[states + j] = p.loads[j, lane] + share * p.changes[j, lane]
            if not _evaluate(f, f.dynamics, states):
                return False
            weight, ahead = 2.0 if 0 < stage < 3 else 1.0, seconds if stage == 2 else seconds / 2
            for i in range(states):
                f.sums[i] += weight * f.out[i]
                f.given[i] = p.own[i, lane] + ahead * f.out[i]
        for i in range(states):
            p.own[i, lane] += seconds / 6 * f.sums[i]
    return True


@kernel
def read(f: Functions, p: Points) -> bool:
    for k in range(2 * p.used):
        lane = lane_of(p, k)
        _give(f, p, lane)
        if not _evaluate(f, f.sensors, len(p.readings)):
            return False
        for i in range(len(p.readings)):
            p.readings[i, lane] = f.out[i]
    return True

"""How much of each sensor a nonlinear model leaves unexplained."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from polyrate.estimators.compiled.interface import Breakdown
from polyrate.estimators.likelihoods.innovations.filter import Filter
from polyrate.estimators.likelihoods.innovations.setup import engine
from polyrate.estimators.signals.statistics import noise_floor
from polyrate.estimators.track import Track


def output_errors(ukf: Filter, steps: slice) -> np.ndarray:
    """By sensor, the RMS of the model's error over that of the motion. White noise is in neither.

    A nonlinear model may stray on its own however right it is. So the filter gets no samples in
    every other period, and the error is what it then misses beyond what noise would explain.
    """
    setup = ukf.family.setup
    whole, n = ukf.block(steps), len(setup.used)
    blind = (whole.time - whole.time[0]) // setup.period % 2 == 1
    block = whole._replace(measurements=np.where(blind[:, None], np.nan, whole.measurements))
    read, exact = engine(ukf.model).read, _without_model_error(ukf)
    try:
        track = ukf.over(block)
        expected = variances(read, exact.over(block, covariances=True))[:, :n]
    except Breakdown:
        return np.ones(n) * setup.used
    misses, errors = whole.measurements - read(track.means)[:, :n], np.zeros(n)
    for i in np.flatnonzero(np.isfinite(misses[blind]).sum(axis=0) > 8):
        rows = np.isfinite(misses[:, i])
        white = min(noise_floor(misses[rows, i]) ** 2, ukf.noise.sensors[i])
        # Beside an unknown load, the model's error cannot be told from more of that load.
        excess = np.mean(misses[rows & blind, i] ** 2 - expected[rows & blind, i])
        excess = ukf.noise.sensors[i] if setup.unknown_inputs else excess
        signal = whole.measurements[rows, i].var()
        errors[i] = np.sqrt(max(excess - white, 0) / (max(signal - white, signal / 2) or 1))
    return errors


def _without_model_error(ukf: Filter) -> Filter:
    """With no process noise, and with no more noise on a channel than its own spectrum shows."""
    setup, unknowns, x = ukf.family.setup, ukf.family.unknowns, ukf.x.copy()
    x[unknowns.mask(["process", "plastic"])] = -100.0
    for i, channel in enumerate(setup.channels):
        if len(values := channel.values[:100_000]) > 8:
            floor = np.log(noise_floor(values) ** 2 / setup.variances[i] + 1e-30)
            x[unknowns["noise"]][i] = min(x[unknowns["noise"]][i], floor)
    return replace(ukf, x=x)


def variances(function: Callable[[np.ndarray], np.ndarray], track: Track) -> np.ndarray:
    """The variances J P J' of a function of the state, as (steps, values), by finite differences.

    The function takes (steps, states). The track must have its covariances P.
    """
    base, nudges = function(track.means), 1e-3 * track.sd
    slopes = np.zeros((*track.means.shape, base.shape[1]))
    for i in np.flatnonzero(nudges.any(axis=0)):
        moved = track.means.copy()
        moved[:, i] += nudges[:, i]
        step = (moved[:, i] - track.means[:, i])[:, None]
        np.divide(function(moved) - base, step, out=slopes[:, i], where=step > 0)
    return np.sum(track.covariances @ slopes * slopes, axis=1).clip(0)

"""What a fit says that each sensor should have read, and how much of each it leaves unexplained."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from polyrate.estimators.compiled.interface import Breakdown
from polyrate.estimators.nonlinear.passes import Filter
from polyrate.estimators.nonlinear.posterior import Fit
from polyrate.estimators.nonlinear.setup import engine
from polyrate.estimators.signals.statistics import noise_floor
from polyrate.estimators.track import Track


def predicted(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Even times over the fit's steps, and every sensor's reading there."""
    track, model = fit.smoothed, fit.filter.model
    time = np.arange(track.time[0], track.time[-1], model.interval)
    readings = engine(model).read(track.means).T[: len(model.sensors)]
    return time, np.array([np.interp(time, track.time, row) for row in readings])


def output_errors(fit: Fit) -> np.ndarray:
    """By sensor, the RMS of the model's error over that of the motion. White noise is in neither.

    A nonlinear model may stray on its own however right it is. So the filter hears nothing in
    every other period, and the error is what it then misses beyond what noise would explain.
    """
    own, setup = fit.filter, fit.problem.setup
    whole, n = own.block(fit.steps), len(setup.used)
    deaf = (whole.time - whole.time[0]) // setup.period % 2 == 1
    block = whole._replace(measurements=np.where(deaf[:, None], np.nan, whole.measurements))
    read, exact = engine(own.model).read, _without_model_error(own)
    try:
        track = own.over(block)
        expected = variances(read, exact.over(block, covariances=True))[:, :n]
    except Breakdown:
        return np.ones(n) * setup.used
    misses, errors = whole.measurements - read(track.means)[:, :n], np.zeros(n)
    for i in np.flatnonzero(np.isfinite(misses[deaf]).sum(axis=0) > 8):
        rows = np.isfinite(misses[:, i])
        white = min(noise_floor(misses[rows, i]) ** 2, own.noise.sensors[i])
        # Beside an unknown load, the model's error cannot be told from more of that load.
        excess = np.mean(misses[rows & deaf, i] ** 2 - expected[rows & deaf, i])
        excess = own.noise.sensors[i] if setup.unknown_inputs else excess
        signal = whole.measurements[rows, i].var()
        errors[i] = np.sqrt(max(excess - white, 0) / (max(signal - white, signal / 2) or 1))
    return errors


def _without_model_error(own: Filter) -> Filter:
    """With no process noise, and with no more noise on a channel than its own spectrum shows."""
    setup, unknowns, x = own.problem.setup, own.problem.unknowns, own.x.copy()
    x[unknowns.mask(["process", "plastic"])] = -100.0
    for i, channel in enumerate(setup.series.sensors + setup.series.loads):
        if len(values := channel.values[np.isfinite(channel.values)][:100_000]) > 8:
            floor = np.log(noise_floor(values) ** 2 / setup.variances[i] + 1e-30)
            x[unknowns["noise"]][i] = min(x[unknowns["noise"]][i], floor)
    return replace(own, x=x)


def variances(function: Callable[[np.ndarray], np.ndarray], track: Track) -> np.ndarray:
    """Of a function that gives a row for each row of states, by its slopes."""
    base, nudges = function(track.means), 1e-3 * track.sd
    slopes = np.zeros((*track.means.shape, base.shape[1]))
    for i in np.flatnonzero(nudges.any(axis=0)):
        moved = track.means.copy()
        moved[:, i] += nudges[:, i]
        step = (moved[:, i] - track.means[:, i])[:, None]
        np.divide(function(moved) - base, step, out=slopes[:, i], where=step > 0)
    return np.sum(track.covariances @ slopes * slopes, axis=1).clip(0)

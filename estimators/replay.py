"""How well the identified model explains the data with no process noise to lean on."""

from dataclasses import replace

import numpy as np

from polyrate.estimators.compiled import Breakdown
from polyrate.estimators.guess import noise_ceilings
from polyrate.estimators.problem import Problem, Setting
from polyrate.estimators.statistics import excess, predictable
from polyrate.estimators.track import joined


def misfits(problem: Problem, setting: Setting, steps: slice) -> np.ndarray:
    """Per sensor, what the model leaves unexplained beyond noise, as a share of the signal's RMS.

    The parameters are held, and the model is driven by the loads alone. Where some of them are
    unknown, what counts is the part of each innovation that could have been foreseen.
    """
    model, series, noise = problem.model, problem.series, setting.noise
    measured = np.array([load.measured for load in series.loads], bool)
    # A measured load keeps only the noise that its own samples show.
    loads = np.where(
        measured, np.minimum(noise.loads, noise_ceilings(series.loads, steps)), noise.loads
    )
    driven = measured.all() and any(np.nan_to_num(load.values).any() for load in series.loads)
    bare = replace(noise, loads=loads, process=noise.process * (not driven))
    held = setting.covariance * problem.prior.drift.any()
    ukf = problem.filter(setting._replace(covariance=held, noise=bare))
    try:
        track = joined(list(problem.forward(ukf, steps, bare)))
    except Breakdown:
        return np.array([float(len(samples.steps) > 0) for samples in series.sensors])
    readings, found = model.measure(track.means), []
    floors = np.minimum(noise_ceilings(series.sensors, steps), noise.sensors)
    for i, samples in enumerate(series.sensors):
        where, values = samples.within(steps)
        rows = where - steps.start
        errors = values - readings[rows, i]
        # A spike is not the model's fault, but a run of rejected samples is.
        keep = ~track.rejected[rows, i] | (
            np.abs(errors) < 4 * np.sqrt(np.mean(errors**2)) if len(rows) else True
        )
        misfit = excess(values[keep], readings[rows[keep], i], floors[i])
        if not driven:
            misfit = max(misfit, predictable(track.innovations[rows[keep], i]))
        found.append(misfit)
    return np.array(found)

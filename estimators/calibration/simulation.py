"""How well the identified model explains the data with no process noise to lean on."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polyrate.estimators.calibration.guess import noise_ceilings, signal_variances
from polyrate.estimators.compiled.interface import Breakdown
from polyrate.estimators.problem import Problem, Setting
from polyrate.estimators.signals.statistics import excess, predictable, rms
from polyrate.estimators.track import joined

INPUT_NOISE = 0.15  # of a measured input's RMS: more, if fitted, is a output_error in disguise


class Simulation(NamedTuple):
    readings: np.ndarray  # by step and sensor
    output_errors: np.ndarray  # per sensor: what is unexplained beyond noise, over the signal's RMS


def simulate(problem: Problem, setting: Setting, steps: slice) -> Simulation:
    """The model with its parameters held, driven by the loads, and with no more noise than is real.

    Unknown loads can follow almost anything, so with them the error is at least the part of the
    innovations that could have been foreseen.
    """
    model, series, noise = problem.model, problem.series, setting.noise
    loads = noise.loads.copy()
    for j, load in enumerate(series.loads):
        if load.measured and np.isnan(problem.given.loads[j]):
            most = min(noise_ceilings([load], steps)[0], INPUT_NOISE**2 * np.nanvar(load.values))
            loads[j] = min(loads[j], most)
    ambient = not series.measured.all()
    floors = np.minimum(noise.sensors, noise_ceilings(series.sensors, steps))
    bare = replace(
        noise,
        # Precise sensors would steer even on a little input noise.
        sensors=floors if ambient else np.maximum(floors, signal_variances(problem, steps)),
        loads=loads,
        process=noise.process * ambient,
    )
    held = setting.covariance * problem.prior.drift.any()
    ukf = problem.filter(setting._replace(covariance=held, noise=bare))
    heard = np.array([len(samples.within(steps).steps) > 8 for samples in series.sensors])
    try:
        track = joined(list(problem.forward(ukf, steps, bare)))
    except Breakdown:
        return Simulation(np.zeros((steps.stop - steps.start, len(heard))), heard.astype(float))

    output_errors = np.zeros(len(heard))
    for i in np.flatnonzero(heard):
        where, values = series.sensors[i].within(steps)
        z, sd = (x[where - steps.start, i] for x in (track.innovations, track.innovation_sd))
        # A spike is not the model's fault.
        errors = (z * np.median(sd))[np.abs(z) <= 6 * rms(z)]
        expected = np.median(sd) ** 2 - bare.sensors[i] + floors[i]
        surplus = expected * excess(errors / np.sqrt(expected))
        if ambient:
            surplus = max(surplus, predictable(errors) * rms(errors) ** 2)
        output_errors[i] = np.sqrt(surplus / max(values.var() - floors[i], floors[i]))
    return Simulation(model.measure(track.means), output_errors)

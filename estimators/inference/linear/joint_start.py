"""A start from the paper's own method: the joint filter, run from the study's values.

It follows the motion sample by sample, so the local maxima of a spectrum do not hold it.
"""

import numpy as np

from polyrate.estimators.channels.timeline import ROUNDING, step_of, union
from polyrate.estimators.compiled.interface import Breakdown
from polyrate.estimators.filters.ukf import MultiRateUKF
from polyrate.estimators.likelihoods.whittle.likelihood import Spectra
from polyrate.estimators.likelihoods.whittle.modal import ample_energy, modes
from polyrate.estimators.likelihoods.whittle.setup import LinearSetup

SPREAD = 0.2  # the starting sd of each stiffness, as a share of it
NOISE = 0.3  # of each channel's RMS. With less noise, the filter would be sure of itself too early
LARGEST = 40  # coordinates
FURTHEST = 8.0  # a factor from the start: a stiffness that ends beyond it was lost


def by_joint_filter(spectra: Spectra) -> np.ndarray | None:
    """The unknowns' prior mean, with the stiffnesses at the window's end.

    None if it diverges, if a load is not measured, or if the model is too large for it to be quick.
    """
    setup, unknowns, x = spectra.setup, spectra.unknowns, spectra.unknowns.mean.copy()
    is_driven = bool(setup.loads) and setup.measured.all()
    if not (is_driven and setup.stiffness.any() and setup.model.core.size <= LARGEST):
        return None
    model = setup.model.keeping(setup.stiffness)
    start = unknowns.to_values(x[unknowns["parameters"]])[setup.stiffness]
    first = modes(setup, unknowns, x[None], 0)
    shapes, omega, (energy, _) = first.shapes[0], first.omega[0], ample_energy(setup, first)
    variances = np.array([channel.variance or 1.0 for channel in setup.channels])

    ukf = MultiRateUKF.for_structure(model)
    ukf.x[model.theta], ukf.P = start, np.zeros((model.size, model.size))
    ukf.P[model.theta, model.theta] = np.diag(SPREAD * start) ** 2
    ukf.P[model.u, model.u] = (shapes * energy / omega**2) @ shapes.T
    ukf.P[model.v, model.v] = (shapes * energy) @ shapes.T
    ukf.R = NOISE**2 * variances[: len(setup.sensors)]
    time, measurements, loads = _on_one_timeline(setup, *spectra.stretches[0])
    forcing = model.forcing(loads, len(time))
    forcing.variance[:] = NOISE**2 * variances[len(setup.sensors) :]
    try:
        end = ukf.filter_record(time, measurements, forcing).means[-1, model.theta]
    except Breakdown:
        return None
    factors = end / start
    if np.any((factors < 1 / FURTHEST) | (factors > FURTHEST)):
        return None
    x[np.flatnonzero(setup.stiffness)] += np.log(factors)
    return x


def _on_one_timeline(setup: LinearSetup, first: float, last: float) -> tuple[np.ndarray, ...]:
    """The steps' times, the sensors' samples with NaN between, and the loads at every step."""
    inside = [c.rows((first <= c.time) & (c.time <= last)) if c else c for c in setup.channels]
    time = union([channel.time for channel in inside], ROUNDING * setup.interval)
    measurements = np.full((len(time), len(setup.sensors)), np.nan)
    for column, sensor in zip(measurements.T, inside, strict=False):
        column[step_of(time, sensor.time)] = sensor.values
    return (
        time,
        measurements,
        np.transpose([np.interp(time, c.time, c.values) for c in setup.loads]),
    )

"""From the calibration's spectra to the filter's model and noise.

The filter has white sensor noise, white process noise, and loads that are AR(1) plus a random walk.
Each is set to match the calibrated spectrum where that matters to the motion.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from polyrate.estimators.calibration import modal, sources
from polyrate.estimators.calibration.calibrate import Calibration
from polyrate.estimators.calibration.residuals import white_noise
from polyrate.estimators.calibration.whittle import FLOOR, Whittle
from polyrate.estimators.covariance import solve
from polyrate.estimators.passes.impacts import add_impacts
from polyrate.estimators.passes.initial import initial_energy
from polyrate.estimators.passes.problem import Problem, Step
from polyrate.estimators.passes.vehicles import add_vehicles
from polyrate.estimators.series import NoiseLevels, Series
from polyrate.structures.model import StructureModel

UNHEARD = 1e8  # of the signals' variance: a held-out sensor's noise, which only reads off its band
WIDER, WIDEST = 10.0, 0.05  # the joint filter's starting sd: times the calibration's; of the value
SLOW = 10  # frequencies that show how a bias drifts


class Given(NamedTuple):
    """What the study fixes: variances, with NaN for the others, and zeros."""

    sensors: np.ndarray
    loads: np.ndarray
    process: float
    zeroed: list[str]  # the static sensors whose zero the study does not leave open


def problem_for(calibration: Calibration, series: Series, given: Given) -> Problem:
    """`series` has the channels as the calibration corrects them."""
    fit = calibration.fit
    setup, part = fit.setup, fit.main
    modes = modal.Modes(*(stack[0] for stack in part.poles.modes))
    model = setup.model.calibrated(*modes[:5], _damping(part))
    readings = (
        abs(modal.readings(setup, part.poles.modes)[0] / modes.omega[: len(setup.omega)]) ** 2
    )
    signals = np.array([sensor.variance for sensor in setup.sensors])
    energy = 8 * len(setup.omega) * np.max(signals / readings.sum(axis=1).clip(1e-300))
    thetas = [np.exp(calibration.log_parameters(epoch=e)) for e in range(len(setup.changes) + 1)]
    changes = [
        Step(int(np.searchsorted(series.time, change.time)), after / before)
        for change, before, after in zip(setup.changes, thetas, thetas[1:], strict=False)
    ]
    noise = _noise(part, model, fit.x, given, readings.sum(axis=1) * energy)
    if calibration.channels.tones:
        noise = _with_tones(noise, calibration)
    problem = Problem(
        model, series, setup.prior, setup.bounded, thetas[0], (modes.omega, modes.shapes), noise,
        energy, changes,
    )  # fmt: skip
    add_impacts(
        problem, np.flatnonzero(~series.measured & np.isnan(given.loads) & (model.wavenumbers == 0))
    )
    traffic = [loads for loads in setup.unknown_inputs if setup.is_traffic(loads)]
    add_vehicles(problem, traffic, given.zeroed)
    problem.energy = initial_energy(problem)
    return problem


def joint_start(calibration: Calibration) -> np.ndarray:
    """The parameters' covariance for the joint filter, with nearly all that is known forgotten."""
    covariance = calibration.parameter_covariance(epoch=0, rivals=False)
    return narrowed(covariance, np.exp(calibration.log_parameters(epoch=0)), WIDER, WIDEST)


def held_start(calibration: Calibration) -> np.ndarray:
    """The parameters' covariance given all else that the filter takes as known, such as masses.

    Held exactly, a lightly damped mode would run out of phase within its own interval.
    """
    fit = calibration.fit
    own, theta = fit.unknowns["parameters"], np.exp(calibration.log_parameters(epoch=0))
    precision = (fit.trusted + fit.precision)[own, own]
    return narrowed(solve(precision, np.eye(len(theta))), theta, 1.0, WIDEST / WIDER)


def narrowed(covariance: np.ndarray, theta: np.ndarray, factor: float, widest: float) -> np.ndarray:
    """From the logarithms' covariance, with its sd times `factor` but nowhere over `widest`."""
    variances, axes = linalg.eigh(covariance)
    root = theta[:, None] * axes * np.minimum(factor * np.sqrt(variances.clip(0)), widest)
    return root @ root.T


def _damping(part: Whittle) -> np.ndarray:
    """The dynamic modes'. One that no sensor can hear is damped by 10%, or it would alias."""
    setup, modes = part.setup, part.poles.modes
    damping = modes.damping[0].copy()
    omega = modes.omega[:, : len(damping)]
    blocked = 1 - modal.passed(setup, omega)[0, setup.used].max(axis=0)
    return damping + np.diag(blocked * (0.2 * omega[0] - np.diag(damping)).clip(0))


def _noise(
    part: Whittle, model: StructureModel, x: np.ndarray, given: Given, sizes: np.ndarray
) -> NoiseLevels:
    setup, count, n = part.setup, len(model.loads), len(model.sensors)
    densities, bands = part.densities(part.levels), part.bands
    intervals = np.array([channel.interval if channel else 1.0 for channel in setup.channels])

    # Coloured noise counts with its density where the sensor's signal is.
    signal = (
        bands.sum(abs(part.segment.data - part.residual) ** 2) + part.random * bands.counts[:, None]
    )
    weights = signal * bands.present + 1e-300
    floor = FLOOR * part.references[-n:]
    fitted = np.exp(np.average(np.log(densities[:, -n:] + floor), axis=0, weights=weights))
    fitted = np.maximum(fitted, white_noise(part))
    coloured = (fitted - white_noise(part)) / intervals[:n]
    sensors = np.where(np.isnan(given.sensors), fitted / intervals[:n], given.sensors + coloured)
    sensors = np.where(setup.used, sensors, UNHEARD * sizes.clip(1e-100))

    loads, coefficients = densities[0, :count] / intervals[n:], np.zeros(count)
    walks = {name: _random_walk(part, name) for name in model.drifting}
    correlation = np.eye(count + len(walks))
    settings = x[part.unknowns["coherence"]].reshape(-1, 3)
    for group, setting in zip(setup.unknown_inputs, settings, strict=True):
        names = [model.loads[j] for j in group]
        squares = np.exp(2 * x[part.unknowns["load_size"]][group])
        if setup.is_traffic(group):
            spectra = densities[:, group] * sources.sweeping(setup, group, setting, bands.hertz)
            for j, spectrum in zip(group, spectra.T, strict=True):
                loads[j], coefficients[j] = _traffic_model(part, spectrum)
            continue
        lasting = names[0] in walks
        variance, coefficients[group], walk = _load_model(part, densities[:, group[0]], lasting)
        loads[group] = variance * squares
        hertz = 1 / np.array([setup.period, part.segment.duration])
        fast, slow = sources.coherence(setup, group, setting, hertz) if len(group) > 1 else (1, 1)
        correlation[np.ix_(group, group)] = fast
        if lasting:
            walks |= dict(zip(names, walk * squares, strict=True))
            places = [count + model.drifting.index(name) for name in names]
            correlation[np.ix_(places, places)] = slow

    shapes = part.poles.modes.shapes[0, :, : len(setup.omega)]
    density = (shapes * densities[0, count:-n]) @ shapes.T
    if not np.isnan(given.process):
        density = given.process * model.inverse_mass * model.structure.heaviest
    # A channel's bias may be as large as its readings; an unknown load's, as its random walk.
    channels = dict(zip(model.sensors + model.loads, setup.channels, strict=True))
    sd = np.sqrt(
        [
            np.mean(channels[name].values ** 2) if channels[name] else 100 * walk * setup.period
            for name, walk in walks.items()
        ]
    )
    return NoiseLevels(
        sensors=sensors,
        loads=np.where(np.isnan(given.loads), loads, given.loads),
        ar_coefficients=coefficients,
        random_walk=np.array(list(walks.values())),
        bias_covariance=correlation[count:, count:] * np.outer(sd, sd),
        correlation=correlation,
        density=density,
    )


def _with_tones(noise: NoiseLevels, calibration: Calibration) -> NoiseLevels:
    """With unknown loads strong enough for the tones too, which the calibration did not see."""
    part, hertz = calibration.fit.main, np.array(calibration.channels.tones)
    setup, variances = part.setup, calibration.channels.tone_variances
    assert variances is not None
    unknown, rows = np.flatnonzero(~setup.measured), np.searchsorted(part.bands.hertz[:-1], hertz)
    gains = np.sum(abs(part.transfer[rows][:, setup.used][..., unknown]) ** 2, axis=2).min(axis=0)
    loads, coefficients = noise.loads.copy(), noise.ar_coefficients.copy()
    loads[unknown] += np.median(variances[setup.used] / gains.clip(1e-100))
    coefficients[unknown] = np.exp(-2 * np.pi * hertz.max() * setup.interval)
    return replace(noise, loads=loads, ar_coefficients=coefficients)


def _random_walk(part: Whittle, name: str) -> float:
    """A bias's variance per second, from what is unexplained at the lowest frequencies."""
    model, segment = part.setup.model, part.segment
    channel = part.setup.channels[(model.sensors + model.loads).index(name)]
    if not channel:
        return 0.0
    if name in model.sensors:
        # The response to an unknown load is in the residual too, and is no drift.
        i, bands = model.sensors.index(name), part.bands.index[:SLOW]
        noise = part.densities(part.levels)[bands, i - len(model.sensors)]
        own = noise / (noise + part.random[bands, i] * (not part.setup.measured.all()))
        slow = part.residual[:SLOW, i] * np.sqrt(own)
    else:
        slow = segment.load_spectra[
            int(part.setup.measured[: model.loads.index(name)].sum()), :SLOW
        ]
    lost = channel.variance * 2 * np.pi * channel.passband[0]  # to the logger's high-pass filter
    return float(np.mean(abs(2 * np.pi * segment.hertz[:SLOW] * slow) ** 2) + lost)


def _traffic_model(part: Whittle, spectrum: np.ndarray) -> tuple[float, float]:
    """The variance and AR(1) coefficient that give a spectrum's own variance and mean level."""
    bands, dt = part.bands, part.setup.interval
    variance = 2 * bands.counts @ spectrum / part.segment.duration
    level = np.average(spectrum, weights=bands.counts * spectrum)
    return variance, float(np.exp(-variance * dt / level))


def _load_model(part: Whittle, spectrum: np.ndarray, lasting: bool) -> tuple[float, float, float]:
    """The variance, AR(1) coefficient and random-walk variance that best give a load's spectrum."""
    setup, own = part.setup, part.bands.hertz
    top = min(own[-1], 1.5 * setup.omega[-1] / (2 * np.pi))
    hertz = np.geomspace(min(max(own[0], 0.01 / setup.period), top / 2), top, 50)
    if not lasting:
        hertz = hertz[hertz >= min(0.3 / setup.period, top / 2)]
    target = np.exp(np.interp(hertz, own, np.log(spectrum)))
    # This model cannot rise with frequency, so a weak slow part must not pull it down at the modes.
    first = np.interp(1 / setup.period, hertz, target)
    target = np.where(hertz * setup.period < 1, target.clip(first), target)
    size, dt, omega = float(np.exp(np.log(target).mean())), setup.interval, 2 * np.pi * hertz

    def levels(p: np.ndarray) -> tuple[float, float, float]:
        a = float(np.exp(-np.exp(p[1])))
        gain = abs(1 - a * np.exp(-2j * np.pi * dt / setup.period)) ** 2 / (1 - a * a)
        return size * np.exp(p[0]) * gain / dt, a, lasting * size * np.exp(p[2]) / setup.period**2

    def divergence(p: np.ndarray) -> float:
        variance, a, walk = levels(p)
        model = variance * dt * (1 - a * a) / abs(1 - a * np.exp(-1j * omega * dt)) ** 2
        ratio = target / (model + walk / omega**2)
        return float(np.mean(ratio - np.log(ratio)))

    bounds = [(-20, 20), (np.log(dt / setup.period / 3), 3), (-20, 20)]
    starts = [np.array([0, corner, -3]) for corner in (bounds[1][0] + 2, 1.0)]
    found = [optimize.minimize(divergence, p, bounds=bounds) for p in starts]
    return levels(min(found, key=lambda result: result.fun).x)

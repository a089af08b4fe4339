"""From the fit's spectra to the filter's noise.

The filter has white sensor noise, white process noise, and loads that are AR(1) plus a random walk.
Each is set to match the fitted spectrum where that matters to the motion.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize

from polyrate.estimators.inference.fit import Fit
from polyrate.estimators.likelihoods.unknowns import FLOOR
from polyrate.estimators.likelihoods.whittle import sources
from polyrate.estimators.likelihoods.whittle.likelihood import WhittleLikelihood
from polyrate.estimators.likelihoods.whittle.residuals import white_noise
from polyrate.estimators.likelihoods.whittle.segment_fit import SegmentFit
from polyrate.estimators.series import GivenNoise, NoiseLevels
from polyrate.structures.model import StructureModel

UNUSED = 1e8  # times a sensor's variance: as its noise, it leaves the sensor no weight
SLOW = 10  # frequencies that show how a bias drifts


def filter_noise(
    fit: Fit[WhittleLikelihood], model: StructureModel, given: GivenNoise, sizes: np.ndarray
) -> NoiseLevels:
    """The filter's noise, from the longest segment's spectra and what the study fixes.

    `sizes` has a variance for each sensor that its readings do not exceed.
    """
    part, x = fit.likelihood.longest, fit.posterior.x
    setup, count, n = part.setup, len(model.loads), len(model.sensors)
    densities, bands = part.densities, part.bands
    intervals = np.array([channel.interval if channel else 1.0 for channel in setup.channels])

    # Coloured noise counts with its density where the sensor's signal is.
    signal = bands.sum(abs(part.data - part.residual) ** 2) + part.random * bands.counts[:, None]
    weights = signal * bands.present + 1e-300
    floor = FLOOR * part.references[-n:]
    fitted = np.exp(np.average(np.log(densities[:, -n:] + floor), axis=0, weights=weights))
    fitted = np.maximum(fitted, white_noise(part))
    coloured = (fitted - white_noise(part)) / intervals[:n]
    sensors = np.where(np.isnan(given.sensors), fitted / intervals[:n], given.sensors + coloured)
    sensors = np.where(setup.used, sensors, UNUSED * sizes.clip(1e-100))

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
    noise = NoiseLevels(
        sensors=sensors,
        loads=np.where(np.isnan(given.loads), loads, given.loads),
        ar_coefficients=coefficients,
        random_walk=np.array(list(walks.values())),
        bias_covariance=correlation[count:, count:] * np.outer(sd, sd),
        correlation=correlation,
        density=density,
    )
    return _with_tones(noise, fit) if fit.corrections.tones else noise


def _with_tones(noise: NoiseLevels, fit: Fit[WhittleLikelihood]) -> NoiseLevels:
    """With unknown loads strong enough for the tones too, which the fit did not see."""
    part, hertz = fit.likelihood.longest, np.array(fit.corrections.tones)
    setup, variances = part.setup, fit.corrections.tone_variances
    assert variances is not None
    unknown, rows = np.flatnonzero(~setup.measured), np.searchsorted(part.bands.hertz[:-1], hertz)
    gains = np.sum(abs(part.transfer[rows][:, setup.used][..., unknown]) ** 2, axis=2).min(axis=0)
    loads, coefficients = noise.loads.copy(), noise.ar_coefficients.copy()
    loads[unknown] += np.median(variances[setup.used] / gains.clip(1e-100))
    coefficients[unknown] = np.exp(-2 * np.pi * hertz.max() * setup.interval)
    return replace(noise, loads=loads, ar_coefficients=coefficients)


def _random_walk(part: SegmentFit, name: str) -> float:
    """A bias's variance per second, from what is unexplained at the lowest frequencies."""
    model, segment = part.setup.model, part.segment
    channel = part.setup.channels[(model.sensors + model.loads).index(name)]
    if not channel:
        return 0.0
    if name in model.sensors:
        # The response to an unknown load is in the residual too, and is no drift.
        i, bands = model.sensors.index(name), part.bands.index[:SLOW]
        noise = part.densities[bands, i - len(model.sensors)]
        share = noise / (noise + part.random[bands, i] * (not part.setup.measured.all()))
        slow = part.residual[:SLOW, i] * np.sqrt(share)
    else:
        slow = segment.load_spectra[
            int(part.setup.measured[: model.loads.index(name)].sum()), :SLOW
        ]
    lost = channel.variance * 2 * np.pi * channel.passband[0]  # to the logger's high-pass filter
    return float(np.mean(abs(2 * np.pi * segment.hertz[:SLOW] * slow) ** 2) + lost)


def _traffic_model(part: SegmentFit, spectrum: np.ndarray) -> tuple[float, float]:
    """The variance and AR(1) coefficient that give a spectrum's own variance and mean level."""
    bands, dt = part.bands, part.setup.interval
    variance = 2 * bands.counts @ spectrum / part.segment.duration
    level = np.average(spectrum, weights=bands.counts * spectrum)
    return variance, float(np.exp(-variance * dt / level))


def _load_model(
    part: SegmentFit, spectrum: np.ndarray, lasting: bool
) -> tuple[float, float, float]:
    """The variance, AR(1) coefficient and random-walk variance that best give a load's spectrum.

    They minimise the Itakura-Saito divergence from `spectrum`, which is a density for each band of
    frequencies. Only a `lasting` load has a random walk.
    """
    setup, fitted = part.setup, part.bands.hertz
    top = min(fitted[-1], 1.5 * setup.omega[-1] / (2 * np.pi))
    hertz = np.geomspace(min(max(fitted[0], 0.01 / setup.period), top / 2), top, 50)
    if not lasting:
        hertz = hertz[hertz >= min(0.3 / setup.period, top / 2)]
    target = np.exp(np.interp(hertz, fitted, np.log(spectrum)))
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
    results = [optimize.minimize(divergence, p, bounds=bounds) for p in starts]
    return levels(min(results, key=lambda result: result.fun).x)

"""How far a large structure is reduced: roughly for the search, then finely around its result."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import fft

from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.schemas.record import Channel
from polyrate.structures.reduction import Scope

TRANSITION = 0.2  # of the Nyquist frequency: an anti-aliasing filter's, on either side of it


def rough(loads: list[Channel]) -> Scope:
    """For the search: good to 3% for stiffnesses within a factor of two of the study's."""
    return Scope(spread=2.0, tolerance=0.03, fastest=2.0, spectra=_spectra(loads))


def fine(values: np.ndarray, drifts: bool) -> Scope:
    """Good to 0.5% within 15% of these parameters, or within a factor of two if they may drift."""
    return Scope(values, spread=2.0 if drifts else 1.15, tolerance=0.005, fastest=2.0)


def refined(setup: LinearSetup, theta: np.ndarray) -> LinearSetup:
    """With the model reduced finely around the parameters `theta`, if it is reduced at all."""
    model, values = setup.model, setup.model.values(theta)
    if model.core is not model.structure:
        scope = fine(values, bool(setup.prior.drift.any()))
        model = model.rescoped(scope._replace(spectra=_spectra(setup.loads)))
    hertz = model.core.frequencies(values)[: model.true_modes]
    return replace(setup, model=model, sensors=[_alias_free(s, hertz) for s in setup.sensors])


def _alias_free(sensor: Channel, modes: np.ndarray) -> Channel:
    """Without its filter's transition band, if a mode lies there and so would partly alias."""
    if sensor.aliases or not sensor:
        return sensor
    nyquist, (low, high) = 0.5 / sensor.interval, sensor.passband
    if not np.any((modes / nyquist > 0.95) & (modes / nyquist < 1 + TRANSITION)):
        return sensor
    return replace(sensor, passband=(low, min(high, (1 - TRANSITION) * nyquist)))


def _spectra(loads: list[Channel]) -> Callable[[np.ndarray], np.ndarray]:
    """An envelope of each measured load's amplitude spectrum. An unknown load may be white."""
    shares = np.geomspace(1e-3, 1, 61)  # of the Nyquist frequency
    curves = []
    for load in loads:
        levels = np.ones(len(shares))
        if load.variance:
            power = abs(fft.rfft(load.values - load.values.mean())) ** 2
            band = np.searchsorted(shares, np.linspace(0, 1, len(power))).clip(max=len(shares) - 1)
            levels = np.bincount(band, power, len(shares)) / np.bincount(
                band, None, len(shares)
            ).clip(1)
            # A short record has no frequency in the lowest bands, and they count in full.
            levels[: band[min(10, len(band) - 1)]] = levels.max()
        curves.append(
            (shares * np.pi / (load.interval if load else 1), np.sqrt(levels / levels.max()))
        )
    return lambda omega: np.transpose([np.interp(omega, *curve) for curve in curves])

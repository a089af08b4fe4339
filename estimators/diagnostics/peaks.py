"""The sensors' spectra beside the model's, and the peaks for which the model has no mode."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from polyrate.estimators.likelihoods.whittle.residuals import white_noise
from polyrate.estimators.likelihoods.whittle.segment_fit import SegmentFit
from polyrate.estimators.likelihoods.whittle.segments import Clock

PROMINENT = 10.0  # a peak over the spectrum around it
NEAR = 0.03  # of a mode's frequency, beyond its own bandwidth
POINTS = 600  # in a stored spectrum


class Peak(NamedTuple):
    hertz: float
    sensor: int
    share: float  # of that sensor's power


def unmodelled_peaks(part: SegmentFit) -> list[Peak]:
    """Peaks in what the loads do not explain that are near no mode, the strongest first."""
    segment, setup, peaks = part.segment, part.setup, []
    poles = part.response.poles
    left = _beyond_unknown_loads(part)
    for clock in segment.clocks:
        for i in clock.sensors:
            sensor = setup.sensors[i]
            # The whole band, since a model that is far too soft has all the data above its own.
            hertz = np.arange(1, 0.499 * segment.duration / sensor.interval) / segment.duration
            values = sensor.values[np.searchsorted(sensor.time, clock.time)]
            whole = Clock(clock.time, sensor.interval, segment.span, hertz)
            power = abs(whole.transform(values[None])[0]) ** 2
            total, count = power.sum(), min(len(hertz), len(left))
            power[:count] = np.minimum(abs(left[:count, i]) ** 2, 4 * power[:count])
            modes, rate = abs(poles) / (2 * np.pi), 1 / sensor.interval
            folded = abs(modes - rate * np.round(modes / rate)) if sensor.aliases else modes
            reach = (
                NEAR * modes
                - np.maximum(poles.real, -0.2 * abs(poles)) / (2 * np.pi)
                + 2 / segment.duration
            )
            peaks += [
                Peak(at, i, area / total)
                for at, area in _prominent(hertz, power)
                if np.all(abs(at - folded) > reach)
            ]
    distinct: list[Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.share):
        if all(abs(peak.hertz / other.hertz - 1) > NEAR for other in distinct):
            distinct.append(peak)
    return distinct


def dominant_mode(part: SegmentFit) -> int:
    """The mode near which the sensors have most of their power."""
    power = abs(part.segment.data) ** 2
    power = np.sum(power / power.sum(axis=0).clip(1e-300), axis=1)
    modes = part.poles.modes.omega[0, : len(part.setup.omega)] / (2 * np.pi)
    nearest = np.abs(np.log(part.segment.hertz[:, None] / modes)).argmin(axis=1)
    return int(np.bincount(nearest, power).argmax())


def _beyond_unknown_loads(part: SegmentFit) -> np.ndarray:
    """The residual, less what unknown loads could give if there are sensors enough to tell."""
    unknown, left = np.flatnonzero(~part.setup.measured), part.data - part.forced
    if not 0 < len(unknown) < part.setup.used.sum():
        return left
    scale = np.sqrt([sensor.variance or 1.0 for sensor in part.setup.sensors])
    columns = part.transfer[:, :, unknown] * part.bands.present[..., None] / scale[:, None]
    projector = (columns @ np.linalg.pinv(columns))[part.bands.index]
    return left - scale * (projector @ (left / scale)[..., None])[..., 0]


def _prominent(hertz: np.ndarray, power: np.ndarray) -> list[tuple[float, float]]:
    """Each peak's frequency, and its power above the spectrum around it."""
    starts = _log_bands(len(hertz), 0.01, least=3)
    counts = np.diff(starts, append=len(hertz))
    level, centres = (np.add.reduceat(x, starts) / counts for x in (power, hertz))
    smooth = ndimage.gaussian_filter1d(level, 0.7)
    around = ndimage.median_filter(smooth, 61, mode="mirror") + 1e-300
    tops, _ = signal.find_peaks(np.log(smooth + 1e-300), prominence=np.log(PROMINENT), wlen=61)
    excess = ndimage.uniform_filter1d((level - around).clip(0) * counts, 11) * 11
    return [(centres[k], excess[k]) for k in tops if smooth[k] > PROMINENT * around[k]]


def _log_bands(count: int, width: float, least: int = 1) -> np.ndarray:
    """The first frequency of each band that is this share of its frequency wide."""
    widths = np.maximum(width * np.arange(1, count + 1), least)
    return np.flatnonzero(np.diff(np.floor(np.cumsum(1 / widths) - 1e-9), prepend=-1))


def spectra(part: SegmentFit, sensor: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Frequencies, and one-sided spectral densities: measured, and as the model has it."""
    segment, rows = part.segment, part.segment.present[:, sensor]
    unknown = np.flatnonzero(~part.setup.measured)
    loads = abs(part.transfer[:, sensor, unknown]) ** 2 * part.densities[:, unknown]
    modelled = abs(part.data - part.residual)[:, sensor] ** 2 + white_noise(part)[sensor]
    modelled += loads.sum(axis=1)[part.bands.index]
    columns = [
        x[rows] for x in (segment.hertz, 2 * abs(segment.data[:, sensor]) ** 2, 2 * modelled)
    ]
    starts = _log_bands(rows.sum(), 4 / POINTS, least=1 + rows.sum() // (4 * POINTS))
    hertz, measured, model = (
        np.add.reduceat(x, starts) / np.diff(starts, append=len(x)) for x in columns
    )
    return hertz, measured, model

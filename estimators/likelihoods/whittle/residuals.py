"""What a fit says that each sensor should have read, and how much of each it leaves unexplained."""

import numpy as np
from scipy import fft, ndimage

from polyrate.estimators.likelihoods.whittle.segment_fit import SegmentFit

INPUT_NOISE = 0.15  # of a measured load's RMS: more is model error in disguise
# An aliased peak is only a few frequencies wide, so by chance it holds this much more power than
# expected. The excess passes for model error.
ALIASED = 0.1
CLOSE_FIT = 0.05  # an output error so small that no other start could do much better
RINGING = 2.0  # a residual with this many times the data's power is worse than no model at all
SLOWEST = 3.0  # first periods: what is slower is a sensor's drift, and no fault of the model
CHANCE_KURTOSIS = 0.2  # what the smoothed envelope of steady noise has above 1


def output_errors(parts: list[SegmentFit], as_noise: bool = False) -> np.ndarray:
    """By sensor, the RMS of the model error over that of the motion. White noise is in neither.

    `as_noise` counts only what passes for the sensor's own noise, which the filter does not follow.
    """
    setup, n = parts[0].setup, len(parts[0].setup.sensors)
    error, left, motion = np.zeros((3, n))
    for part in parts:
        bands, densities, count = part.bands, part.densities, len(setup.loads)
        # Beside an unknown load, process noise cannot be told from more of that load.
        shares = np.full(densities.shape[1] - n, float(setup.measured.all()))
        allowed = INPUT_NOISE**2 * part.references[:count] / densities[0, :count]
        shares[:count] = (1 - allowed).clip(0) * setup.measured
        random = np.einsum("bis,bs->bi", abs(part.transfer) ** 2, densities[:, :-n] * shares)
        counted = bands.present & (bands.hertz > 1 / (SLOWEST * setup.period))[:, None]
        counted |= bands.present & ~counted.any(axis=0)
        noise, weights = densities[:, -n:], counted * bands.counts[:, None]
        floor = white_noise(part)
        error += np.sum(weights * (random * (not as_noise) + (noise - floor).clip(0)), axis=0)
        left += np.sum(bands.sum(abs(part.residual) ** 2) * counted - weights * floor, axis=0)
        power = bands.sum(abs(part.segment.data) ** 2) * bands.present
        drift = bands.sum(abs(part.residual) ** 2) * ~counted
        signal = np.sum(power - weights * floor - np.minimum(drift, power), axis=0)
        motion += np.maximum(signal, 0.5 * np.sum(power * counted, axis=0))
    # Process noise is poorly known for a mode of few cycles, so the residual limits the error.
    error = np.minimum(error, left.clip(0))
    return np.sqrt(np.divide(error, motion, out=np.zeros(n), where=motion > 0))


def explained(parts: list[SegmentFit]) -> np.ndarray:
    """By sensor, the share of its power that the model's response accounts for."""
    left, power = np.zeros((2, len(parts[0].setup.sensors)))
    for part in parts:
        power += np.sum(abs(part.segment.data * part.segment.present) ** 2, axis=0)
        random = part.bands.counts @ (part.random * part.bands.present)
        left += np.sum(abs(part.residual) ** 2, axis=0) - random
    return 1 - left / power.clip(1e-300)


def inputs_miss_the_motion(parts: list[SegmentFit]) -> bool:
    """Whether the response to the measured loads is far worse than none at all.

    Process noise then cancels it, and the frequencies come from the sensors' own spectra. That is
    how a fit turns out if the structure was driven by more than was measured.
    """
    left = sum(np.sum(abs(part.residual) ** 2, axis=0) for part in parts)
    power = sum(np.sum(abs(p.segment.data * p.segment.present) ** 2, axis=0) for p in parts)
    return bool(
        parts[0].setup.loads and parts[0].setup.measured.all() and np.any(left > RINGING * power)
    )


def white_noise(part: SegmentFit) -> np.ndarray:
    """Each sensor's noise density where it is low: in the quietest third of its frequencies."""
    noise = part.densities[:, -len(part.setup.sensors) :]
    weights = part.bands.present * part.bands.counts[:, None] + 1e-9
    return np.quantile(noise, 1 / 3, axis=0, weights=weights, method="inverted_cdf")


def fits_to_the_noise(parts: list[SegmentFit]) -> bool:
    """Whether only noise is left. If so, no other start and no faulty channel is sought."""
    return bool(np.all(output_errors(parts) ** 2 < CLOSE_FIT**2 + ALIASED * _aliased_shares(parts)))


def _aliased_shares(parts: list[SegmentFit]) -> np.ndarray:
    """By sensor, the share of its power that is random response from beyond its Nyquist rate."""
    aliased = sum(p.bands.counts @ (p.aliased * p.bands.present) for p in parts)
    power = sum(np.sum(abs(p.segment.data * p.segment.present) ** 2, axis=0) for p in parts)
    return (aliased / np.maximum(power, 1e-300)).clip(max=1) * bool(parts[0].setup.unknown_inputs)


def predicted(part: SegmentFit, forced_only: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Even times over a segment, and every sensor's reading there, given the sensors in the fit."""
    segment, response, n = part.segment, part.response, len(part.setup.sensors)
    size = round(segment.duration / part.setup.model.interval)
    time = segment.span[0] + segment.duration * np.arange(size) / size
    readings = response.at(time, part.start * (not forced_only))
    if forced_only:
        return time, readings
    scaled = part.transfer * np.sqrt(part.densities)[:, None, :-n]
    gain = scaled @ part.whitening.columns[:, :, :-n].conj().mT
    spectrum = part.by_band(gain, part.white).T
    spectrum = np.pad(spectrum, [(0, 0), (1, 0)]) * size / np.sqrt(segment.duration)
    return time, readings + fft.irfft(spectrum, size)


def cross_spectra(part: SegmentFit) -> tuple[np.ndarray, np.ndarray]:
    """The transforms of the sensors and then the loads, and the model's cross-spectra of them.

    They are (frequencies, channels) and (frequencies, channels, channels).
    """
    setup, n = part.setup, len(part.setup.sensors)
    loads = np.zeros((len(part.data), len(setup.loads)), complex)
    loads[:, setup.measured] = part.segment.load_spectra.T
    forced = np.hstack([part.forced, loads])
    modelled = forced[:, :, None] * forced[:, None].conj()
    if not (setup.loads and setup.measured.all()):
        driven = part.transfer * np.sqrt(part.densities[:, None, :-n])
        modelled[:, :n, :n] += (driven @ driven.conj().mT)[part.bands.index]
    return np.hstack([part.data, loads]), modelled


def whitened(part: SegmentFit) -> np.ndarray:
    """The whitened residuals over time, as analytic signals."""
    size = fft.next_fast_len(len(part.white) + 1)
    return fft.ifft(np.pad(part.white, [(1, 0), (0, 0)]), size, axis=0, norm="ortho")


def burstiness(parts: list[SegmentFit]) -> float:
    """The factor by which fewer samples count under a load that comes in bursts, like traffic."""
    return kurtosis(parts) if parts[0].setup.unknown_inputs else 1.0


def kurtosis(parts: list[SegmentFit]) -> float:
    """E[e^2] / E[e]^2 for the envelope e of the whitened residuals' power; 1 if they are steady."""
    power = np.concatenate([np.sum(abs(whitened(part)) ** 2, axis=1) for part in parts])
    envelope = ndimage.uniform_filter1d(power, max(len(power) // 100, 30))
    return max(float(np.mean(envelope**2) / envelope.mean() ** 2 - CHANCE_KURTOSIS), 1.0)

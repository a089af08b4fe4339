"""Reversed signs and lags of channels, from the phases of their cross-spectra.

A rough model says which phase each pair of channels should have at each frequency. What is left of
the measured phase is 0 for sound channels, pi for a reversed one, and grows with frequency for one
that lags. Summed over the pairs that a group of channels makes with the rest, and weighted by their
coherence, its inverse transform is a generalised cross-correlation (Knapp and Carter, 1976).
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

AVERAGED = 15  # frequencies, for a coherence
FAINT = 0.05  # of a channel's highest amplitude. Below it modes cancel, and a rough model errs
CLEAR = 0.15  # the rise in the group's agreement, from -1 to 1, that is worth a fit
NEARLY = 0.9  # of the best agreement: one fault that reaches this is preferred to two
FINER = 8  # lags to each of the spectrum's own


class Misalignment(NamedTuple):
    channels: list[int]
    sign: float
    lag: float  # seconds by which their clock is late


def phase_residuals(measured: np.ndarray, modelled: np.ndarray) -> np.ndarray:
    """(frequencies, channels, channels): each pair's phase error, as a complex weight up to 1.

    Args:
        measured: (frequencies, channels). Fourier transforms, zero where a channel has none.
        modelled: (frequencies, channels, channels). The model's cross-spectra.
    """

    def averaged(values: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter1d(values, AVERAGED, axis=0)

    # Each is whitened first, so that the few frequencies at a peak do not make the whole average.
    amplitudes = np.sqrt(averaged(abs(measured) ** 2).clip(1e-300))
    white = measured / amplitudes
    turned = white[:, :, None] * white[:, None].conj() * np.exp(-1j * np.angle(modelled))
    sizes = np.sqrt(averaged(abs(white) ** 2).clip(1e-6))
    coherency = averaged(turned) / (sizes[:, :, None] * sizes[:, None])
    strong = (amplitudes / (FAINT * amplitudes.max(axis=0))).clip(max=1)
    weights = abs(coherency) ** 2 * strong[:, :, None] * strong[:, None] * (modelled != 0)
    return coherency * weights * (1 - np.eye(measured.shape[1]))


def misalignments(
    residuals: np.ndarray, spacing: float, groups: list[list[int]]
) -> tuple[list[Misalignment], float]:
    """The groups whose signs and lags, once undone, make the phases agree clearly better.

    Args:
        residuals: As `phase_residuals` gives them, at the multiples of `spacing` Hz from 1 on.
        groups: Of channels that may be wrong together. Of two that do as well, the first is taken.

    Returns:
        Those groups, and the agreement of all pairs once they are undone.
    """
    residuals, faults = residuals.copy(), list[Misalignment]()
    size = fft.next_fast_len(2 * FINER * len(residuals), real=True)
    lags, hertz = fft.fftfreq(size, spacing), spacing * np.arange(1, len(residuals) + 1)
    allowed = abs(lags) < 0.25 / (AVERAGED * spacing)
    while len(faults) < 3:
        rises, blamed = dict[float, Misalignment](), {i for fault in faults for i in fault.channels}
        for group in (group for group in groups if not blamed.intersection(group)):
            pairs = np.delete(residuals[:, group], group, axis=2).reshape(len(hertz), -1)
            agreement = fft.irfft(np.r_[0, pairs.sum(axis=1)], size) * size / 2
            k = int(np.argmax(abs(agreement) * allowed))
            if (agreement * allowed).max() > NEARLY * abs(agreement[k]):
                k = int(np.argmax(agreement * allowed))
            if -agreement[0] > NEARLY * abs(agreement[k]):
                k = 0
            rise = abs(agreement[k]) - agreement[0]
            if rise > CLEAR * abs(pairs).sum() + AVERAGED:
                fault = Misalignment(group, float(np.sign(agreement[k])), float(lags[k]))
                rises.setdefault(float(f"{rise:.6g}"), fault)
        if not rises:
            break
        faults.append(fault := rises[max(rises)])
        turn = np.ones(residuals.shape[:2], complex)
        turn[:, fault.channels] = fault.sign * np.exp(2j * np.pi * fault.lag * hertz[:, None])
        residuals *= turn[:, :, None] * turn[:, None].conj()
    return faults, float(residuals.real.sum())

"""Undoing the analogue Butterworth filters that a study states for a channel."""

import numpy as np
from scipy import signal

from polyrate.estimators.signals.sampling import filtered
from polyrate.schemas.channels import Corner

BOOST = 3.0  # the most by which a frequency is amplified again. Weaker ones are not fitted


def unfiltered(filters: dict[str, Corner], time: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The values with the filters' phase undone, and their loss as far as noise allows."""
    if not filters or len(time) < 2:
        return values

    def inverse(hertz: np.ndarray) -> np.ndarray:
        response = np.ones(len(hertz), complex)
        for kind, corner in filters.items():
            design = signal.butter(corner.order, 1.0, kind, analog=True)
            response *= signal.freqs(*design, hertz / corner.hz)[1]
        size = np.abs(response)
        return np.exp(-1j * np.angle(response)) * np.minimum(1 / size.clip(1e-9), BOOST**2 * size)

    return filtered(time, values, inverse)


def passband(filters: dict[str, Corner]) -> tuple[float, float]:
    """The frequencies in Hz between which `unfiltered` restores a channel."""
    edges = {"highpass": 0.0, "lowpass": np.inf}
    for kind, corner in filters.items():
        ratio = (BOOST**2 - 1) ** (0.5 / corner.order)
        edges[kind] = corner.hz / ratio if kind == "highpass" else corner.hz * ratio
    return edges["highpass"], edges["lowpass"]

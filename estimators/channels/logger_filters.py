"""Undoing the analogue Butterworth filters that a study states for a channel."""

import numpy as np
from scipy import signal

from polyrate.estimators.signals.sampling import filtered
from polyrate.schemas.channels import Corner

BOOST = 3.0  # the most by which a frequency is amplified again. Weaker ones are not fitted
CAUSAL_BOOST = 30.0  # the same for a filter that cannot look ahead, whose phase depends on it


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


class CausalInverse:
    """Undoes a logger's filters as far as can be done without later samples.

    A high-pass filter's corner is moved far down. A low-pass one is taken as a pure `delay`, in
    seconds, which it is for frequencies well below its corner.
    """

    def __init__(self, filters: dict[str, Corner], interval: float) -> None:
        self.delay, self._sections = 0.0, np.zeros((0, 6))
        if low := filters.get("lowpass"):
            self.delay = float(1 / (2 * np.pi * low.hz * np.sin(np.pi / (2 * low.order))))
        if high := filters.get("highpass"):
            poles = 2 * np.pi * high.hz * signal.buttap(high.order)[1]
            lowered = poles / CAUSAL_BOOST ** (1 / high.order)
            self._sections = signal.zpk2sos(*signal.bilinear_zpk(poles, lowered, 1.0, 1 / interval))
        self.memory = np.zeros((len(self._sections), 2))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The next samples."""
        if len(self._sections) and len(values):
            values, self.memory = signal.sosfilt(self._sections, values, zi=self.memory)
        return values


def passband(filters: dict[str, Corner]) -> tuple[float, float]:
    """The frequencies in Hz between which `unfiltered` restores a channel."""
    edges = {"highpass": 0.0, "lowpass": np.inf}
    for kind, corner in filters.items():
        ratio = (BOOST**2 - 1) ** (0.5 / corner.order)
        edges[kind] = corner.hz / ratio if kind == "highpass" else corner.hz * ratio
    return edges["highpass"], edges["lowpass"]

"""The setup of a nonlinear model: its record on the timeline, and sizes taken from the data."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import fft

from polyrate.estimators.likelihoods.setup import Setup
from polyrate.estimators.series import GivenNoise, LoadHold, Series
from polyrate.schemas.record import usual_interval
from polyrate.structures.nonlinear import NonlinearModel

if TYPE_CHECKING:
    from polyrate.estimators.compiled.nonlinear_engine import NonlinearEngine


@dataclass(frozen=True, kw_only=True)
class NonlinearSetup(Setup):
    """Its sensors have their `steps`."""

    model: NonlinearModel
    time: np.ndarray
    holds: list[LoadHold]
    given: GivenNoise
    spikes: tuple[np.ndarray, ...] = (np.zeros(0, int),) * 2  # their steps, and their sensors

    @cached_property
    def series(self) -> Series:
        return Series(self.time, self.sensors, self.holds)

    @cached_property
    def variances(self) -> np.ndarray:
        """Of each channel's samples; 1 if it has none that vary."""
        return np.array([(c.values.var() if len(c.values) else 0.0) or 1.0 for c in self.channels])

    @cached_property
    def period(self) -> float:
        """That of the sensors' strongest cycles: at least ten steps, and a twentieth of the record
        at most. A nonlinear model has no modes to take it from."""
        periods = []
        for sensor in (s for s in self.sensors if len(s.steps) > 8):
            power = np.abs(fft.rfft(np.diff(sensor.values))[1:]) ** 2
            cycles = np.arange(1, len(power) + 1)
            # Per octave, so that neither a drift nor the noise counts for much.
            strongest = cycles[np.argmax(power / cycles)]
            periods.append(len(sensor.steps) * usual_interval(self.time[sensor.steps]) / strongest)
        longest = np.ptp(self.time) / 20
        return float(min(max(np.median(periods or [0]), 10 * self.model.interval), longest))

    @cached_property
    def envelope(self) -> tuple[np.ndarray, np.ndarray]:
        return self.series.envelope(self.period, local=True)

    def strongest_window(self, count: int) -> slice:
        """So many steps that hold the most energy, and as much of the onset as they can."""
        sums = np.cumsum(np.r_[0, np.interp(self.time, *self.envelope) ** 2])
        held = sums[count:] - sums[:-count] if count < len(self.time) else np.ones(1)
        first = int(np.argmax(held >= 0.98 * held.max()))
        return slice(first, min(first + count, len(self.time)))


def engine(model: NonlinearModel) -> "NonlinearEngine":
    """Imported here, so that reading a study needs no numba."""
    from polyrate.estimators.compiled.nonlinear_engine import NonlinearEngine

    return NonlinearEngine(model)

"""What the calibration of a nonlinear model is given, and the sizes that it takes from the data."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import fft

from polyrate.estimators.calibration.setup import Prior
from polyrate.estimators.series import Series
from polyrate.estimators.signals.sampling import usual_interval
from polyrate.structures.nonlinear import NonlinearModel

if TYPE_CHECKING:
    from polyrate.estimators.compiled.nonlinear_engine import NonlinearEngine


@dataclass(frozen=True)
class Setup:
    """Channels are the sensors, then the loads."""

    model: NonlinearModel
    series: Series
    prior: Prior
    bounded: bool  # whether the prior's bounds bind
    given: np.ndarray  # each channel's noise variance, or NaN if it is left to the data
    inputs: list[str]  # by load, the input that it is one of
    free_gain: np.ndarray  # by channel
    free_delay: np.ndarray
    process_noise: float = np.nan  # of a structure, as the study fixes it
    mass_uncertainty: float | None = None
    spikes: tuple[np.ndarray, ...] = (np.zeros(0, int),) * 2  # their steps, and their sensors

    @cached_property
    def used(self) -> np.ndarray:
        return np.array([len(sensor.steps) > 1 for sensor in self.series.sensors])

    @cached_property
    def unknown_inputs(self) -> list[np.ndarray]:
        """For each input that nobody measured, the indices of its loads."""
        owners = np.array(self.inputs, str)
        return [np.flatnonzero(owners == n) for n in dict.fromkeys(owners[~self.series.measured])]

    @cached_property
    def variances(self) -> np.ndarray:
        """Of each channel's samples; 1 if it has none that vary."""
        channels = [
            c.values[np.isfinite(c.values)] for c in self.series.sensors + self.series.loads
        ]
        return np.array([(x.var() if len(x) else 0.0) or 1.0 for x in channels])

    @cached_property
    def period(self) -> float:
        """That of the sensors' strongest cycles, and at most a twentieth of the record."""
        time, periods = self.series.time, []
        for steps, values in (s for s in self.series.sensors if len(s.steps) > 8):
            power = np.abs(fft.rfft(np.diff(values))[1:]) ** 2
            cycles = np.arange(1, len(power) + 1)
            # Per octave, so that neither a drift nor the noise counts for much.
            strongest = cycles[np.argmax(power / cycles)]
            periods.append(len(values) * usual_interval(time[steps]) / strongest)
        longest = np.ptp(time) / 20
        return float(min(max(np.median(periods or [0]), 10 * self.model.interval), longest))

    @cached_property
    def envelope(self) -> tuple[np.ndarray, np.ndarray]:
        """Model error grows with the motion, so its variance follows the motion's amplitude."""
        times, power = self.series.envelope(self.period, local=True)
        return times, np.sqrt(power) / (np.sqrt(power).mean() or 1)

    def liveliest(self, count: int) -> slice:
        """So many steps that hold the strongest motion, and as much of its onset as they can."""
        time = self.series.time
        sums = np.cumsum(np.r_[0, np.interp(time, *self.envelope) ** 2])
        held = sums[count:] - sums[:-count] if count < len(time) else np.ones(1)
        first = int(np.argmax(held >= 0.98 * held.max()))
        return slice(first, min(first + count, len(time)))


def engine(model: NonlinearModel) -> "NonlinearEngine":
    """Imported here, so that reading a study needs no numba."""
    from polyrate.estimators.compiled.nonlinear_engine import NonlinearEngine

    return NonlinearEngine(model)

"""A record on one timeline, and the noise levels to read it with."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from polyrate.schemas.record import Channel
from polyrate.structures.state_space import Forcing


class LoadHold(NamedTuple):
    """A load as the filter takes it: linear from each of these steps to the next.

    They run from the first step to the last. Unknown values are NaN. In a gap, a measured load is
    an AR(1) process of this `sd`.
    """

    steps: np.ndarray
    values: np.ndarray
    measured: bool = True
    ar_coefficient: float = 0.0
    sd: float = 0.0


class GivenNoise(NamedTuple):
    """The variances that the study fixes, in SI. Those that are left to the data are NaN."""

    sensors: np.ndarray
    loads: np.ndarray
    process: float

    def over(self, gains: np.ndarray) -> "GivenNoise":
        """For channels that are divided by these gains: the sensors', then the loads'."""
        levels, count = (np.sqrt(np.r_[self.sensors, self.loads]) / gains) ** 2, len(self.sensors)
        return GivenNoise(levels[:count], levels[count:], self.process)


@dataclass(frozen=True)
class NoiseLevels:
    """The filter's, as variances in SI."""

    sensors: np.ndarray
    loads: np.ndarray  # of a measured load's samples, or of an unknown load itself
    ar_coefficients: np.ndarray  # of each unknown load, from one sample to the next
    random_walk: np.ndarray  # of each bias, per second
    bias_covariance: np.ndarray  # at the first step
    correlation: np.ndarray  # between the loads' noises, and between the biases'
    density: np.ndarray  # of the process noise
    impacts: dict[int, np.ndarray] = field(default_factory=dict)  # by load: extra at each sample
    factors: dict[int, np.ndarray] = field(default_factory=dict)  # by load: on each one's variance


class Block(NamedTuple):
    time: np.ndarray
    measurements: np.ndarray
    forcing: Forcing


@dataclass(frozen=True)
class Series:
    time: np.ndarray
    sensors: list[Channel]  # what the filter may use, with its `steps`
    loads: list[LoadHold]

    @property
    def measured(self) -> np.ndarray:
        return np.array([load.measured for load in self.loads], bool)

    def envelope(self, width: float, local: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Times `width` seconds apart, and the motion's amplitude around each, over its mean.

        Model error grows with the motion, so the process noise follows this. With `local` the
        amplitude is taken about the mean at that time, so that a permanent set is no motion.
        """
        count = int(np.clip((self.time[-1] - self.time[0]) / width, 1, len(self.time) / 4 + 1))
        edges = np.linspace(self.time[0], self.time[-1], count + 1)
        power, weight = np.zeros(count), np.zeros(count)
        for sensor in self.sensors:
            steps, values = sensor.steps, sensor.values
            if len(values) and (variance := values.var()):
                bins = np.searchsorted(edges[1:-1], self.time[steps])
                counts, mean = np.bincount(bins, minlength=count), values.mean()
                if local and len(values) > 4 * count:
                    mean = (np.bincount(bins, values, count) / counts.clip(1))[bins]
                    variance = np.mean((values - mean) ** 2) or 1.0
                power += np.bincount(bins, (values - mean) ** 2 / variance, count)
                weight += counts
        power, weight = (np.convolve(x, [1, 2, 1])[1:-1] for x in (power, weight))
        level = np.divide(power, weight, out=np.ones(count), where=weight > 0)
        return (edges[:-1] + edges[1:]) / 2, np.sqrt(level) / (np.sqrt(level).mean() or 1)

    def block(
        self, steps: slice, noise: NoiseLevels, envelope: tuple[np.ndarray, np.ndarray]
    ) -> Block:
        """The filter's arrays for these steps."""
        time = self.time[steps]
        measurements = np.full((len(time), len(self.sensors)), np.nan)
        for i, sensor in enumerate(self.sensors):
            rows = slice(*sensor.steps.searchsorted([steps.start, steps.stop]))
            measurements[sensor.steps[rows] - steps.start, i] = sensor.values[rows]
        forcing = np.zeros((4, len(time), len(self.loads)))
        for j in range(len(self.loads)):
            forcing[:, :, j] = self._forcing(j, np.arange(steps.start, steps.stop), noise)
        fraction, value, decay, variance = forcing
        intensity = np.interp(time, *envelope)
        return Block(time, measurements, Forcing(fraction, value, decay, variance, intensity))

    def _forcing(self, j: int, k: np.ndarray, noise: NoiseLevels) -> np.ndarray:
        load, first = self.loads[j], k == 0
        sample = load.steps.searchsorted(k)
        ahead, behind = load.steps[sample], load.steps[np.maximum(sample - 1, 0)]
        before = self.time[np.maximum(k - 1, 0)]
        fraction = np.divide(
            self.time[k] - before, self.time[ahead] - before, out=np.ones(len(k)), where=~first
        )
        value = load.values[sample]
        gap = np.isnan(value) & load.measured
        coefficient = np.where(gap, load.ar_coefficient, noise.ar_coefficients[j]) * ~first
        variance = np.where(gap, load.sd**2, noise.loads[j]) * (1 - coefficient**2)
        if j in noise.factors:
            variance *= noise.factors[j][sample]
        if j in noise.impacts:
            variance += noise.impacts[j][sample]
        leaves = (behind == k - 1) | first
        return np.array(
            [
                fraction,
                *(
                    leaves * x
                    for x in (np.where(np.isnan(value), 0.0, value), 1 - coefficient, variance)
                ),
            ]
        )

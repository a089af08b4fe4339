"""A record on one timeline, and the noise levels to read it with."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from polyrate.structures.model import Forcing


class Samples(NamedTuple):
    """A channel's values, at these steps of the timeline."""

    steps: np.ndarray
    values: np.ndarray

    def within(self, steps: slice) -> "Samples":
        first, last = np.searchsorted(self.steps, [steps.start, steps.stop])
        return Samples(self.steps[first:last], self.values[first:last])


class LoadSamples(NamedTuple):
    """A load's samples, from the first step to the last, with a first-order hold between them.

    Unknown values are NaN. In a gap, a measured load is an AR(1) process of this `sd`.
    """

    steps: np.ndarray
    values: np.ndarray
    measured: bool = True
    ar_coefficient: float = 0.0
    sd: float = 0.0
    input: str = ""  # the input that an unknown load is one of

    def within(self, steps: slice) -> Samples:
        """The samples whose values are known."""
        where, values = Samples(self.steps, self.values).within(steps)
        return Samples(where[np.isfinite(values)], values[np.isfinite(values)])

    def leaving(self, steps: slice) -> tuple[np.ndarray, np.ndarray]:
        """The samples that a run over `steps` sets out for, and the rows at which it does."""
        first, last = np.searchsorted(self.steps, [steps.start, steps.stop - 1])
        return np.arange(first, last) + 1, self.steps[first:last] + 1 - steps.start


@dataclass
class NoiseLevels:
    """Variances, in SI."""

    sensors: np.ndarray
    loads: np.ndarray  # of a measured load's samples, or of an unknown load itself
    random_walk: np.ndarray  # of each bias, per second
    process: np.ndarray  # of the model error in each coordinate, per second
    ar_coefficient: float = (
        0.0  # the share of an unknown load that lasts from one sample to the next
    )
    impacts: dict[int, np.ndarray] = field(default_factory=dict)  # by load: extra at each sample

    def flat(self) -> np.ndarray:
        return np.concatenate([self.sensors, self.loads, self.random_walk, self.process])

    def with_levels(self, flat: np.ndarray) -> "NoiseLevels":
        ends = np.cumsum([len(self.sensors), len(self.loads), len(self.random_walk)])
        sensors, loads, random_walk, process = np.split(flat, ends)
        return NoiseLevels(sensors, loads, random_walk, process, self.ar_coefficient, self.impacts)


class Block(NamedTuple):
    time: np.ndarray
    measurements: np.ndarray
    forcing: Forcing


@dataclass(frozen=True)
class Series:
    time: np.ndarray
    sensors: list[Samples]  # what the filter may use: nothing, for a held-out sensor
    loads: list[LoadSamples]

    @property
    def measured(self) -> np.ndarray:
        return np.array([load.measured for load in self.loads], bool)

    def envelope(self, width: float) -> tuple[np.ndarray, np.ndarray]:
        """Times, and the sensors' mean square around each, relative to the whole record's."""
        count = int(np.clip((self.time[-1] - self.time[0]) / width, 1, len(self.time) / 4 + 1))
        edges = np.linspace(self.time[0], self.time[-1], count + 1)
        power, weight = np.zeros(count), np.zeros(count)
        for steps, values in self.sensors:
            if len(values) and (variance := values.var()):
                bins = np.searchsorted(edges[1:-1], self.time[steps])
                power += np.bincount(bins, (values - values.mean()) ** 2 / variance, count)
                weight += np.bincount(bins, minlength=count)
        power, weight = (np.convolve(x, [1, 2, 1])[1:-1] for x in (power, weight))
        level = np.divide(power, weight, out=np.ones(count), where=weight > 0)
        return (edges[:-1] + edges[1:]) / 2, level

    def block(
        self, steps: slice, origin: int, noise: NoiseLevels, envelope: tuple[np.ndarray, np.ndarray]
    ) -> Block:
        """The filter's arrays for these steps, in a run that began at the step `origin`."""
        time = self.time[steps]
        measurements = np.full((len(time), len(self.sensors)), np.nan)
        for i, samples in enumerate(self.sensors):
            where, values = samples.within(steps)
            measurements[where - steps.start, i] = values
        forcing = np.zeros((4, len(time), len(self.loads)))
        for j in range(len(self.loads)):
            forcing[:, :, j] = self._forcing(j, np.arange(steps.start, steps.stop), origin, noise)
        fraction, level, decay, variance = forcing
        intensity = np.interp(time, *envelope)
        return Block(time, measurements, Forcing(fraction, level, decay, variance, intensity))

    def _forcing(self, j: int, k: np.ndarray, origin: int, noise: NoiseLevels) -> np.ndarray:
        load, first = self.loads[j], k == origin
        sample = np.searchsorted(load.steps, k)
        ahead, behind = load.steps[sample], load.steps[np.maximum(sample - 1, 0)]
        before = self.time[np.maximum(k - 1, 0)]
        fraction = np.divide(
            self.time[k] - before, self.time[ahead] - before, out=np.ones(len(k)), where=~first
        )
        level = load.values[sample]
        if first[0] and ahead[0] > origin:
            # A run that begins between two samples makes a sample of its first step.
            times = self.time[[behind[0], ahead[0]]]
            level[0] = np.interp(self.time[origin], times, [load.values[sample[0] - 1], level[0]])
        gap = np.isnan(level) & load.measured
        ar_coefficient = np.where(
            gap, load.ar_coefficient, 0.0 if load.measured else noise.ar_coefficient
        )
        ar_coefficient[first] = 0.0
        variance = np.where(gap, load.sd**2, noise.loads[j]) * (1 - ar_coefficient**2)
        if j in noise.impacts:
            variance += noise.impacts[j][sample]
        leaves = (behind == k - 1) | (k <= origin + 1)
        return np.array(
            [fraction, *(leaves * x for x in (np.nan_to_num(level), 1 - ar_coefficient, variance))]
        )

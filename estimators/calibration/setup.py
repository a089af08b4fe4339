"""What the calibration is given: a model, its channels, and what the study says of both."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polyrate.estimators.signals.sampling import usual_interval
from polyrate.estimators.signals.statistics import occupied_share
from polyrate.structures.model import StructureModel


class Prior(NamedTuple):
    """Per estimated parameter, in SI."""

    start: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    drift: np.ndarray  # per root second
    stated: np.ndarray  # whether the study gives its `uncertainty`


@dataclass(frozen=True)
class Signal:
    """One channel's usable samples. A held-out sensor and an unknown load have none."""

    time: np.ndarray
    values: np.ndarray
    aliases: bool = True  # False behind an anti-aliasing filter
    passband: tuple[float, float] = (0.0, np.inf)  # Hz
    free_gain: bool = False
    free_delay: bool = False
    input: str = ""  # for a load, the input that it is one of

    def __bool__(self) -> bool:
        return len(self.time) > 1

    @cached_property
    def interval(self) -> float:
        return usual_interval(self.time)

    @cached_property
    def variance(self) -> float:
        return float(self.values.var() or np.mean(self.values**2)) if self else 0.0

    @cached_property
    def bandwidth(self) -> float:
        """In Hz. Beyond it the spectrum is a flat floor, far below its peak."""
        return occupied_share(self.values) / (2 * self.interval)

    def emptied(self) -> "Signal":
        return replace(self, time=self.time[:0], values=self.values[:0])


class Change(NamedTuple):
    """A time at which stiffnesses may step."""

    time: float
    margin: float = 0.0  # seconds on either side that are not used


@dataclass(frozen=True)
class Setup:
    model: StructureModel
    prior: Prior
    sensors: list[Signal]
    loads: list[Signal]
    bounded: bool = False  # whether the prior's bounds bind
    mass_uncertainty: float | None = None
    changes: tuple[Change, ...] = ()

    @property
    def channels(self) -> list[Signal]:
        return self.sensors + self.loads

    def with_channels(self, channels: list[Signal]) -> "Setup":
        count = len(self.sensors)
        return replace(self, sensors=channels[:count], loads=channels[count:])

    @cached_property
    def used(self) -> np.ndarray:
        return np.array([bool(sensor) for sensor in self.sensors])

    @cached_property
    def measured(self) -> np.ndarray:
        return np.array([bool(load) for load in self.loads], bool)

    @cached_property
    def unknown_inputs(self) -> list[np.ndarray]:
        """For each input that nobody measured, the indices of its loads."""
        owners = np.array([load.input for load in self.loads], str)
        return [np.flatnonzero(owners == name) for name in dict.fromkeys(owners[~self.measured])]

    def is_traffic(self, loads: np.ndarray) -> bool:
        return bool(self.model.wavenumbers[loads].any())

    @cached_property
    def stiffness(self) -> np.ndarray:
        """For each estimated parameter, whether it is a stiffness. The others are damping."""
        return self.model.structure.is_stiffness()[self.model.estimated]

    @cached_property
    def interval(self) -> float:
        """The fastest sensor's, at whose samples an unknown load is held."""
        return min(sensor.interval for sensor in self.sensors if sensor)

    @cached_property
    def omega(self) -> np.ndarray:
        """The study's frequencies, of the modes that get dynamics. The others are static.

        They reach well past the Nyquist frequency, since the study's stiffness may be too high.
        """
        omega = self.model.core.modes(self.model.core.start)[0]
        return omega[
            : min(max(3, np.sum(omega * self.model.interval < 1.7 * np.pi)), self.model.true_modes)
        ]

    @property
    def period(self) -> float:
        return float(2 * np.pi / self.omega[0])

    @cached_property
    def top(self) -> float:
        """The highest frequency that is fitted, in Hz. Far above the modes there is only noise."""
        span = max(np.ptp(sensor.time) for sensor in self.sensors if sensor)
        top = 3 * self.omega[-1] / (2 * np.pi)
        if self.loads and self.measured.all():
            # Where an input holds only its noise, nothing answers it, and that would pass for mass.
            top = min(top, max(3 / self.period, *(load.bandwidth for load in self.loads)))
        return min(0.5 / self.interval, max(top, 500 / span))

"""The setup of a linear structure: which modes and which frequencies are fitted."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polyrate.estimators.likelihoods.setup import Setup
from polyrate.estimators.signals.statistics import occupied_share
from polyrate.structures.model import StructureModel

FEWEST_MODES = 3  # are dynamic, however slow the sampling
# Modes are dynamic up to this many times the Nyquist frequency, as the start may be too stiff.
DYNAMIC_UP_TO = 1.7
BEYOND_MODES = 3.0  # times the highest mode: above that there is only noise
FEWEST_FREQUENCIES = 500  # in the fit, so that the noise is well known


class Change(NamedTuple):
    """A time at which stiffnesses may step."""

    time: float
    margin: float = 0.0  # seconds on either side that are not used


@dataclass(frozen=True)
class LinearSetup(Setup):
    model: StructureModel
    changes: tuple[Change, ...] = ()

    def is_traffic(self, loads: np.ndarray) -> bool:
        return bool(self.model.wavenumbers[loads].any())

    @cached_property
    def interval(self) -> float:
        """The fastest sensor's, at whose samples an unknown load is held."""
        return min(sensor.interval for sensor in self.sensors if sensor)

    @cached_property
    def omega(self) -> np.ndarray:
        """The starting circular frequencies of the dynamic modes. The others respond statically."""
        omega = self.model.core.modes(self.model.core.start)[0]
        count = np.sum(omega * self.model.interval < DYNAMIC_UP_TO * np.pi)
        return omega[: min(max(FEWEST_MODES, count), self.model.true_modes)]

    @property
    def period(self) -> float:
        return float(2 * np.pi / self.omega[0])

    @cached_property
    def top(self) -> float:
        """The highest frequency that is fitted, in Hz."""
        span = max(np.ptp(sensor.time) for sensor in self.sensors if sensor)
        top = BEYOND_MODES * self.omega[-1] / (2 * np.pi)
        if self.loads and self.measured.all():
            # Where an input holds only its noise, nothing answers it, and that would pass for mass.
            bandwidths = (occupied_share(x.values) / (2 * x.interval) for x in self.loads)
            top = min(top, max(BEYOND_MODES / self.period, *bandwidths))
        return min(0.5 / self.interval, max(top, FEWEST_FREQUENCIES / span))

"""What either likelihood is given: a model, its channels, and what is known beforehand."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from polyrate.estimators.likelihoods.gaussian import Gaussian
from polyrate.schemas.record import Channel
from polyrate.structures.model import StructureModel
from polyrate.structures.nonlinear import NonlinearModel


class Prior(NamedTuple):
    """What the study says of each estimated parameter, in SI."""

    start: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    drift: np.ndarray  # per root second
    stated: np.ndarray  # whether the study gives its `uncertainty`


@dataclass(frozen=True)
class Setup:
    """Each likelihood extends this with what it alone needs."""

    model: StructureModel | NonlinearModel
    prior: Prior
    sensors: list[Channel]  # one that is held out has no samples
    loads: list[Channel]  # nor has one that nobody measured
    bounded: bool = False  # whether the prior's bounds bind
    mass_uncertainty: float | None = None
    # What other records have shown. It replaces the study's prior on the unknowns that it names.
    learnt: Gaussian | None = field(default=None, kw_only=True)

    @property
    def channels(self) -> list[Channel]:
        return self.sensors + self.loads

    def with_channels(self, channels: list[Channel]) -> Self:
        count = len(self.sensors)
        return replace(self, sensors=channels[:count], loads=channels[count:])

    @cached_property
    def used(self) -> np.ndarray:
        """For each sensor, whether it is in the fit."""
        return np.array([bool(sensor) for sensor in self.sensors])

    @cached_property
    def measured(self) -> np.ndarray:
        """For each load, whether it was measured."""
        return np.array([bool(load) for load in self.loads], bool)

    @cached_property
    def unknown_inputs(self) -> list[np.ndarray]:
        """For each input that nobody measured, the indices of its loads."""
        owners = np.array([load.input for load in self.loads], str)
        return [np.flatnonzero(owners == name) for name in dict.fromkeys(owners[~self.measured])]

    @cached_property
    def stiffness(self) -> np.ndarray:
        """For each estimated parameter, whether it is a stiffness. A user's model has none."""
        if structure := getattr(self.model, "structure", None):
            return structure.is_stiffness()[self.model.estimated]
        return np.zeros(len(self.prior.start), bool)

    @cached_property
    def vital(self) -> np.ndarray:
        """For each estimated parameter, whether the result is in doubt if that parameter is.

        Damping is often out of the data's reach, and that does the rest no harm. Of a user's model
        nothing is known, so all its parameters count.
        """
        return self.stiffness | (not hasattr(self.model, "structure"))

    @property
    def interval(self) -> float:
        """The sampling interval in seconds by which a clock's error is judged."""
        return self.model.interval

    @property
    def period(self) -> float:
        """That of the slowest vibration that matters, in seconds."""
        raise NotImplementedError

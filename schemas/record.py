"""A record after ingestion: every channel in SI, on its own times."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from polyrate.schemas.channels import Corner

SI_UNITS = ("m", "m/s", "m/s^2", "rad", "rad/s", "rad/s^2", "N", "N*m", "m/m")


GAP = 1.75  # a longer step than this many usual ones is a gap; jitter stays below it


class Use(IntEnum):
    """What becomes of a sample. The first three are steps of the timeline."""

    used = 0
    rejected = 1
    held_out = 2
    left_out = 3  # by the study's `rate`
    outside = 4  # of the record, once its clock is corrected


def usual_interval(time: np.ndarray) -> float:
    """The mean time from one sample to the next, gaps aside. Jitter does not upset it."""
    if len(time) < 2:
        return np.inf
    steps = np.diff(time)
    usual = steps[steps < GAP * np.median(steps)].mean()
    return float(np.ptp(time) / np.round(steps / usual).clip(1).sum())


@dataclass(frozen=True)
class Channel:
    """One sensor's or input's samples, at every stage from ingestion to the filter.

    A channel is false if it has fewer than two samples. That is how a load that nobody measured,
    or a sensor that is held out, keeps its place in a list.
    """

    # From ingestion: all samples within the window. `rate` is not applied yet.
    time: np.ndarray  # seconds after the record's first sample, `delay` removed, increasing
    values: np.ndarray  # SI and finite, with `minus` and `offset` taken off
    source: str = ""  # file and column, for messages
    offset: float = 0.0
    quiet_noise: float | None = None  # standard deviation within the quiet window
    base: np.ndarray | None = None  # what `minus` took off, in SI
    unit: str = ""  # one of SI_UNITS, or none for type = "other"
    unit_assumed: bool = False  # neither the file nor the study says, so the numbers count as SI

    # From screening, and from what the study says of the channel.
    use: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int8))  # a Use for each sample
    faults: dict[str, np.ndarray] = field(
        default_factory=dict
    )  # the faulty samples' times, by kind
    held_out: bool = False
    aliases: bool = True  # False behind an anti-aliasing filter
    filters: dict[str, Corner] = field(default_factory=dict)  # the logger's, by kind
    passband: tuple[float, float] = (0.0, np.inf)  # in Hz: the frequencies that are fitted
    free_gain: bool = False
    free_delay: bool = False
    input: str = ""  # for a load, the input that it is one of

    # Once it is placed on the timeline: the step of each sample.
    steps: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    def __bool__(self) -> bool:
        return len(self.time) > 1

    @cached_property
    def interval(self) -> float:
        """The usual time from one sample to the next, in seconds."""
        return usual_interval(self.time)

    @cached_property
    def variance(self) -> float:
        """Of the values; for a constant, its square."""
        return float(self.values.var() or np.mean(self.values**2)) if self else 0.0

    def rows(self, kept: "np.ndarray | slice") -> "Channel":
        """The channel with only these samples."""
        use, steps = (x[kept] if len(x) else x for x in (self.use, self.steps))
        time, values = self.time[kept], self.values[kept]
        return replace(self, time=time, values=values, use=use, steps=steps, base=None)

    def emptied(self) -> "Channel":
        return self.rows(slice(0))

    def within(self, steps: slice) -> "Channel":
        """The samples at these steps of the timeline."""
        return self.rows(slice(*np.searchsorted(self.steps, [steps.start, steps.stop])))


@dataclass(frozen=True)
class Record:
    channels: dict[str, Channel]  # by sensor or measured input
    digest: str = ""  # SHA-256 of the content of the files that were read
    warnings: list[str] = field(default_factory=list)
    start: float | None = None  # of time zero, in seconds since 1970, where the files have dates
    conditions: dict[str, float] = field(default_factory=dict)  # their means; temperatures in degC

    @property
    def span(self) -> tuple[float, float]:
        """The times of the first sample and of the last."""
        times = [channel.time for channel in self.channels.values()]
        return float(min(time[0] for time in times)), float(max(time[-1] for time in times))

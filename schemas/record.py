"""A record after ingestion: every channel in SI, on its own times."""

from dataclasses import dataclass, field

import numpy as np

SI_UNITS = ("m", "m/s", "m/s^2", "rad", "rad/s", "rad/s^2", "N", "N*m", "m/m")


@dataclass(frozen=True)
class Channel:
    """All of one sensor's or input's samples within the window. `rate` is not applied yet."""

    time: np.ndarray  # seconds after the record's first sample, `delay` removed, increasing
    values: np.ndarray  # SI and finite, with `minus` and `offset` taken off
    source: str = ""  # file and column, for messages
    offset: float = 0.0
    quiet_noise: float | None = None  # standard deviation within the quiet window
    base: np.ndarray | None = None  # what `minus` took off, in SI
    unit: str = ""  # one of SI_UNITS, or none for type = "other"
    unit_assumed: bool = False  # neither the file nor the study says, so the numbers count as SI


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

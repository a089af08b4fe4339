"""A saved calibration: all that was learnt of an installation, as JSON. All is in SI."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, model_validator

from polyrate.schemas.findings import Finding
from polyrate.schemas.warm_start import WarmStart

KIND = "polyrate calibration"
Matrix = list[list[float]]


class _Part(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class ChannelCalibration(_Part):
    """A channel reads gain * truth, and its clock is late by delay + slip * (time - origin).

    Smaller errors of gain and delay are among the unknowns. The rest is of the last record.
    """

    gain: float = 1.0
    delay: float = 0.0
    slip: float = 0.0
    origin: float = 0.0
    start: float = 0.0  # the time of its first sample
    offset: float = 0.0  # that was taken off its values
    logged_interval: float = 0.0  # between its samples, before the study's `rate`
    interval: float = 0.0  # between those that were fitted; zero if none was
    aliases: bool = True
    mean: float = 0.0  # of those, with the gain undone
    sd: float = 0.0
    correlation: float = 0.0  # from one sample to the next, with which a gap in an input is bridged
    output_error: float = 0.0


class FilterNoise(_Part):
    """The filter's noise, as `NoiseLevels` explains it."""

    sensors: list[float]
    loads: list[float]
    ar_coefficients: list[float]
    random_walk: list[float]
    bias_covariance: Matrix
    correlation: Matrix
    intensity: float  # the factor on the process noise while the sensors move by their `sd`


class LinearFilter(_Part):
    likelihood: Literal["whittle"] = "whittle"
    omega: list[float]  # of the model's modes
    process: list[float]  # each one's process-noise density
    misses: tuple[float, float]  # the median output error, and its part that passes for noise


class NonlinearFilter(_Part):
    likelihood: Literal["innovations"] = "innovations"
    density: Matrix  # of the process noise
    sizes: list[float]  # of the model's own states and its loads
    longest_substep: float
    period: float


class StoredCalibration(_Part):
    kind: Literal["polyrate calibration"] = "polyrate calibration"
    format: Literal[1] = 1
    estimator: str  # the VERSION that made it
    study: str  # as TOML
    study_path: str  # from whose folder the study's files are found
    files: dict[str, str]  # the SHA-256 of each file that the study's model names
    records: dict[str, str]  # the SHA-256 of each record's data
    doubts: list[Finding]  # its findings that are worse than `good`

    unknowns: list[str]  # that all records share, such as "parameters/k_1". Sizes are logarithms
    mean: list[float]
    covariance: Matrix
    scatter: Matrix  # the covariance between records
    start: WarmStart  # the last record's own unknowns, and the prior's scales

    channels: dict[str, ChannelCalibration]  # the sensors and the measured inputs
    interval: float  # the fastest sampling interval
    biased: list[str]  # the channels whose bias was estimated unasked
    noise: FilterNoise
    filter: LinearFilter | NonlinearFilter

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        rows: list[list] = [
            self.mean,
            self.covariance,
            self.scatter,
            *self.covariance,
            *self.scatter,
        ]
        if any(len(row) != len(self.unknowns) for row in rows):
            raise ValueError("its mean, covariance and scatter do not go with its unknowns")
        return self

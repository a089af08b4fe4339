"""summary.json: what a run found, and how far to trust it."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel

from polyrate.schemas.findings import Finding, Verdict


class ParameterResult(BaseModel):
    value: float
    sd: float
    random_sd: float | None = None  # the part of `sd` that varies from record to record
    scatter: float | None = None  # where records were pooled: the sd from one record to another
    identified: bool
    start: float
    trades_with: list[str] = []
    bound_steps: int = 0  # steps at which one of its bounds was active
    true: float | None = None  # from [reference]
    error_percent: float | None = None


class ChannelResult(BaseModel):
    """What was read, of a sensor or a measured input."""

    peak: float | None = None  # the largest magnitude, with the offset taken off
    unit: str | None = None  # its SI unit
    unit_assumed: bool = False  # neither the file nor the study states a unit


class SensorResult(ChannelResult):
    samples: int
    noise: float | None = None  # standard deviation in SI, as the filter used it
    noise_source: Literal["study", "quiet", "estimated"] | None = None
    rms_percent: float | None = None  # RMS of measured minus estimated, over RMS measured
    nis: float | None = None  # mean squared normalised innovation; 1 when all is well
    correlation: float | None = None  # share of the innovations that their own past predicts
    rejected: int = 0
    holdout: bool = False
    left_out_percent: float | None = None  # as rms_percent, on the samples that `rate` left out
    output_error_percent: float | None = None  # the model's own error, beyond the noise
    band_percent: float | None = None  # RMS of the estimate's sd, over RMS measured
    gain: float | None = None  # what it reads over the truth, where that was estimated
    delay: float | None = None  # seconds by which its clock is late in mid-record, likewise
    slip: float | None = None  # seconds per second by which that grows


class InputResult(ChannelResult):
    measured: bool
    noise: float  # of a measured input; for an estimated load, its fitted level between impacts
    noise_source: Literal["study", "quiet", "estimated"]
    gain: float | None = None  # what it reads over the truth, where that was estimated
    delay: float | None = None  # seconds by which its clock is late in mid-record, likewise
    slip: float | None = None  # seconds per second by which that grows


class Rainflow(BaseModel):
    edges: list[float]  # of the bins of range
    counts: list[float]  # cycles in each bin; a half cycle counts 0.5
    wohler_exponent: float
    equivalent_range: float  # does the same damage in one cycle a second


class OutputResult(BaseModel):
    peak: float  # the largest magnitude, in SI
    peak_sd: float
    peak_time: float
    rms: float
    band_percent: float | None = None  # RMS of its sd, over `rms`
    rainflow: Rainflow | None = None  # of a strain


class Banded(BaseModel):
    value: float = 0.0
    sd: float = 0.0


class ElementResult(BaseModel):
    """Of a storey, bar or spring with `hysteresis`, in SI."""

    yielded: bool | None  # None if the data cannot tell
    time: float | None = None  # at which it first passed its yield deformation
    peak_deformation: Banded
    peak_force: Banded
    residual_deformation: Banded = Banded()  # once the structure has come to rest
    dissipated_energy: Banded = Banded()  # by yielding
    ductility: Banded | None = None  # like the next, unknown if it stayed elastic
    exponent: float | None = None  # of its Bouc-Wen law


class Event(BaseModel):
    kind: Literal["stiffness_change", "yielding"]
    parameter: str
    time: float
    percent: float | None = None


class PooledRecord(BaseModel):
    """What one of several records says on its own."""

    verdict: Verdict
    values: dict[str, float] = {}  # by parameter
    sd: dict[str, float] = {}


# Against the best fit before it: it took its place; it is the same maximum; it is a lower one.
Outcome = Literal["better", "same", "worse"]


class Climb(BaseModel):
    """One climb of the search, from a start to a maximum of the posterior."""

    start: str  # in words
    rounds: int  # of the optimiser
    frequency_hz: float | None = None  # the first, where it ended
    output_error_percent: float  # the worst sensor's, there
    outcome: Outcome = "better"


class Summary(BaseModel):
    format: Literal[1] = 1
    run_id: str | None = None
    verdict: Verdict
    warnings: list[str] = []
    findings: list[Finding] = []  # the warnings, each with its code and evidence
    steps: int = 0
    seconds_per_step: float = 0.0
    passes: float = 0.0  # all steps filtered, forward or backward, over `steps`
    filter: str = "ukf"
    smoothed: bool = False
    configuration: str | None = None
    calibration: str | None = None  # the SHA-256 of the one that was applied
    records: dict[str, PooledRecord] = {}  # by name, where several were pooled
    motion_of: str | None = None  # the one of them that the motion, sensors and outputs are of
    start: datetime | None = None  # of the record, where its files have dates
    duration: float | None = None
    amplitude: float | None = None  # the 99th percentile of the motion's magnitude
    conditions: dict[str, float] = {}  # each one's mean, where the record holds it
    parameters: dict[str, ParameterResult] = {}
    alternatives: list[dict[str, float]] = []  # other values that fit about as well
    search: list[Climb] = []  # in order
    suggested_sensor: str | None = None  # the DOF at which one would best settle what is open
    events: list[Event] = []
    mass_factors: dict[str, float] = {}  # on the study's masses, where they were estimated
    frequencies_hz: list[float] = []
    frequencies_sd_hz: list[float] = []
    damping_ratios: list[float] = []
    sensors: dict[str, SensorResult] = {}
    inputs: dict[str, InputResult] = {}
    outputs: dict[str, OutputResult] = {}
    elements: dict[str, ElementResult] = {}
    process_noise: float = 0.0
    constrained_steps: int = 0
    errors: dict[str, float] = {}
    baselines: dict[str, dict[str, float]] = {}  # like `errors`, by method

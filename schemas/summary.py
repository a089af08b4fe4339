"""summary.json: what a run found, and how far to trust it."""

from typing import Literal

from pydantic import BaseModel

Verdict = Literal["good", "doubtful", "failed"]


class ParameterResult(BaseModel):
    value: float
    sd: float
    identified: bool
    start: float
    trades_with: list[str] = []
    bound_steps: int = 0  # steps at which one of its bounds was active
    true: float | None = None  # from [reference]
    error_percent: float | None = None


class SensorResult(BaseModel):
    samples: int
    noise: float | None = None  # standard deviation in SI, as the filter used it
    noise_source: Literal["study", "quiet", "estimated"] | None = None
    rms_percent: float | None = None  # RMS of measured minus estimated, over RMS measured
    nis: float | None = None  # mean squared normalised innovation; 1 when all is well
    correlation: float | None = None  # share of the innovations that their own past predicts
    rejected: int = 0
    holdout: bool = False
    left_out_percent: float | None = None  # as rms_percent, on the samples that `rate` left out


class InputResult(BaseModel):
    measured: bool
    noise: float  # of a measured input; for an estimated load, its fitted level between impacts
    noise_source: Literal["study", "quiet", "estimated"]


class Summary(BaseModel):
    format: Literal[1] = 1
    run_id: str | None = None
    verdict: Verdict
    warnings: list[str] = []
    steps: int = 0
    seconds_per_step: float = 0.0
    passes: float = 0.0  # all steps filtered, tuning included, over `steps`
    filter: str = "ukf"
    smoothed: bool = False
    configuration: str | None = None
    parameters: dict[str, ParameterResult] = {}
    frequencies_hz: list[float] = []
    frequencies_sd_hz: list[float] = []
    damping_ratios: list[float] = []
    sensors: dict[str, SensorResult] = {}
    inputs: dict[str, InputResult] = {}
    process_noise: float = 0.0
    constrained_steps: int = 0
    errors: dict[str, float] = {}
    baselines: dict[str, dict[str, float]] = {}  # like `errors`, by method

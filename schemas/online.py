"""The saved state of an online filter, as JSON. Times are seconds on the loggers' common clock."""

from dataclasses import dataclass, field
from typing import Literal

from pydantic import BaseModel


@dataclass
class LoggerState:
    """Of one channel's rows, as they were read."""

    rows: int = 0
    first: float | None = None  # the first row's own time
    recent: tuple[float, ...] = ()  # the first few samples' times, until the rate has been checked
    checked: bool = False
    # Where another logger has the `minus` column, each one's rows wait here for the other's.
    time: list[float] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    factor: float | None = None  # from its column's unit to SI


@dataclass
class ReaderState:
    channels: dict[str, LoggerState]  # by name; and by <name>.minus for such a column
    dated: bool | None = None
    origin: int | None = None  # the whole second from which times count


class LaneState(BaseModel):
    """One channel's samples that wait to be filtered, and how far its logger has come."""

    time: list[float] = []
    values: list[float] = []
    first: float | None = None  # the time of its first sample, before any correction
    until: float | None = None  # its logger has delivered all up to here
    closed: float | None = None  # no sample up to here is taken any more
    heard_at: float | None = None  # the newest time of any logger when it last delivered
    span: float = 0.0  # of its last chunk
    node: float | None = None  # the last time at which a load that follows it changed its slope
    tick: float = -1.0  # the last of the study's `rate` that got a sample
    memory: list[float] = []  # of the filter that undoes its logger's
    late: int = 0
    silent: bool = False


class StreamState(BaseModel):
    lanes: dict[str, LaneState]
    zero: float | None = None  # the first sample's time
    last: float | None = None  # the last step's
    fresh: bool = True  # whether the next step starts the filter anew


class FilterState(BaseModel):
    x: list[float]
    covariance: list[list[float]]
    time: float | None
    usual: list[float]  # the gate's, like the next
    alarmed: list[bool]
    amplitude: list[float]  # the running sums of the sensors' squares, and of their number
    misfit: list[float]  # the same for each sensor's innovations
    steps: int  # since the misfit was last looked at


class FilterSnapshot(BaseModel):
    kind: Literal["polyrate online filter"] = "polyrate online filter"
    format: Literal[1] = 1
    calibration: str  # the SHA-256 of its content
    reader: ReaderState
    stream: StreamState
    filter: FilterState
    warnings: dict[str, str] = {}

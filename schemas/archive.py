"""What `reprocess` writes: an archive's summary.json, and its trend.parquet."""

from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandera.pandas as pa
from pydantic import BaseModel, Field

LASTING = 3  # records: the fewest that make a level, before a change and after it
DOUBTFUL_COUNTS = (
    "More than two thirds of the records are doubtful, so they count towards a change. Read "
    "their warnings: a change may be a sensor's, or be laid on the wrong parameter."
)


class Change(BaseModel):
    record: str  # the first that shows it
    parameter: str
    percent: float  # for a gradual one, so far
    interval: tuple[float, float] | None = None  # of `percent`, at 95%
    kind: Literal["step", "gradual"] = "step"

    def __str__(self) -> str:
        verb = "rose" if self.percent > 0 else "fell"
        by, since = ("gradually by", "from about") if self.kind == "gradual" else ("by", "from")
        size = f"{abs(self.percent):.1f}%"
        if self.interval:
            size += " (95% interval: {:.1f} to {:.1f}%)".format(*sorted(map(abs, self.interval)))
        return f"{self.parameter} {verb} {by} {size} {since} record {self.record}"


class Dependence(NamedTuple):
    """Of a parameter on a condition, as shares of its value in the usual conditions."""

    parameter: str
    condition: str
    kind: str
    lag: float  # hours by which the structure follows a temperature
    x: np.ndarray  # the condition in each record that counts
    effects: np.ndarray  # what is left there, once all else is taken off
    outside: np.ndarray  # whether that record's lay beyond those before it
    grid: np.ndarray
    fit: np.ndarray
    sd: np.ndarray


class ArchiveSummary(BaseModel):
    format: Literal[1] = 1
    run_id: str | None = None
    processed: list[str] = []
    skipped: list[str] = []
    failed: list[str] = []
    waiting: list[str] = []  # still being written
    reasons: dict[str, str] = {}  # why each failed
    poor: dict[str, str] = {}  # the verdict of each result that can raise no alarm
    doubtful_counts: bool = False  # most results are doubtful, so that is not poor here
    changes: list[Change] = []
    unconfirmed: list[Change] = []  # shown only by records whose conditions are new: no alarm
    outside: dict[str, list[str]] = {}  # by record, the conditions beyond those seen before it
    unknown: dict[str, list[str]] = {}  # by record, those that it lacks. It does not count
    warnings: list[str] = []
    out: Path = Field(default=Path(), exclude=True)

    @property
    def counted(self) -> int:
        return len(self.processed) + len(self.skipped) - len({*self.poor, *self.unknown})

    @property
    def too_few(self) -> bool:
        """Whether no change could have been found, for want of records that count."""
        return self.counted < 2 * LASTING

    @property
    def caveat(self) -> str:
        return DOUBTFUL_COUNTS if self.doubtful_counts else ""

    @property
    def counts(self) -> str:
        lists = ("processed", "skipped", "failed", "waiting")
        return "Records: " + ", ".join(f"{len(getattr(self, name))} {name}" for name in lists)


TREND = pa.DataFrameSchema(
    {
        "record": pa.Column(str),
        "parameter": pa.Column(str),
        "value": pa.Column(float, nullable=True),
        "sd": pa.Column(float, pa.Check.ge(0), nullable=True),
        "kind": pa.Column(str, pa.Check.isin(["parameter", "frequency"])),
        "identified": pa.Column(bool),
        "verdict": pa.Column(str, pa.Check.isin(["good", "doubtful", "failed"])),
        "time": pa.Column("datetime64[us]", nullable=True, required=False),
        "random_sd": pa.Column(float, pa.Check.ge(0), nullable=True, required=False),
        "compensated": pa.Column(float, nullable=True, required=False),
        "compensated_sd": pa.Column(float, pa.Check.ge(0), nullable=True, required=False),
        "level": pa.Column(float, nullable=True, required=False),
        "outside": pa.Column(bool, required=False),
        "^(amplitude$|condition_)": pa.Column(float, nullable=True, required=False, regex=True),
    },
    unique=["record", "kind", "parameter"],
    coerce=True,
    strict=True,
)

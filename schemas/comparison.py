"""What `compare` finds: the rows of comparison.csv, best first."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from polyrate.schemas.findings import Verdict
from polyrate.schemas.summary import Summary

Basis = Literal["error", "parameter_error", "spread_and_held_out", "spread", "held_out", "nothing"]


class Ranked(BaseModel):
    configuration: str
    rank: int = 0
    verdict: Verdict
    score: float | None = None  # what the rank goes by; less is better
    error_percent: float | None = None  # mean RMS error of the states, against the reference
    parameter_error_percent: float | None = None  # mean of the absolute errors
    spread_percent: float | None = None  # mean of the parameters' sd over their size
    held_out_percent: float | None = None  # mean RMS error on the held-out sensors
    unidentified: list[str] = []
    sensors: list[str] = []
    dropped: str | None = None
    worth: float | None = None  # of the dropped sensor: the score without it, over that with all


class Comparison(BaseModel):
    run_id: str | None = None  # the parent's
    basis: Basis
    ranking: list[Ranked]
    summaries: dict[str, Summary]
    out: Path = Path()

    @property
    def failed(self) -> list[str]:
        """A run that fails for want of a dropped sensor is a finding, and is not among these."""
        return [r.configuration for r in self.ranking if r.verdict == "failed" and not r.dropped]

    @property
    def ranked_by(self) -> str:
        return {
            "error": "the states' mean RMS error against the reference",
            "parameter_error": "the parameters' mean error against the reference",
            "spread_and_held_out": "the parameters' standard deviations and the held-out error",
            "spread": "the parameters' standard deviations",
            "held_out": "the error on held-out sensors",
            "nothing": "the verdict alone, for want of a reference, parameters or held-out sensors",
        }[self.basis]

"""What the trend needs of each record's result, in one file, so that a tick need not open them all.

It is only a cache: an entry counts while its result folder is as it was.
"""

import os
from datetime import datetime
from itertools import zip_longest
from pathlib import Path
from typing import Self

from pydantic import BaseModel, ConfigDict

from polyrate.schemas.findings import Verdict
from polyrate.schemas.manifest import SUMMARY
from polyrate.schemas.summary import Summary
from polyrate.tasks.archive.notes import HiddenFile
from polyrate.tracking.folders import is_whole
from polyrate.tracking.outbox import PROVENANCE, Provenance

Row = tuple[str, float, float | None, float | None, bool]  # name, value, sd, random sd, identified


class Result(BaseModel):
    """Of one record."""

    model_config = ConfigDict(ser_json_inf_nan="constants")

    fingerprint: str
    key: str  # of its MLflow run
    verdict: Verdict
    failed: bool  # it has no estimate
    why: str  # its first warnings, unless it is good
    start: datetime | None
    duration: float | None
    amplitude: float | None
    conditions: dict[str, float]
    parameters: list[Row]
    frequencies: list[tuple[float, float | None]]  # with their sds
    logged: bool = False
    has_report: bool = False
    mark: tuple[int, int] | None = None  # of its folder, when this was read

    @classmethod
    def of(cls, run: Provenance, summary: Summary) -> Self:
        warnings = summary.warnings[:3] if summary.steps else summary.warnings
        return cls(
            fingerprint=run.fingerprint,
            key=run.key,
            failed=not summary.steps,
            why=" ".join(warnings) * (summary.verdict != "good"),
            parameters=[
                (name, p.value, p.sd, p.random_sd, p.identified)
                for name, p in summary.parameters.items()
            ],
            frequencies=list(zip_longest(summary.frequencies_hz, summary.frequencies_sd_hz)),
            logged=summary.run_id is not None,
            **summary.model_dump(
                include={"verdict", "start", "duration", "amplitude", "conditions"}
            ),
        )


class Index(HiddenFile):
    file_name = ".polyrate-index.json"

    results: dict[str, Result] = {}  # by record


def read_result(folder: Path, known: Result | None = None) -> Result | None:
    """The whole result in a folder, if there is one. It is `known`, if nothing there changed."""
    try:
        mark = os.stat(folder).st_mtime_ns, os.stat(f"{folder}/{SUMMARY}").st_mtime_ns
        if known and known.mark == mark and known.logged:
            return known
        run = Provenance.model_validate_json((folder / PROVENANCE).read_bytes())
        result = Result.of(run, Summary.model_validate_json((folder / SUMMARY).read_bytes()))
    except (OSError, ValueError):
        return None
    result.mark, result.has_report = mark, (folder / "report.html").exists()
    return result if is_whole(folder) else None

"""`polyrate calibrate`: several records pooled into one calibration, which is saved and logged."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from polyrate.analysis.saved import check_target
from polyrate.flows.launch import PathLike, absolute, launched
from polyrate.schemas.summary import Summary
from polyrate.tasks.job import PoolJob
from polyrate.tasks.progress import tell
from polyrate.tracking.home import home


def calibrate_study(study: PathLike, records: Sequence[PathLike], out: PathLike) -> Summary:
    """Writes the calibration to the file `out`, unless the verdict is "failed"."""
    job = PoolJob(absolute(study), tuple(map(absolute, records)), absolute(out))
    tell("Reading the records")
    _ = job.records  # refuses bad input before any server starts
    check_target(job.out)
    # Beside the MLflow store, so that its artifacts are links and not copies.
    with tempfile.TemporaryDirectory(prefix="calibrate-", dir=home()) as stage, launched():
        from polyrate.flows.pipelines import calibrate, result

        return result(calibrate, job, Path(stage))

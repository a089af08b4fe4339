"""`polyrate run`: one study on one record."""

import os

from polyrate.flows.launch import PathLike, absolute, launched, out_folder
from polyrate.schemas.manifest import RESULTS
from polyrate.schemas.study import Study
from polyrate.schemas.summary import Summary
from polyrate.tasks.job import Job
from polyrate.tasks.progress import tell
from polyrate.tracking.folders import check_out, claim


def run_study(
    study: PathLike | Study,
    record: PathLike | None = None,
    configuration: str | None = None,
    out: PathLike | None = None,
    calibration: PathLike | None = None,
) -> Summary:
    """Estimates motion and parameters from a record, writes the results and logs them to MLflow.

    `study` is a file, or what `load_study` gives. `calibration` is the file of one to apply.
    `record` defaults to the study's folder, and `out` to ./polyrate-<the study's name>.
    Bad input raises InputError before any server starts. If the filter diverges, the summary
    has the verdict "failed", with the reason in its warnings.
    """
    return run_job(job_for(study, record, configuration, calibration), out)


def job_for(
    study: PathLike | Study,
    record: PathLike | None,
    configuration: str | None = None,
    calibration: PathLike | None = None,
) -> Job:
    saved = None if calibration is None else absolute(calibration)
    if isinstance(study, str | os.PathLike):
        path = absolute(study)
        return Job(
            path,
            path.parent if record is None else absolute(record),
            configuration,
            calibration_path=saved,
        )
    from polyrate.analysis.arguments import as_study, own_folder

    given = as_study(study)
    folder = own_folder(given) if record is None else absolute(record)
    return Job(given.path, folder, configuration, calibration_path=saved).with_study(given)


def run_job(job: Job, out: PathLike | None) -> Summary:
    tell("Reading the record")
    _ = job.aligned, job.calibration  # refuses bad input before any server starts
    out = out_folder(out, job.study.name)
    check_out(out, RESULTS)
    with claim(out) as stage, launched():
        from polyrate.flows.pipelines import result, run

        return result(run, job, stage, out)

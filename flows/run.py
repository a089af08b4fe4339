"""`polyrate run`: one study on one record."""

from polyrate.flows.launch import PathLike, absolute, launched, out_folder
from polyrate.schemas.summary import Summary
from polyrate.tasks.job import RESULTS, Job
from polyrate.tasks.progress import tell
from polyrate.tracking.folders import check_out, claim


def run_study(
    study: PathLike,
    record: PathLike | None = None,
    configuration: str | None = None,
    out: PathLike | None = None,
) -> Summary:
    """Estimates motion and parameters from a record, writes the results and logs them to MLflow.

    `record` defaults to the study's folder, and `out` to ./polyrate-<the study's name>.
    Bad input raises InputError before any server starts. If the filter diverges, the summary
    has the verdict "failed", with the reason in its warnings.
    """
    return run_job(job_for(study, record, configuration), out)


def job_for(study: PathLike, record: PathLike | None, configuration: str | None = None) -> Job:
    study = absolute(study)
    return Job(study, study.parent if record is None else absolute(record), configuration)


def run_job(job: Job, out: PathLike | None) -> Summary:
    tell("Reading the record")
    _ = job.aligned  # refuses bad input before any server starts
    out = out_folder(out, job.study.name)
    check_out(out, RESULTS)
    with claim(out) as stage, launched():
        from polyrate.flows.pipelines import result, run

        return result(run, job, stage, out)

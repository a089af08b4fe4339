"""The pipeline's steps as Prefect tasks, and the pipeline of one job."""

from pathlib import Path
from typing import Any

from prefect import Task, task

from polyrate.analysis.alignment import Aligned
from polyrate.analysis.api import write_results
from polyrate.analysis.estimation import estimate as estimation
from polyrate.analysis.estimation.estimate import Estimate
from polyrate.analysis.evaluation import summary as evaluation
from polyrate.analysis.pipeline import Analysed, analyse_pooled
from polyrate.analysis.report import write_report, write_summary
from polyrate.analysis.saved import write_sealed
from polyrate.estimators.inference.linear.infer import warm_start
from polyrate.readers.ingest import write_record
from polyrate.schemas.errors import EstimationError
from polyrate.schemas.manifest import INGESTED
from polyrate.schemas.record import Record
from polyrate.schemas.summary import Summary
from polyrate.tasks.job import Job, Outcome, PoolJob
from polyrate.tasks.options import STEP
from polyrate.tasks.output import track as tracking
from polyrate.tasks.progress import tell
from polyrate.tracking.folders import SUMMARY, publish, seal
from polyrate.tracking.outbox import Provenance
from polyrate.tracking.provenance import end, note_data, note_verdict
from polyrate.tracking.uploader import uploader


@task(**STEP)
def ingest(job: Job, stage: Path) -> Record:
    tell("Reading the record")
    if not (job.ingested or job.summary_only):
        write_record(job.record, stage / INGESTED)
    return job.record


@task(**STEP)
def align(job: Job, record: Record) -> Aligned:
    """The job keeps its record aligned, since the command checked it before any server started."""
    return job.aligned


@task(**STEP)
def estimate(job: Job, aligned: Aligned, stage: Path) -> Estimate:
    folder = None if job.summary_only else stage
    return estimation.estimate(aligned, folder, _progress, job.start, job.calibration)


@task(**STEP)
def evaluate(job: Job, estimate: Estimate) -> Summary:
    tell("Evaluating")
    return evaluation.evaluate(estimate)


@task(**STEP)
def report(job: Job, summary: Summary, stage: Path) -> None:
    tell("Writing the report")
    if not job.summary_only:
        write_report(job.study, summary, stage)
    write_summary(summary, stage)


@task(**STEP)
def track(outcome: Outcome, out: Path) -> Summary:
    """Publishes the results and logs them. The summary gets its run's id, if MLflow answers."""
    tell("Logging to MLflow")
    assert outcome.stage
    publish(outcome.stage, out)
    tracking.track_results(out)
    uploader().wait()
    return Summary.model_validate_json((out / SUMMARY).read_bytes())


@task(**STEP)
def pool(job: PoolJob) -> Analysed:
    return analyse_pooled(job.records, _progress)


@task(**STEP)
def save(job: PoolJob, analysed: Analysed, run: Provenance, stage: Path) -> Summary:
    """Writes the calibration, and logs it with its summary and report."""
    summary = analysed.summary
    if analysed.calibration:
        saved = analysed.calibration()
        run.tags["calibration_sha256"] = saved.digest
        for file in (job.out, stage / "calibration.json"):
            write_sealed(file, saved.content)
    tell("Logging to MLflow")
    write_results(analysed, stage)
    for table in stage.glob("*.parquet"):  # they are of one record, which `run` gives at any time
        table.unlink()
    note_data(run, list(analysed.records.values()))
    note_verdict(run, summary)
    end(run, stage, failed=summary.verdict == "failed")
    seal(stage)
    tracking.track_results(stage)
    uploader().wait()
    return Summary.model_validate_json((stage / SUMMARY).read_bytes())


def _progress(text: str, share: float) -> None:
    tell(text[:1].upper() + text[1:], share)


def analyse(job: Job, run: Provenance, stage: Path) -> Outcome:
    """From a record's files to results in `stage`. A filter that diverges is a result too."""

    def step(task: Task, *arguments: Any) -> Any:
        # Prefect's records of five task runs would take more room than the result.
        return (task.fn if job.summary_only else task)(job, *arguments)

    record = step(ingest, stage)
    note_data(run, [record.digest])
    aligned, start = step(align, record), None
    try:
        estimated = step(estimate, aligned, stage)
        summary = step(evaluate, estimated)
        if job.fingerprint and summary.verdict == "good":
            start = warm_start(estimated.fit)
        del estimated  # the report needs the room
    except EstimationError as error:
        summary = evaluation.evaluate_failure(aligned, error)
        for partial in stage.glob("*.parquet"):
            if partial.name != INGESTED:
                partial.unlink()
    summary.configuration = job.configuration
    summary.calibration = job.calibration.digest if job.calibration else None
    step(report, summary, stage)
    note_verdict(run, summary)
    end(run, stage, failed=summary.verdict == "failed")
    return Outcome(run, summary, stage, start)

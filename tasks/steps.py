"""The pipeline's steps as Prefect tasks, and the pipeline of one job."""

from pathlib import Path
from typing import Any

from prefect import Task, task

from polyrate.analysis.alignment import Aligned
from polyrate.analysis.estimation import estimate as estimation
from polyrate.analysis.estimation.estimate import Estimate
from polyrate.analysis.evaluation import summary as evaluation
from polyrate.analysis.report import write_report
from polyrate.estimators.inference.linear.infer import warm_start
from polyrate.estimators.motion.linear import LinearMotion
from polyrate.readers.ingest import write_record
from polyrate.schemas.errors import EstimationError
from polyrate.schemas.record import Record
from polyrate.schemas.summary import Summary
from polyrate.tasks.job import INGESTED, Job, Outcome
from polyrate.tasks.options import STEP
from polyrate.tasks.output import track as tracking
from polyrate.tasks.progress import tell
from polyrate.tracking.folders import SUMMARY, publish
from polyrate.tracking.outbox import Provenance
from polyrate.tracking.provenance import end, note_verdict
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
    def progress(text: str, share: float) -> None:
        tell(text.capitalize(), share)

    return estimation.estimate(aligned, None if job.summary_only else stage, progress, job.start)


@task(**STEP)
def evaluate(job: Job, estimate: Estimate) -> Summary:
    tell("Evaluating")
    return evaluation.evaluate(estimate)


@task(**STEP)
def report(job: Job, summary: Summary, stage: Path) -> None:
    tell("Writing the report")
    if not job.summary_only:
        write_report(job.study, summary, stage)
    (stage / SUMMARY).write_text(summary.model_dump_json(indent=2) + "\n", encoding="utf-8")


@task(**STEP)
def track(outcome: Outcome, out: Path) -> Summary:
    """Publishes the results and logs them. The summary gets its run's id, if MLflow answers."""
    tell("Logging to MLflow")
    assert outcome.stage
    publish(outcome.stage, out)
    tracking.track_results(out)
    uploader().wait()
    return Summary.model_validate_json((out / SUMMARY).read_bytes())


def analyse(job: Job, run: Provenance, stage: Path) -> Outcome:
    """From a record's files to results in `stage`. A filter that diverges is a result too."""

    def step(task: Task, *arguments: Any) -> Any:
        # Prefect's records of five task runs would take more room than the result.
        return (task.fn if job.summary_only else task)(job, *arguments)

    record = step(ingest, stage)
    run.data = run.tags["data_sha256"] = record.digest
    aligned, start = step(align, record), None
    try:
        estimated = step(estimate, aligned, stage)
        summary = step(evaluate, estimated)
        linear = isinstance(estimated.motion, LinearMotion)
        if job.fingerprint and linear and summary.verdict == "good":
            start = warm_start(estimated.fit)
        del estimated  # the report needs the room
    except EstimationError as error:
        summary = evaluation.evaluate_failure(aligned, error)
        for partial in stage.glob("*.parquet"):
            if partial.name != INGESTED:
                partial.unlink()
    summary.configuration = job.configuration
    step(report, summary, stage)
    note_verdict(run, summary)
    end(run, stage, failed=summary.verdict == "failed")
    return Outcome(run, summary, stage, start)

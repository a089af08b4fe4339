"""The pipeline's steps as Prefect tasks, and the pipeline of one job."""

from pathlib import Path
from typing import Any

from prefect import Task, task

from polyrate.schemas.errors import EstimationError
from polyrate.schemas.record import Record
from polyrate.schemas.summary import Summary
from polyrate.tasks.alignment.timeline import Timeline
from polyrate.tasks.alignment.timeline import align as build_timeline
from polyrate.tasks.estimation.estimate import AnyEstimate
from polyrate.tasks.estimation.estimate import estimate as run_filter
from polyrate.tasks.estimation.linear import Estimate
from polyrate.tasks.evaluation.summary import evaluate as score
from polyrate.tasks.ingest import write_record
from polyrate.tasks.job import INGESTED, Job, Outcome
from polyrate.tasks.options import STEP
from polyrate.tasks.output import track as tracking
from polyrate.tasks.output.folders import SUMMARY, publish
from polyrate.tasks.output.report import write_report
from polyrate.tasks.progress import tell
from polyrate.tracking.outbox import Provenance
from polyrate.tracking.uploader import uploader


@task(**STEP)
def ingest(job: Job, stage: Path) -> Record:
    tell("Reading the record")
    if not (job.ingested or job.summary_only):
        write_record(job.record, stage / INGESTED)
    return job.record


@task(**STEP)
def align(job: Job, record: Record) -> Timeline:
    return build_timeline(job.study, record)


@task(**STEP)
def estimate(job: Job, timeline: Timeline, stage: Path) -> AnyEstimate:
    def progress(text: str, share: float) -> None:
        tell(text.capitalize(), share)

    return run_filter(job.study, timeline, stage, progress, job.start, not job.summary_only)


@task(**STEP)
def evaluate(job: Job, timeline: Timeline, estimate: AnyEstimate, stage: Path) -> Summary:
    tell("Evaluating")
    return score(job.study, timeline, estimate, stage)


@task(**STEP)
def report(job: Job, summary: Summary, stage: Path) -> None:
    tell("Writing the report")
    if job.summary_only:
        for table in stage.glob("*.parquet"):
            table.unlink()
    else:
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
    timeline, start = step(align, record), None
    try:
        found = step(estimate, timeline, stage)
        summary = step(evaluate, timeline, found, stage)
        if job.fingerprint and isinstance(found, Estimate) and summary.verdict == "good":
            start = found.calibration.warm_start()
        del found  # the report needs the room
    except EstimationError as error:
        summary = Summary(
            verdict="failed", warnings=[str(error), *timeline.warnings, *record.warnings]
        )
        for partial in stage.glob("*.parquet"):
            if partial.name != INGESTED:
                partial.unlink()
    summary.configuration = job.configuration
    step(report, summary, stage)
    tracking.note_verdict(run, summary)
    tracking.end(run, stage, failed=summary.verdict == "failed")
    return Outcome(run, summary, stage, start)

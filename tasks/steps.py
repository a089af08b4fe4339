"""The pipeline's steps as Prefect tasks, and the pipeline of one job."""

from collections.abc import Mapping
from copy import copy
from pathlib import Path
from typing import Any

from prefect import State, Task, task
from prefect.cache_policies import NO_CACHE

from polyrate.estimators.compiled.availability import require_kernels
from polyrate.schemas.errors import EstimationError, PolyrateError
from polyrate.schemas.record import Record
from polyrate.schemas.summary import Summary
from polyrate.tasks.alignment.timeline import Timeline
from polyrate.tasks.alignment.timeline import align as build_timeline
from polyrate.tasks.archive import alarms
from polyrate.tasks.archive.ledger import Archive
from polyrate.tasks.archive.trend import Trend
from polyrate.tasks.archive.trend import publish_trend as write_out
from polyrate.tasks.estimation.estimate import AnyEstimate
from polyrate.tasks.estimation.estimate import estimate as run_filter
from polyrate.tasks.estimation.linear import Estimate
from polyrate.tasks.evaluation.summary import evaluate as score
from polyrate.tasks.ingest import write_record
from polyrate.tasks.job import INGESTED, Job, Outcome
from polyrate.tasks.output import track as tracking
from polyrate.tasks.output.folders import SUMMARY, is_no_room, new_stage, publish
from polyrate.tasks.output.report import write_report
from polyrate.tasks.progress import tell
from polyrate.tracking.outbox import Provenance
from polyrate.tracking.uploader import uploader

# Prefect would otherwise hash every argument, records included.
STEP: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False}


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
        summary = Summary(verdict="failed", warnings=[str(error)])
        for partial in stage.glob("*.parquet"):
            if partial.name != INGESTED:
                partial.unlink()
    summary.configuration = job.configuration
    step(report, summary, stage)
    tracking.note_verdict(run, summary)
    tracking.end(run, stage, failed=summary.verdict == "failed")
    return Outcome(run, summary, stage, start)


def _is_passing(_task: Any, _run: Any, state: State) -> bool:
    """Whether another try might go better: not with bad input, nor with a full disk."""
    return not isinstance(state.data, PolyrateError) and not is_no_room(state.data)


@task(
    **STEP,
    task_run_name="{name}",
    retries=2,
    retry_delay_seconds=[1, 5],
    retry_condition_fn=_is_passing,
)
def process(name: str, job: Job, work: Path) -> Outcome:
    """One job among many. It only stages: the flow publishes and logs.

    So a worker that is killed, or that outlives its command, can spoil nothing.
    """
    require_kernels()
    job = copy(job)  # what it reads is then freed with this attempt
    return analyse(job, job.begin(name), new_stage(work))


def attempt(name: str, job: Job, work: Path) -> Outcome | BaseException:
    state: State = process(name, job, work, return_state=True)
    return state.result(raise_on_failure=False)


@task(**STEP)
def process_several(jobs: Mapping[str, Job], work: Path) -> dict[str, Outcome | BaseException]:
    return {name: attempt(name, job, work) for name, job in jobs.items()}


@task(**STEP)
def trend(archive: Archive) -> Trend:
    tell("Updating the trend")
    return Trend(archive)


@task(**STEP)
def publish_trend(archive: Archive, trend: Trend, stage: Path) -> None:
    write_out(archive, trend, stage)


@task(**STEP)
def announce(archive: Archive, trend: Trend) -> str:
    return alarms.announce(archive, trend.summary.changes, trend.order)

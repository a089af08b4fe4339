"""The pipeline's steps as Prefect tasks, and the pipeline of one job."""

from copy import copy
from pathlib import Path
from typing import Any
from uuid import UUID

from prefect import State, task
from prefect.cache_policies import NO_CACHE
from prefect.events import emit_event
from prefect.events.worker import EventsWorker

from polyrate.schemas.archive import ArchiveSummary, Change
from polyrate.schemas.errors import EstimationError, PolyrateError
from polyrate.schemas.record import Record
from polyrate.schemas.summary import Summary
from polyrate.tasks.alignment.timeline import Timeline
from polyrate.tasks.alignment.timeline import align as build_timeline
from polyrate.tasks.archive.ledger import Archive
from polyrate.tasks.archive.survey import digest
from polyrate.tasks.archive.trend import update_trend
from polyrate.tasks.estimation.estimate import AnyEstimate
from polyrate.tasks.estimation.estimate import estimate as run_filter
from polyrate.tasks.evaluation.summary import evaluate as score
from polyrate.tasks.ingest import write_record
from polyrate.tasks.job import INGESTED, Job, Outcome
from polyrate.tasks.output import track as tracking
from polyrate.tasks.output.folders import SUMMARY, is_no_room, new_stage, publish
from polyrate.tasks.output.report import write_report
from polyrate.tasks.progress import tell
from polyrate.tracking.outbox import Provenance
from polyrate.tracking.text import key
from polyrate.tracking.uploader import uploader

# Prefect would otherwise hash every argument, records included.
STEP: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False}
CHANGE_EVENT = "polyrate.change.detected"


@task(**STEP)
def ingest(job: Job, stage: Path) -> Record:
    tell("Reading the record")
    if not job.ingested:
        write_record(job.record, stage / INGESTED)
    return job.record


@task(**STEP)
def align(job: Job, record: Record) -> Timeline:
    return build_timeline(job.study, record)


@task(**STEP)
def estimate(job: Job, timeline: Timeline, stage: Path) -> AnyEstimate:
    return run_filter(
        job.study, timeline, stage, lambda text, share: tell(text.capitalize(), share)
    )


@task(**STEP)
def evaluate(job: Job, timeline: Timeline, estimate: AnyEstimate, stage: Path) -> Summary:
    tell("Evaluating")
    return score(job.study, timeline, estimate, stage)


@task(**STEP)
def report(job: Job, summary: Summary, stage: Path) -> None:
    tell("Writing the report")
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
    record = ingest(job, stage)
    run.data = run.tags["data_sha256"] = record.digest
    timeline = align(job, record)
    try:
        summary = evaluate(job, timeline, estimate(job, timeline, stage), stage)
    except EstimationError as error:
        summary = Summary(verdict="failed", warnings=[str(error)])
        for partial in stage.glob("*.parquet"):
            if partial.name != INGESTED:
                partial.unlink()
    summary.configuration = job.configuration
    report(job, summary, stage)
    tracking.note_verdict(run, summary)
    tracking.end(run, stage, failed=summary.verdict == "failed")
    return Outcome(run, summary, stage)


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
    job = copy(job)  # what it reads is then freed with this attempt
    return analyse(job, job.begin(name), new_stage(work))


@task(**STEP)
def trend(archive: Archive, stage: Path) -> ArchiveSummary:
    tell("Updating the trend")
    return update_trend(archive, stage)


@task(**STEP)
def announce(archive: Archive, changes: list[Change]) -> None:
    """A Prefect event for each change that has had none."""
    if not (news := archive.unannounced(changes)):
        return
    name = archive.study.name
    for change in news:
        emit_event(
            CHANGE_EVENT,
            {"prefect.resource.id": f"polyrate.study.{key(name)}", "prefect.resource.name": name},
            payload={**change.model_dump(), "report": str(archive.out / "report.html")},
            # If a kill comes before the note below, the event is sent again as the same one.
            id=UUID(digest(archive.out, change.parameter, change.record)[:32]),
        )
    EventsWorker.drain_all()
    archive.ledger.notes.announced += news
    archive.ledger.notes.write(archive.out)

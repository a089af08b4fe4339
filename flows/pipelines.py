"""The Prefect flows. Only a command that has checked its input imports them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from prefect import Flow, State, flow
from prefect.states import Completed, Failed
from prefect.utilities.annotations import quote

from polyrate.flows.fan_out import fan_out
from polyrate.flows.servers.crashes import own_token
from polyrate.schemas.manifest import INGESTED
from polyrate.tasks.archive import steps as archive_steps
from polyrate.tasks.archive.ledger import Archive
from polyrate.tasks.batch.family import BatchPlan, Conclude, gather, publish_family
from polyrate.tasks.job import Job, Outcome, PoolJob
from polyrate.tasks.output.track import track
from polyrate.tasks.progress import tell
from polyrate.tracking.provenance import begin

# Validation would copy the arguments, without what they have read.
FLOW: dict[str, Any] = {"validate_parameters": False, "persist_result": False}


def result(pipeline: Flow, *arguments: Any) -> Any:
    """Runs a flow. One that ends Failed with a result gives that result; an error is raised."""
    pipeline.version = own_token()  # by which a later command knows the runs of a killed one
    value = pipeline(*arguments, return_state=True).result(raise_on_failure=False)
    if isinstance(value, BaseException):
        raise value
    return value.unquote()


def _ended(value: Any, failure: str) -> State:
    """Failed where there is a failure to tell of, so that a team's automations see it."""
    data = quote(value)  # or Prefect would look through an archive's every record for futures
    return Failed(message=failure[:1000], data=data) if failure else Completed(data=data)


@flow(name="polyrate-run", **FLOW)
def run(job: Job, stage: Path, out: Path) -> State:
    """Ingest, align, estimate, evaluate, report, track."""
    from polyrate.tasks import steps

    provenance = job.begin(job.configuration or job.record_path.name or job.study.name)
    try:
        summary = steps.track(steps.analyse(job, provenance, stage), out)
    except BaseException as error:
        track(Outcome.of_error(provenance, error).run)
        raise
    return _ended(summary, " ".join(summary.warnings) if summary.verdict == "failed" else "")


@flow(name="polyrate-calibrate", **FLOW)
def calibrate(job: PoolJob, stage: Path) -> State:
    """Pool the records, then save and log the calibration."""
    from polyrate.tasks import steps

    provenance = job.begin()
    try:
        summary = steps.save(job, steps.pool(job), provenance, stage)
    except BaseException as error:
        track(Outcome.of_error(provenance, error).run)
        raise
    return _ended(summary, " ".join(summary.warnings) if summary.verdict == "failed" else "")


@flow(name="polyrate-batch", **FLOW)
def batch(plan: BatchPlan, conclude: Conclude, stage: Path, scheduler: str | None) -> State:
    """Each job as a child of one MLflow run, then a page over them all."""
    parent, jobs = begin(plan.kind, plan.experiment, plan.kind), plan.jobs
    if plan.shared:
        from polyrate.tasks import steps

        parent = plan.shared.begin(plan.kind)
        parent.tags["kind"], parent.data = plan.kind, steps.ingest(plan.shared, stage).digest
        jobs = {name: replace(job, ingested=stage / INGESTED) for name, job in jobs.items()}
    ended = dict(fan_out([jobs], len(jobs), stage.parent, scheduler))
    outcomes = {name: ended[name] for name in jobs}
    gather(plan, outcomes, stage)
    tell("Writing the page")
    metrics = conclude({name: outcome.summary for name, outcome in outcomes.items()}, stage)
    tell("Logging to MLflow")
    done = publish_family(plan, parent, metrics, outcomes, stage)
    lost = [name for name, summary in done.summaries.items() if not summary.steps]
    return _ended(done, f"No result for {', '.join(lost)}." if lost else "")


@flow(name="polyrate-reprocess", **FLOW)
def reprocess(archive: Archive, stage: Path, scheduler: str | None) -> State:
    """Each new or changed record, published as soon as it ends; then the trend, and its alarms."""
    archive.log_unlogged()
    archive.hold_back_unfinished()
    for name, outcome in fan_out(
        archive.batches(), len(archive.ledger.jobs), stage.parent, scheduler
    ):
        archive.accept(name, outcome)
    trend = archive_steps.trend(archive)
    try:
        archive_steps.publish_trend(archive, trend, stage)
    finally:  # a page that cannot be replaced must not hold up an alarm
        undelivered = archive_steps.announce(archive, trend)
    archive.write_index()
    summary = trend.summary
    summary.warnings += filter(None, [undelivered])
    faults = [f"{name}: {why}" for name, why in summary.reasons.items()]
    return _ended(summary, "\n".join(filter(None, [undelivered, *faults])))

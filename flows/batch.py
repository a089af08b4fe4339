"""Several jobs as the children of one MLflow run, with one page over them all."""

from collections.abc import Mapping

from polyrate.flows.launch import PathLike, absolute, check_workers, launched
from polyrate.tasks.batch.family import Batch, BatchPlan, Conclude
from polyrate.tasks.job import Job
from polyrate.tracking.folders import check_out, claim


def run_batch(
    kind: str,
    experiment: str,
    jobs: Mapping[str, Job],
    out: PathLike,
    conclude: Conclude,
    workers: int = 1,
    dask: str | None = None,
    shared: Job | None = None,
) -> Batch:
    """Runs each job into out/<its name>, then `conclude`, and publishes all of it at once.

    `conclude` gets the summaries and a folder laid out as `out` will be. It writes its page there
    and returns the parent's metrics. A job that fails has a summary that says why.
    All the jobs read the record of `shared`, if it is given, which is then ingested once.
    """
    check_workers(workers, dask)
    plan = BatchPlan(kind, experiment, dict(jobs), absolute(out).resolve(), shared)
    check_out(plan.out, plan.files)
    with claim(plan.out) as stage, launched(min(workers, len(jobs)), dask) as scheduler:
        from polyrate.flows.pipelines import batch, result

        flow = batch.with_options(name=f"polyrate-{kind}")
        return result(flow, plan, conclude, stage, scheduler)

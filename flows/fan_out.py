"""Many jobs, one after another here or side by side on Dask. Each fails alone."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from prefect import State

from polyrate.estimators import VERSION
from polyrate.schemas.errors import InputError
from polyrate.tasks.job import Job, Outcome
from polyrate.tasks.output.folders import is_no_room
from polyrate.tasks.progress import count, tell
from polyrate.tasks.steps import process

log = logging.getLogger("polyrate")
Jobs = Mapping[str, Job]
End = tuple[str, Job, State | Exception]


def fan_out(
    batches: Iterable[Jobs], total: int, work: Path, scheduler: str | None
) -> Iterator[tuple[str, Outcome]]:
    """Each job's outcome as it ends, staged under `work`. A batch begins when the last ends."""
    if not total:
        return
    count(0, total)
    ends = _on_dask(batches, work, scheduler) if scheduler else _here(batches, work)
    for done, (name, job, end) in enumerate(ends, 1):
        result = end.result(raise_on_failure=False) if isinstance(end, State) else end
        if is_no_room(result):
            raise result  # the others would fare no better
        if isinstance(result, BaseException):
            result = Outcome.of_error(job.begin(name), result)
        if (version := result.run.tags["version.estimator"]) != VERSION:
            raise InputError(
                f"--dask: a worker's estimator is version {version}, and ours is {VERSION}. "
                "Install the same polyrate on every worker."
            )
        yield name, result
        count(done, total)


def _here(batches: Iterable[Jobs], work: Path) -> Iterator[End]:
    for jobs in batches:
        for name, job in jobs.items():
            yield name, job, process(name, job, work, return_state=True)


def _on_dask(batches: Iterable[Jobs], work: Path, scheduler: str) -> Iterator[End]:
    from distributed import as_completed
    from prefect_dask import DaskTaskRunner

    tell("Estimating on Dask")
    with DaskTaskRunner(address=scheduler) as runner:
        if not runner.client.nthreads():
            log.warning(f"Waiting for a worker to join the Dask scheduler at {scheduler}.")
        for jobs in batches:
            names = {
                runner.submit(process, {"name": n, "job": job, "work": work}).wrapped_future: n
                for n, job in jobs.items()
            }
            for future in as_completed(names, loop=runner.client.loop):
                # Dask reruns the task of a worker that dies, unless it has killed several.
                name = names.pop(future)
                yield name, jobs[name], future.exception() or future.result()

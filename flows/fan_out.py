"""Many jobs, one after another here or side by side on Dask. Each fails alone."""

import logging
from collections.abc import Iterator, Mapping
from pathlib import Path

from prefect import State

from polyrate.estimators import VERSION
from polyrate.schemas.errors import InputError
from polyrate.tasks.job import Job, Outcome
from polyrate.tasks.output.folders import is_no_room
from polyrate.tasks.progress import count, tell
from polyrate.tasks.steps import process

log = logging.getLogger("polyrate")


def fan_out(
    jobs: Mapping[str, Job], work: Path, scheduler: str | None
) -> Iterator[tuple[str, Outcome]]:
    """Each job's outcome as it ends, staged under `work`."""
    if not jobs:
        return
    count(0, len(jobs))
    ends = _on_dask(jobs, work, scheduler) if scheduler else _here(jobs, work)
    for done, (name, end) in enumerate(ends, 1):
        result = end.result(raise_on_failure=False) if isinstance(end, State) else end
        if is_no_room(result):
            raise result  # the others would fare no better
        if isinstance(result, BaseException):
            result = Outcome.of_error(jobs[name].begin(name), result)
        if (version := result.run.tags["version.estimator"]) != VERSION:
            raise InputError(
                f"--dask: a worker's estimator is version {version}, and ours is {VERSION}. "
                "Install the same polyrate on every worker."
            )
        yield name, result
        count(done, len(jobs))


def _here(jobs: Mapping[str, Job], work: Path) -> Iterator[tuple[str, State | Exception]]:
    for name, job in jobs.items():
        yield name, process(name, job, work, return_state=True)


def _on_dask(
    jobs: Mapping[str, Job], work: Path, scheduler: str
) -> Iterator[tuple[str, State | Exception]]:
    from distributed import as_completed
    from prefect_dask import DaskTaskRunner

    tell("Estimating on Dask")
    with DaskTaskRunner(address=scheduler) as runner:
        if not runner.client.nthreads():
            log.warning(f"Waiting for a worker to join the Dask scheduler at {scheduler}.")
        names = {
            runner.submit(process, {"name": name, "job": job, "work": work}).wrapped_future: name
            for name, job in jobs.items()
        }
        for future in as_completed(names, loop=runner.client.loop):
            # Dask reruns the task of a worker that dies, and gives up on one that kills several.
            yield names.pop(future), future.exception() or future.result()

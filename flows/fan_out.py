"""Many jobs, one after another here or side by side on Dask. Each fails alone."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from prefect import State

from polyrate.estimators import VERSION
from polyrate.schemas.errors import InputError
from polyrate.tasks.attempts import attempt, process_several
from polyrate.tasks.job import Job, Outcome
from polyrate.tasks.progress import count, tell
from polyrate.tracking.folders import is_no_room

log = logging.getLogger("polyrate")
CHUNK = 10  # the most jobs in one Dask task
Jobs = Mapping[str, Job]
End = tuple[str, Job, Outcome | BaseException]


def fan_out(
    batches: Iterable[Jobs], total: int, work: Path, scheduler: str | None
) -> Iterator[tuple[str, Outcome]]:
    """Each job's outcome as it ends, staged under `work`. A batch begins when the last ends."""
    if not total:
        return
    count(0, total)
    ends = _on_dask(batches, work, scheduler) if scheduler else _here(batches, work)
    for done, (name, job, result) in enumerate(ends, 1):
        if isinstance(result, BaseException):
            if is_no_room(result):
                raise result  # the others would fare no better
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
            yield name, job, attempt(name, job, work)


def _on_dask(batches: Iterable[Jobs], work: Path, scheduler: str) -> Iterator[End]:
    from distributed import as_completed
    from prefect_dask import DaskTaskRunner

    tell("Estimating on Dask")
    with DaskTaskRunner(address=scheduler) as runner:
        if not runner.client.nthreads():
            log.warning(f"Waiting for a worker to join the Dask scheduler at {scheduler}.")
        running, sent = as_completed(loop=runner.client.loop), dict[Any, Jobs]()

        def submit(jobs: Jobs) -> None:
            future = runner.submit(process_several, {"jobs": jobs, "work": work}).wrapped_future
            sent[future] = jobs
            running.add(future)

        for batch in batches:
            for jobs in _chunks(batch, sum(runner.client.nthreads().values())):
                submit(jobs)
            for future in running:
                # Dask reruns the task of a worker that dies, unless it has killed several.
                jobs, ends = sent.pop(future), future.exception() or future.result()
                ends = ends.result(raise_on_failure=False) if isinstance(ends, State) else ends
                for name, job in jobs.items():
                    if not isinstance(ends, BaseException):
                        yield name, job, ends[name]
                    elif len(jobs) == 1:
                        yield name, job, ends
                    else:  # alone, only the one at fault fails
                        submit({name: job})


def _chunks(jobs: Jobs, threads: int) -> Iterator[Jobs]:
    """Sending a task costs a quarter of a second. Chunks shrink, so that workers end together."""
    left = list(jobs)
    while left:
        size = min(math.ceil(len(left) / (2 * max(threads, 2))), CHUNK)
        yield {name: jobs[name] for name in left[:size]}
        del left[:size]

"""One job among many as a Prefect task, which is tried again after a passing fault."""

from collections.abc import Mapping
from copy import copy
from pathlib import Path
from typing import Any

from prefect import State, task

from polyrate.estimators.compiled.availability import require_kernels
from polyrate.schemas.errors import PolyrateError
from polyrate.tasks.job import Job, Outcome
from polyrate.tasks.options import STEP
from polyrate.tracking.folders import is_no_room, new_stage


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
    from polyrate.tasks.steps import analyse  # a command that has workers need not load it

    require_kernels()
    job = copy(job)  # what it reads is then freed with this attempt
    return analyse(job, job.begin(name), new_stage(work))


def attempt(name: str, job: Job, work: Path) -> Outcome | BaseException:
    state: State = process(name, job, work, return_state=True)
    return state.result(raise_on_failure=False)


@task(**STEP)
def process_several(jobs: Mapping[str, Job], work: Path) -> dict[str, Outcome | BaseException]:
    return {name: attempt(name, job, work) for name, job in jobs.items()}

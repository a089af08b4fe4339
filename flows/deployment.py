"""The flow that a schedule's tick runs, in a process of its own, and the serving of it."""

import asyncio
import os
from collections.abc import Callable
from datetime import datetime
from typing import Any, cast

from prefect import State, flow, get_client
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.deployments.runner import RunnerDeployment
from prefect.runner import Runner
from prefect.schedules import Cron
from prefect.states import Completed, Failed
from prefect.types.entrypoint import EntrypointType

from polyrate.flows.settings import collect_rarely
from polyrate.schemas.errors import PolyrateError
from polyrate.tracking.children import exit_after
from polyrate.tracking.text import redact

# What `serve` tells a tick's process. This import is the first of our code to run there.
SERVING_PID, SERVING_TOKEN = "POLYRATE_SCHEDULE_PID", "POLYRATE_SCHEDULE_TOKEN"
if SERVING_PID in os.environ:
    exit_after(int(os.environ[SERVING_PID]))
    collect_rarely()


@flow(name="polyrate-schedule", version=os.environ.get(SERVING_TOKEN), persist_result=False)
def tick(
    study: str,
    archive: str,
    out: str,
    workers: int = 1,
    dask: str | None = None,
    keep: str = "all",
    calibration: str | None = None,
) -> State:
    """Processes the archive's new and changed records, and updates the trend."""
    from polyrate.flows.reprocess import open_archive, reprocess_archive

    try:
        if open_archive(study, archive, out).records:
            summary = reprocess_archive(study, archive, out, workers, dask, keep, calibration)
            lines = [summary.counts, *(f"Lasting change: {change}" for change in summary.changes)]
            lines += [f"{name} failed: {why}" for name, why in summary.reasons.items()]
            lines += summary.warnings
            lines += [summary.caveat] if summary.changes and summary.caveat else []
            failed = bool(summary.failed)
        else:
            lines, failed = ["There are no records yet."], False
    except PolyrateError as error:
        lines, failed = [f"Error: {error}"], True
    message = redact("\n".join(lines))
    print(f"{datetime.now():%Y-%m-%d %H:%M:%S} {message}", flush=True)
    return (Failed if failed else Completed)(message=message[:1000])


def serve(
    name: str,
    token: str,
    cron: str,
    timezone: str,
    parameters: dict[str, Any],
    ready: Callable[[], None],
) -> None:
    """`token` marks the ticks as this command's: see `servers.crashes`."""
    os.environ.update({SERVING_PID: str(os.getpid()), SERVING_TOKEN: token})
    os.environ["PYTHONSAFEPATH"] = "1"  # or a file in the working folder could shadow a module
    one_at_a_time = ConcurrencyLimitConfig(
        limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW
    )
    deployment = tick.to_deployment(
        name,
        version=token,
        schedule=Cron(cron, timezone=timezone),
        parameters=parameters,
        concurrency_limit=one_at_a_time,
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    runner = Runner(name)
    served = runner.add_deployment(cast(RunnerDeployment, deployment))
    # A tick that was killed along with its server would hold the one slot for ever.
    with get_client(sync_client=True) as client:
        free = GlobalConcurrencyLimitUpdate(active_slots=0)
        client.update_global_concurrency_limit(f"deployment:{served}", free)
    ready()
    asyncio.run(runner.start())

"""`polyrate schedule`: `reprocess` as a Prefect deployment."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import ExitStack
from datetime import datetime
from zoneinfo import available_timezones

from filelock import Timeout

from polyrate.flows.launch import PathLike, check_workers
from polyrate.flows.reprocess import open_archive
from polyrate.flows.servers.connect import Service, prepare_client, reporting_to, team_prefect
from polyrate.flows.servers.crashes import hold, mark_crashed
from polyrate.schemas.errors import InputError
from polyrate.tasks.archive.survey import digest
from polyrate.tasks.archive.trend import FILES
from polyrate.tracking.folders import check_out
from polyrate.tracking.home import home
from polyrate.tracking.text import key


def schedule_archive(
    study: PathLike,
    archive: PathLike,
    cron: str,
    timezone: str,
    out: PathLike | None,
    workers: int,
    dask: str | None,
    keep: str,
    calibration: PathLike | None,
    say: Callable[[str], None],
) -> None:
    """Serves the deployment until interrupted. A tick is dropped while the last one still runs."""
    prepare_client()
    next_tick(cron, timezone)
    check_workers(workers, dask)
    opened = open_archive(study, archive, out, calibration)
    say(f"{opened.folder} holds {len(opened.records)} records. Results go to {opened.out}.")
    check_out(opened.out, FILES)
    paths = {"study": opened.study_path, "archive": opened.folder, "out": opened.out}
    paths |= {"calibration": opened.calibration_path} if opened.calibration_path else {}
    parameters = {name: str(path) for name, path in paths.items()}
    name = f"{key(opened.study.name)}-{digest(opened.out)[:6]}"  # one for each output folder

    with ExitStack() as stack:
        # A temporary server has no scheduler, and that of `polyrate ui` may stop before we do.
        team = team_prefect()
        url = team or stack.enter_context(Service("prefect")).address
        stack.enter_context(reporting_to(url))
        mark_crashed()
        # The same at each start: a tick that was made for the last command may run under this one.
        token = digest(socket.gethostname(), home(), team, name)[:32]
        try:
            hold(token)
        except Timeout:
            raise InputError(
                f"Another `polyrate schedule` already writes to {opened.out}. Stop it, or choose "
                "another folder with --out."
            ) from None
        from polyrate.flows.deployment import serve

        def ready() -> None:
            say(f"Deployment '{name}' is served at {url.removesuffix('/api')}. Ctrl-C stops it.")
            say(f"The first tick is at {next_tick(cron, timezone):%Y-%m-%d %H:%M:%S %Z}.")

        options = {"workers": workers, "dask": dask, "keep": keep}
        serve(name, token, cron, timezone, parameters | options, ready)


def next_tick(cron: str, timezone: str) -> datetime:
    """As the Prefect server will reckon it."""
    from prefect.server.schemas.schedules import CronSchedule

    if timezone not in available_timezones():
        raise InputError(f"--timezone: '{timezone}' is not a zone like Europe/Rome.")
    try:
        return asyncio.run(CronSchedule(cron=cron, timezone=timezone).get_dates(n=1))[0]
    except (ValueError, IndexError):
        raise InputError(
            f"--cron: '{cron}' names no time. Give minute, hour, day, month and weekday: "
            "'0 2 * * *' is every night at two."
        ) from None

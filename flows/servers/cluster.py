"""A local Dask cluster that is cheap to start.

In Dask's own LocalCluster the scheduler and every worker import the whole pipeline, which takes
seconds each. Here one process does, and they are all forked from it.
"""

import asyncio
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection, wait
from typing import Any

from polyrate.flows.servers.connect import HOST

# Windows cannot fork, and on macOS the system's libraries do not survive it.
METHOD = "spawn" if sys.platform in ("win32", "darwin") else "forkserver"
LOOPBACK: dict[str, Any] = {"host": HOST, "dashboard": False, "dashboard_address": f"{HOST}:0"}


def serve(workers: int, ready: Callable[[str], None]) -> None:
    """Runs for as long as the scheduler does, and replaces a worker that dies."""
    context: Any = multiprocessing.get_context(METHOD)
    context.set_forkserver_preload(["polyrate.flows.servers.preload"])

    def start(node: Callable[..., Any], *arguments: object) -> int:
        process = context.Process(target=_run, args=(node, *arguments))
        process.start()
        running[process.sentinel] = process
        return process.sentinel

    running: dict[Any, Any] = {}
    reports, report = context.Pipe(duplex=False)
    scheduler = start(_scheduler, workers, report)
    report.close()
    address = reports.recv()
    for _ in range(workers):
        start(_worker, address)
    if wait([reports, *running]) != [reports]:
        return  # it has said why
    ready(reports.recv())
    while scheduler not in (ended := wait(running)):
        for worker in ended:
            running.pop(worker).join()
            start(_worker, address)


def _run(node: Callable[..., Any], *arguments: object) -> None:
    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()
    asyncio.run(node(*arguments))


async def _scheduler(workers: int, report: Connection) -> None:
    """Reports its address when it listens, and again when the workers have joined."""
    from distributed import Scheduler

    async with Scheduler(port=0, **LOOPBACK) as scheduler:
        report.send(scheduler.address)
        while len(scheduler.workers) < workers:
            await asyncio.sleep(0.02)
        report.send(scheduler.address)
        await scheduler.finished()


async def _worker(scheduler: str) -> None:
    from distributed import Worker

    async with Worker(scheduler, nthreads=1, memory_limit=0, **LOOPBACK) as worker:
        await worker.finished()

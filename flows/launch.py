"""What every command does between checking its input and running its flow."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path

from polyrate.estimators.compiled.availability import require_kernels
from polyrate.flows.servers.connect import Service, check_dask, find_prefect, reporting_to
from polyrate.flows.servers.crashes import mark_crashed
from polyrate.flows.settings import WORKER, uncollected
from polyrate.schemas.errors import InputError
from polyrate.tasks.progress import tell
from polyrate.tracking.folders import safe_name
from polyrate.tracking.uploader import uploader

PathLike = str | Path


def absolute(path: PathLike) -> Path:
    """Workers and scheduled runs have other working folders."""
    return Path(path).expanduser().absolute()


def out_folder(out: PathLike | None, *default: str) -> Path:
    return absolute(safe_name("-".join(["polyrate", *default])) if out is None else out).resolve()


def check_workers(workers: int, dask: str | None) -> None:
    if workers < 1:
        raise InputError(f"--workers: {workers} is too few. Give 1 or more.")
    if dask and workers > 1:
        raise InputError("Give --workers for a local cluster or --dask for an existing one.")
    if dask:
        check_dask(dask)


@contextmanager
def launched(workers: int = 1, dask: str | None = None) -> Iterator[str | None]:
    """Readies Prefect, MLflow and the pipeline side by side. Gives the Dask scheduler's address.

    `workers` is 0 where there is nothing to estimate.
    """
    with ExitStack() as stack:
        server = find_prefect()
        cluster = stack.enter_context(Service("dask", workers, WORKER)) if workers > 1 else None
        # MLflow is needed last. Without a core of its own, it waits until the others are ready.
        busy = 1 + isinstance(server, Service) + bool(cluster)
        uploads = uploader(fresh=True) if busy < (os.cpu_count() or 1) else None
        if workers == 1 and not dask:
            tell("Loading the filter (the first run compiles it)")
            with uncollected():
                import_module("polyrate.tasks.steps")
            require_kernels()
        tell("Starting Prefect" if isinstance(server, Service) else "Connecting to Prefect")
        with uncollected():  # while the servers start
            import_module("polyrate.flows.pipelines")
            if workers and (cluster or dask):
                import_module("prefect_dask")
        stack.enter_context(reporting_to(server))
        mark_crashed()
        scheduler = cluster.address if cluster else dask
        uploads = uploads or uploader(fresh=True)
        try:
            yield scheduler
        except Exception:
            uploads.wait()
            raise
        uploads.wait()

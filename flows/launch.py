"""What every command does between checking its input and running its flow."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from polyrate.estimators.compiled.availability import require_kernels
from polyrate.flows.servers.connect import Service, check_dask, find_prefect, reporting_to
from polyrate.flows.servers.crashes import mark_crashed, own_token
from polyrate.flows.settings import WORKER
from polyrate.schemas.errors import InputError
from polyrate.tasks.output.folders import safe_name
from polyrate.tasks.progress import tell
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
    """Readies Prefect, MLflow and the kernels, all at once. Gives the Dask scheduler's address."""
    with ExitStack() as stack:
        server = find_prefect()
        uploads = uploader(fresh=True)
        cluster = stack.enter_context(Service("dask", workers, WORKER)) if workers > 1 else None
        tell("Preparing the filter (compiled at first use)")
        if not (cluster or dask):  # workers have their own
            require_kernels()
        tell("Starting Prefect" if isinstance(server, Service) else "Connecting to Prefect")
        from prefect import Flow  # while the server starts

        from polyrate.flows import pipelines

        for flow in vars(pipelines).values():
            if isinstance(flow, Flow):
                flow.version = own_token()
        stack.enter_context(reporting_to(server))
        mark_crashed()
        try:
            yield cluster.address if cluster else dask
        except Exception:
            uploads.wait()
            raise
        uploads.wait()

"""Our own servers, each started as `python -m polyrate.flows.servers.services NAME NUMBER`.

A service binds to loopback and prints its address when it is ready. It stops when its standard
input closes, so it never outlives the command that started it, even one that was killed.
"""

import asyncio
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress

import psutil
from filelock import FileLock

from polyrate.flows.servers.connect import HOST, answers
from polyrate.flows.settings import collect_rarely
from polyrate.tracking.home import home

GRACE_SECONDS = 4
_ready = threading.Event()


def _announce(address: str) -> None:
    _ready.set()
    print(address, file=sys.__stdout__, flush=True)


def _bind(port: int) -> socket.socket:
    """That port if it is free, or else any."""
    try:
        return socket.create_server((HOST, port))
    except OSError:
        return socket.create_server((HOST, 0))


def prefect(port: int, temporary: bool = False) -> None:
    """Prefect's API. Unless temporary, also its pages and its scheduler."""
    listener = _bind(port)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    address = f"http://{HOST}:{listener.getsockname()[1]}/api"
    folder = home() / "prefect"
    folder.mkdir(exist_ok=True)
    os.environ.update(
        PREFECT_HOME=str(folder),
        PREFECT_API_URL=address,
        PREFECT_SERVER_UI_API_URL=address,
        PREFECT_SERVER_UI_STATIC_DIRECTORY=str(folder / "ui"),
        PREFECT_SERVER_CORS_ALLOWED_ORIGINS=f"http://localhost:{listener.getsockname()[1]}",
        PREFECT_SERVER_API_BLOCKS_REGISTER_ON_START=str(not temporary),
        PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL="WARNING",
    )
    if temporary:  # it is stopped right after the flow, and would lose what it has not stored
        os.environ["PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL"] = "0.2"

    import uvicorn
    from prefect.server.api.server import create_app

    # Migration can be neither shared nor resumed: one server at a time, and anew if it was cut off.
    lock, migrated = FileLock(folder / "start.lock"), folder / "migrated"

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            with lock:
                if not migrated.exists():
                    for file in folder.glob("prefect.db*"):
                        file.unlink()
                await super().startup(sockets)
                if self.started:
                    migrated.touch()
                    _announce(address)

    app = create_app(ephemeral=temporary, final=True)
    config = uvicorn.Config(app, log_level="error", lifespan="on", timeout_graceful_shutdown=1)
    asyncio.run(Server(config).serve([listener]))


def mlflow(port: int) -> None:
    """MLflow's pages over the embedded store."""
    from polyrate.tracking.store import embedded_uri

    uri = embedded_uri()
    with _bind(port) as probe:
        port = probe.getsockname()[1]
    options = ["--backend-store-uri", uri, "--host", HOST, "--port", str(port), "--workers", "1"]
    options += ["--artifacts-destination", (home() / "artifacts").as_uri()]
    server = subprocess.Popen(
        [sys.executable, "-P", "-m", "mlflow", "server", *options],
        stdin=subprocess.DEVNULL,
        stdout=sys.stderr,
        env=os.environ
        | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", "MLFLOW_ENABLE_AI_GATEWAY": "false"},
    )
    address = f"http://{HOST}:{port}"
    while server.poll() is None and not answers(address):
        time.sleep(0.3)
    if server.poll() is None:
        _announce(address)
        server.wait()


def dask(workers: int) -> None:
    """A local cluster, which replaces a worker that dies."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=workers, threads_per_worker=1, host=HOST, dashboard_address=f"{HOST}:0",
        scheduler_kwargs={"dashboard": False}, memory_limit=0, preload=["polyrate.tasks.steps"],
    ) as cluster:  # fmt: skip
        _announce(cluster.scheduler_address)
        threading.Event().wait()


def _stop_with_parent(graceful: bool) -> None:
    while os.read(0, 1):
        pass
    children = psutil.Process().children(recursive=True)
    if graceful and _ready.is_set():
        signal.raise_signal(signal.SIGTERM)
        time.sleep(GRACE_SECONDS)
    for child in children:
        with suppress(psutil.Error):
            child.kill()
    os._exit(0)


if __name__ == "__main__":
    name, number = sys.argv[1], int(sys.argv[2])
    sys.stdout = sys.stderr
    collect_rarely()
    threading.Thread(target=_stop_with_parent, args=["prefect" in name], daemon=True).start()
    if "prefect" in name:
        prefect(number, temporary=name == "temporary-prefect")
    else:
        {"mlflow": mlflow, "dask": dask}[name](number)

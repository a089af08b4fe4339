"""Our own servers, each started as `python -m polyrate.flows.servers.services NAME NUMBER`.

A service binds to loopback and prints its address when it is ready. It stops when its standard
input closes, so it never outlives the command that started it, even one that was killed.
"""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback

from polyrate.flows.servers import cluster, embedded
from polyrate.flows.servers.connect import HOST, answers
from polyrate.flows.settings import collect_rarely
from polyrate.tracking import children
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


def _let_prefect_finish() -> None:
    """It stores the events that it has been sent, and ends by itself."""
    if _ready.is_set():
        signal.raise_signal(signal.SIGTERM)
        time.sleep(GRACE_SECONDS)


def main(name: str, number: int) -> None:
    if name == "mlflow":
        children.listen()
        mlflow(number)
    elif name == "dask":
        children.listen()
        cluster.serve(number, _announce)
    else:
        children.listen(before_exit=_let_prefect_finish)
        embedded.serve(_bind(number), name == "temporary-prefect", _announce)


if __name__ == "__main__":
    sys.stdout = sys.stderr
    collect_rarely()
    try:
        main(sys.argv[1], int(sys.argv[2]))
    except Exception:
        traceback.print_exc()
    finally:
        children.exit_with_descendants()

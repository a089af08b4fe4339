"""Real servers on loopback, shared between tests, and a private home for the whole session."""

import json
import os
import socket
import socketserver
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager, suppress
from select import select
from threading import Thread
from urllib.parse import urlsplit

import psutil
import pytest
from xdist.scheduler import LoadFileScheduling

from polyrate.flows.settings import NO_TELEMETRY, QUIET

# The tests that use `pages`. Any other can too, at the cost of starting it in another process.
WITH_PAGES = (
    "tests/flows/",
    "tests/tracking/test_proxies.py",
    "tests/estimators/test_ukf_manual.py::test_the_flow_example",
    "tests/release/test_public_surface.py::test_the_flows",
    "tests/release/test_stored.py::test_commands",
)


class SharingPages(LoadFileScheduling):
    """The servers take half a minute to start, so one process gets all the tests that use them."""

    def _split_scope(self, nodeid):
        return "pages" if nodeid.startswith(WITH_PAGES) else super()._split_scope(nodeid)


def pytest_xdist_make_scheduler(config, log):
    # The slow tests would keep that process busy long after the others.
    return SharingPages(config, log) if config.option.markexpr == "not slow" else None


def pytest_collection_modifyitems(items):
    """Together they take longest, so they begin first."""
    items.sort(key=lambda item: not item.nodeid.startswith(WITH_PAGES))


@pytest.fixture(scope="session", autouse=True)
def private_home(tmp_path_factory):
    """No test sees the user's own stores or servers."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(("PREFECT_", "MLFLOW_", "DASK_")):
                patch.delenv(name)
        homes = {"POLYRATE_HOME": str(home), "PREFECT_HOME": str(home / "prefect")}
        for name, value in (NO_TELEMETRY | QUIET | homes).items():
            patch.setenv(name, value)
        yield home


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def until(condition, seconds=180):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.05)
    return value


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def closed_proxies():
    """Every variable that names a proxy, each set to a port on which nothing listens."""
    names = ["http_proxy", "https_proxy", "all_proxy"]
    proxies = dict.fromkeys([*names, *map(str.upper, names)], f"http://127.0.0.1:{free_port()}")
    return proxies | {"no_proxy": "", "NO_PROXY": ""}


def alive(processes):
    """Those that have not ended. An orphan stays a zombie where nothing reaps it."""
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


def post(url, body):
    request = urllib.request.Request(
        url, json.dumps(body).encode(), {"Content-Type": "application/json"}
    )
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
        return json.load(reply)


@contextmanager
def started(module, *arguments, env=None, **options):
    """`python -m module ...` in the background. It and its children end with the block."""
    command = [sys.executable, "-P", "-m", module, *map(str, arguments)]
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
    with subprocess.Popen(command, env=os.environ | (env or {}), text=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(psutil.Error):
                for member in [*psutil.Process(process.pid).children(recursive=True), process]:
                    with suppress(psutil.Error):
                        member.kill()


@contextmanager
def forwarded(port, server):
    """Within the block, one of our servers answers at that port too."""

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            address = "127.0.0.1", urlsplit(server).port
            with suppress(OSError), socket.create_connection(address) as far:
                other = {self.request: far, far: self.request}
                while data := (ready := select(list(other), [], [])[0][0]).recv(2**16):
                    other[ready].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", port), Relay) as relay:
        relay.daemon_threads = True
        Thread(target=relay.serve_forever, daemon=True).start()
        try:
            yield
        finally:
            relay.shutdown()


def polyrate(*arguments, env=None, **options):
    """Runs the command as a user does."""
    command = [sys.executable, "-P", "-m", "polyrate.cli.main", *map(str, arguments)]
    env = {k: v for k, v in os.environ.items() if k not in NO_TELEMETRY | QUIET} | (env or {})
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=600, **options)


@pytest.fixture(scope="session")
def pages(private_home):
    """`polyrate ui` over the private home: the addresses of its MLflow and Prefect servers.

    Every later run of the session uses this Prefect server, and need not start its own.
    """
    from polyrate.flows.servers.connect import ui_addresses

    with started("polyrate.cli.main", "ui", "--mlflow-port", 0, "--prefect-port", 0) as process:
        addresses = until(lambda: process.poll() is not None or ui_addresses())
        assert process.poll() is None
        yield addresses
        if "prefect.events.worker" in sys.modules:  # or at exit it would retry for a minute
            from prefect.events.worker import EventsWorker
            from prefect.logging.handlers import APILogHandler

            EventsWorker.drain_all(timeout=5)
            APILogHandler().flush()


@pytest.fixture(scope="session")
def mlflow_runs(pages):
    """mlflow_runs(experiment): its runs, newest first, as the MLflow page gets them."""
    return lambda experiment: runs_at(pages["mlflow"], experiment)


@pytest.fixture
def no_deployment_left(pages):
    """That of a killed schedule would keep the shared server busy making runs."""
    yield
    for deployment in post(f"{pages['prefect']}/deployments/filter", {}):
        post(f"{pages['prefect']}/deployments/{deployment['id']}/pause_deployment", {})


def runs_at(server, experiment):
    api = f"{server}/api/2.0/mlflow"
    experiments = post(f"{api}/experiments/search", {"max_results": 1000}).get("experiments", [])
    ids = [e["experiment_id"] for e in experiments if e["name"] == experiment]
    runs = post(f"{api}/runs/search", {"experiment_ids": ids}).get("runs", []) if ids else []
    return [
        run["info"]
        | {
            kind: {item["key"]: item.get("value") for item in run["data"].get(kind, [])}
            for kind in ("tags", "params", "metrics")
        }
        for run in runs
    ]

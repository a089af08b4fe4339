"""Finds or starts the Prefect server that a flow reports to."""

import atexit
import json
import logging
import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from filelock import FileLock, Timeout

from polyrate.flows.settings import QUIET, set_defaults
from polyrate.schemas.errors import InputError, PolyrateError
from polyrate.tracking import children
from polyrate.tracking.home import home
from polyrate.tracking.links import get
from polyrate.tracking.proxies import bypass_proxy
from polyrate.tracking.text import redact

log = logging.getLogger("polyrate")
HOST = "127.0.0.1"
START_SECONDS, STOP_SECONDS = 600, 10  # a first start makes its store, or compiles the kernels
UI_ADDRESSES, UI_LOCK = "ui.json", "ui.lock"


class Service:
    """One of `polyrate.flows.servers.services`, starting in the background."""

    def __init__(self, name: str, number: int = 0, env: Mapping[str, str] | None = None) -> None:
        self.name, self.log = name, home() / "logs" / f"{name}.log"
        self.log.parent.mkdir(exist_ok=True)
        bypass_proxy()
        env = {**os.environ, "POLYRATE_HOME": str(home()), **(env or {})}
        with self.log.open("w") as stderr:
            self.process = children.start(
                "polyrate.flows.servers.services", name, str(number), env=env, stderr=stderr
            )

    @cached_property
    def address(self) -> str:
        """Waits until the service is ready."""
        assert self.process.stdout
        # Windows cannot wait on a pipe with a timeout, and Ctrl-C does not interrupt a wait there.
        lines, read = list[str](), self.process.stdout.readline
        reader = threading.Thread(target=lambda: lines.append(read()), daemon=True)
        reader.start()
        deadline = time.monotonic() + START_SECONDS
        while reader.is_alive():
            if time.monotonic() > deadline:
                children.kill(self.process)
                raise PolyrateError(
                    f"The {self.name} server did not start within {START_SECONDS} s. "
                    f"See {self.log}, and try again when the machine is less busy."
                )
            reader.join(0.2)
        if address := "".join(lines).strip():
            return address
        last = self.log.read_text(errors="replace").strip().rpartition("\n")[2]
        raise PolyrateError(f"The {self.name} server did not start: {last} (see {self.log})")

    @property
    def running(self) -> bool:
        return self.process.poll() is None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        assert self.process.stdin and self.process.stdout
        self.process.stdin.close()  # which asks it to stop
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(STOP_SECONDS)
        children.kill(self.process)
        self.process.stdout.close()


def answers(address: str) -> bool:
    """Whether one of our own servers is healthy."""
    try:
        get(f"{address}/health")
    except OSError:
        return False
    return True


def ui_addresses() -> dict[str, str]:
    """The servers of `polyrate ui`, while it is up. Its lock dies with it; its file may not."""
    try:
        with FileLock(home() / UI_LOCK, timeout=0):
            (home() / UI_ADDRESSES).unlink(missing_ok=True)
            return {}
    except Timeout:
        with suppress(OSError, ValueError):
            return json.loads((home() / UI_ADDRESSES).read_bytes())
        return {}


@cache
def _script_uses_prefect() -> bool:
    """Whether Prefect was imported before we first needed it."""
    return "prefect" in sys.modules


def team_prefect() -> str | None:
    """The server that the user chose: in the environment, or in a script's own use of Prefect.

    A profile or a .env file is there for other work, and must not send ours off the machine.
    """
    if _script_uses_prefect() or "prefect" in sys.modules:
        from prefect.context import FlowRunContext
        from prefect.settings import get_current_settings

        if context := FlowRunContext.get():
            return get_current_settings().api.url or str(context.client.api_url)
        if _script_uses_prefect() and (url := get_current_settings().api.url):
            return url
    return os.environ.get("PREFECT_API_URL", "").strip() or None


def prepare_client() -> None:
    """Keeps Prefect quiet and out of the user's own Prefect folder, unless they use it too."""
    bypass_proxy()
    if not _script_uses_prefect():
        set_defaults(QUIET | {"PREFECT_HOME": str(home() / "prefect")})
        for name in ("EventsWorker", "APILogWorker"):
            logging.getLogger(name).setLevel(logging.ERROR)
        if not log.hasHandlers():  # Prefect's quiet handler would take our warnings too
            log.addHandler(logging.StreamHandler())


_temporary: dict[Path, Service] = {}


def find_prefect() -> str | Service:
    """The team's server, that of `polyrate ui`, or else one that lasts as long as this process."""
    prepare_client()
    if url := team_prefect() or ui_addresses().get("prefect"):
        return url
    if home() not in _temporary or not _temporary[home()].running:
        _temporary[home()] = Service("temporary-prefect")
        atexit.register(_stop, _temporary[home()])
    return _temporary[home()]


def started_temporary_server() -> bool:
    return home() in _temporary


def _stop(server: Service) -> None:
    with server:
        if "prefect.events.worker" in sys.modules:
            from prefect.events.worker import EventsWorker
            from prefect.logging.handlers import APILogHandler

            EventsWorker.drain_all(timeout=5)
            APILogHandler().flush()
            time.sleep(0.5)  # for the server to store them


@contextmanager
def reporting_to(server: str | Service) -> Iterator[None]:
    """Flows called within report to this server, and so do their Dask workers."""
    from prefect import get_client
    from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

    url = server if isinstance(server, str) else server.address
    if (unused := get_current_settings().api.url) and not team_prefect():
        log.warning(
            f"Prefect's settings files name the server {redact(unused)}, which is not used. "
            "To use it, set PREFECT_API_URL in the environment."
        )
    with temporary_settings({PREFECT_API_URL: url}):
        if url == os.environ.get("PREFECT_API_URL"):
            try:
                with get_client(sync_client=True, httpx_settings={"timeout": 10}) as client:
                    client.api_version()
            except Exception as error:
                reason = redact(str(error)).partition(" for url")[0]
                raise InputError(
                    f"PREFECT_API_URL: no Prefect server answers at {redact(url)} "
                    f"({reason}). Start it, give its PREFECT_API_AUTH_STRING if it has "
                    "one, or unset the address to use the embedded server."
                ) from None
        yield


def check_dask(address: str) -> None:
    """Raises InputError unless something listens at the address of a Dask scheduler."""
    try:
        parts = urlsplit(address if "://" in address else f"tcp://{address}")
        if parts.password or not parts.hostname or not parts.port:
            raise ValueError("expected an address like tcp://host:8786")
        socket.create_connection((parts.hostname, parts.port), timeout=5).close()
    except (OSError, ValueError) as error:
        raise InputError(redact(f"--dask: no scheduler answers at {address}: {error}.")) from None

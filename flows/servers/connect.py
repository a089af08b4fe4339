"""Finds or starts the Prefect server that a flow reports to."""

import atexit
import json
import logging
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from filelock import FileLock, Timeout

from polyrate.flows.settings import QUIET, bypass_proxy, set_defaults
from polyrate.schemas.errors import InputError, PolyrateError
from polyrate.tracking.home import home
from polyrate.tracking.links import get
from polyrate.tracking.text import redact

HOST = "127.0.0.1"
UI_ADDRESSES, UI_LOCK = "ui.json", "ui.lock"


class Service:
    """One of `polyrate.flows.servers.services`, starting in the background."""

    def __init__(self, name: str, number: int = 0, env: Mapping[str, str] | None = None) -> None:
        self.name, self.log = name, home() / "logs" / f"{name}.log"
        self.log.parent.mkdir(exist_ok=True)
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "polyrate.flows.servers.services", name, str(number)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env={**os.environ, **(env or {})},
                text=True,
                start_new_session=True,  # Ctrl-C stops the flow first, and then its server
            )

    @cached_property
    def address(self) -> str:
        """Waits until the service is ready."""
        assert self.process.stdout
        if address := self.process.stdout.readline().strip():
            return address
        last = self.log.read_text(errors="replace").strip().rpartition("\n")[2]
        raise PolyrateError(f"The {self.name} server did not start: {last} (see {self.log})")

    @property
    def running(self) -> bool:
        return self.process.poll() is None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.__exit__(None, None, None)  # closes its input, and waits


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


def team_prefect() -> str | None:
    """The server that the user chose: in the environment, or in a script's own use of Prefect."""
    if "prefect" in sys.modules:
        from prefect.context import FlowRunContext
        from prefect.settings import get_current_settings

        if context := FlowRunContext.get():
            return get_current_settings().api.url or str(context.client.api_url)
        if url := get_current_settings().api.url:
            return url
    return os.environ.get("PREFECT_API_URL", "").strip() or None


def prepare_client() -> None:
    """Keeps Prefect quiet and out of the user's own Prefect folder, unless they use it too."""
    bypass_proxy()
    if "prefect" not in sys.modules:
        set_defaults(QUIET | {"PREFECT_HOME": str(home() / "prefect")})
        for name in ("EventsWorker", "APILogWorker"):
            logging.getLogger(name).setLevel(logging.ERROR)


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


def _stop(server: Service) -> None:
    with server:
        if "prefect.events.worker" in sys.modules:
            from prefect.events.worker import EventsWorker
            from prefect.logging.handlers import APILogWorker

            EventsWorker.drain_all(timeout=5)
            APILogWorker.drain_all(timeout=5)
            time.sleep(0.5)  # for the server to store them


@contextmanager
def reporting_to(server: str | Service) -> Iterator[None]:
    """Flows called within report to this server, and so do their Dask workers."""
    from prefect.client.orchestration import get_client
    from prefect.settings import PREFECT_API_URL, temporary_settings

    url = server if isinstance(server, str) else server.address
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

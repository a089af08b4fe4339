"""`polyrate ui`: the MLflow and Prefect pages over the embedded stores."""

import json
import time
from collections.abc import Callable
from contextlib import ExitStack

from filelock import FileLock, Timeout

from polyrate.flows.servers.connect import UI_ADDRESSES, UI_LOCK, Service, ui_addresses
from polyrate.schemas.errors import PolyrateError
from polyrate.tracking.home import home, replace_text


def serve_pages(
    mlflow_port: int, prefect_port: int, ready: Callable[[dict[str, str]], None]
) -> None:
    """Serves until interrupted. If the pages are up already, it gives their addresses and ends."""
    lock, file = FileLock(home() / UI_LOCK), home() / UI_ADDRESSES
    while True:
        try:
            lock.acquire(timeout=1)
            break
        except Timeout:
            if addresses := ui_addresses():
                return ready(addresses)
    with ExitStack() as stack:
        stack.callback(lock.release)
        file.unlink(missing_ok=True)
        ports = {"mlflow": mlflow_port, "prefect": prefect_port}
        services = [stack.enter_context(Service(name, port)) for name, port in ports.items()]
        addresses = {service.name: service.address for service in services}
        replace_text(file, json.dumps({"format": 1, **addresses}))
        stack.callback(file.unlink, missing_ok=True)
        ready(addresses)
        while all(service.running for service in services):
            time.sleep(0.5)
        stopped = next(service for service in services if not service.running)
        raise PolyrateError(f"The {stopped.name} server has stopped: see {stopped.log}")

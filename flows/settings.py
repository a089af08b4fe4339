"""Settings that the libraries read from the environment when they are imported."""

import gc
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

NO_TELEMETRY = {
    "DO_NOT_TRACK": "true",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
}
# Warnings and errors still reach the Prefect server, and show on its pages.
QUIET = {
    "PREFECT_LOGGING_LEVEL": "WARNING",
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "DASK_LOGGING__DISTRIBUTED": "critical",
}
ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"], "1"
)
# Dask has glibc hand freed memory back at once. Each block of steps would then fault it in anew.
WORKER = ONE_THREAD | {
    "MALLOC_TRIM_THRESHOLD_": str(2**28),
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "false",
    # These feed a dashboard, and our own cluster has none.
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "500ms",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED": "false",
}
RARELY = 100_000  # new objects between garbage collections


def set_defaults(settings: Mapping[str, str]) -> None:
    """The user's own settings win."""
    for name, value in settings.items():
        os.environ.setdefault(name, value)


def silence_telemetry() -> None:
    """DO_NOT_TRACK=false leaves the libraries as they come."""
    if os.environ.get("DO_NOT_TRACK", "").lower() not in ("0", "false", "no"):
        set_defaults(NO_TELEMETRY)


def collect_rarely() -> None:
    """For our own processes: importing the libraries makes many objects, and no garbage."""
    gc.set_threshold(RARELY)


@contextmanager
def uncollected() -> Iterator[None]:
    """For making objects that last: no collection visits them. A user's process is left alone."""
    if gc.get_threshold()[0] != RARELY or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()

"""The Prefect flows, and the servers that they need.

`run_study`, `compare_configurations` and `reprocess_archive` need no set-up.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from polyrate.flows.settings import silence_telemetry

if TYPE_CHECKING:
    from polyrate.flows.compare import compare_configurations
    from polyrate.flows.reprocess import reprocess_archive
    from polyrate.flows.run import run_study

__all__ = ["compare_configurations", "reprocess_archive", "run_study"]
_MODULES = dict(zip(__all__, ["compare", "reprocess", "run"], strict=True))

silence_telemetry()


def dask_setup(_worker: object) -> None:
    """Dask calls this in a worker that is started with `--preload polyrate.flows`."""
    from polyrate.tracking.proxies import bypass_proxy

    bypass_proxy()


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)

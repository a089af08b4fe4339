"""The library: from a study and its data to a result. It needs no files and no servers.

Start at `api.fit`. docs/architecture.md follows one record from there to its verdict.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from polyrate.analysis.api import Calibration, OnlineFilter, Result, fit, load_calibration

__all__ = ["Calibration", "OnlineFilter", "Result", "fit", "load_calibration"]


def __getattr__(name: str) -> Any:
    # On demand, so that a command which only checks a study does not import the estimator.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.api"), name)


def __dir__() -> list[str]:
    return __all__

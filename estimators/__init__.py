"""Calibration, filters, smoother and diagnostics. Arrays in, arrays out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from polyrate.estimators.filters.constrained import ConstrainedGainUKF
    from polyrate.estimators.filters.ukf import MultiRateUKF
    from polyrate.estimators.track import Track

__all__ = ["VERSION", "ConstrainedGainUKF", "MultiRateUKF", "Track"]

VERSION = "8"  # raise it whenever results change: archives are then processed again

_HOMES = {
    "ConstrainedGainUKF": "filters.constrained",
    "MultiRateUKF": "filters.ukf",
    "Track": "track",
}


def __getattr__(name: str) -> Any:
    # On demand, so that reading VERSION does not import filterpy and numba.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

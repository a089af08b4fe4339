"""The attributes of an update that have a place for each sensor that it used.

filterpy's `Saver` copies a filter's `__dict__`, and can stack an entry only if it keeps its shape.
So that holds them over all sensors, with NaN for those that were not used.
"""

from typing import Any

import numpy as np


class BySensor:
    """Reads as what was last assigned, whatever `pad` has since put in the `__dict__`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, ukf: Any, owner: type | None = None) -> Any:
        return self if ukf is None else ukf._assigned[self.name]

    def __set__(self, ukf: Any, value: Any) -> None:
        # A new table, since a shallow copy of the filter shares the old one.
        ukf._assigned = ukf._assigned | {self.name: value}
        ukf.__dict__[self.name] = value


def pad(ukf: Any, used: np.ndarray) -> None:
    count, pairs = len(used), used[:, None] & used
    (z, y), (S, SI) = np.full((2, count), np.nan), np.full((2, count, count), np.nan)
    K = np.full((len(ukf.K), count), np.nan)
    z[used], y[used], K[:, used] = ukf.z, ukf.y, ukf.K
    S[pairs], SI[pairs] = ukf.S.ravel(), ukf.SI.ravel()
    ukf.__dict__.update(z=z, y=y, S=S, SI=SI, K=K)

"""The states that linear constraints allow, and the nearest of them to any other."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from polyrate.estimators.track import Track
from polyrate.schemas.errors import EstimationError

ROUNDING = 1e-12  # relative to the terms of an inequality


@dataclass(frozen=True)
class Region:
    """rows @ x <= limits: the finite lower bounds, the finite upper bounds, then the rest."""

    bounds: np.ndarray  # a row of lower ones and a row of upper ones
    rows: np.ndarray
    limits: np.ndarray

    @cached_property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.bounds).any())

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, *self.bounds)

    def extended(
        self, function: Callable[..., Any], x: np.ndarray, residual: Callable[..., Any]
    ) -> np.ndarray:
        """A function that is called only within the bounds, continued past them by its slope.

        Clipping alone would leave a kink, which closely spaced sigma points magnify.
        """
        edge = self.clip(x)
        value = np.array(function(edge.copy()), float).ravel()
        beyond, width = np.abs(x - edge), self.bounds[1] - self.bounds[0]
        out = (beyond > 0) & (width > 0)
        if not out.any():
            return value
        share = min(1.0, np.min(width[out] / beyond[out]))
        inside = np.array(function(self.clip(edge - share * (x - edge))), float).ravel()
        return value + residual(value, inside) / share

    def violated(self, x: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """Whether a state, or each row of them, is out by more than `slack` in its entries."""
        return np.any(x @ self.rows.T - self.limits > slack @ np.abs(self.rows.T), axis=-1)

    def nearest(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest allowed state, and a flag for each constraint that holds it there."""
        active, size = np.zeros(len(self.limits), bool), np.abs(x)
        # Where scales differ widely, a small violation shows only once a large one is gone.
        for _ in range(10):
            size = np.maximum(size, np.abs(x))
            if not self.violated(x, ROUNDING * size):
                return self.clip(x), active
            lengths = np.linalg.norm(self.rows, axis=1)
            rows, excess = self.rows / lengths[:, None], (self.rows @ x - self.limits) / lengths
            binding = _binding(rows, excess)
            x = self.clip(x - np.linalg.lstsq(rows[binding], excess[binding])[0])
            active |= binding
        raise EstimationError("No state satisfies all of the constraints.")

    def holding(self, states: np.ndarray) -> np.ndarray:
        """Each row moved to its nearest allowed state."""
        states = states.copy()
        for k in np.flatnonzero(self.violated(states, ROUNDING * np.abs(states))):
            states[k] = self.nearest(states[k])[0]
        return states

    def check(self, track: Track) -> None:
        """The compiled loop enforces one row at a time, and can give up in a narrow corner."""
        if len(self.limits) == np.isfinite(self.bounds).sum():
            return
        out = self.violated(track.means, 1e-7 * (np.abs(track.means) + track.sd))
        if out.any():
            raise EstimationError(
                f"At {track.time[out.argmax()]:g} s the compiled filter could not keep "
                "constraints that are nearly parallel. Pass compiled=False."
            )


def _binding(rows: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The rows that bind the shortest d with rows @ d >= excess, by the problem's dual."""
    dual = np.vstack([rows.T, excess / excess.max()])
    return optimize.nnls(dual, np.eye(len(dual))[-1])[0] > 0


def region(
    n: int,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
    A: ArrayLike | None = None,
    b: ArrayLike | None = None,
) -> Region:
    if not {np.shape(lower), np.shape(upper)} <= {(), (n,)}:
        raise ValueError(f"lower and upper must each be one number, or {n} of them.")
    bounds = np.array([np.broadcast_to(lower, n), np.broadcast_to(upper, n)], float)
    general = np.zeros((0, n)) if A is None else np.array(A, float, ndmin=2)
    limits = np.zeros(0) if b is None else np.array(b, float, ndmin=1)
    if general.shape != (*limits.shape, n) or not general.any(axis=1).all():
        raise ValueError(f"A needs {n} columns, and a row that is not all zeros for each of b.")
    rows = np.vstack([-np.eye(n), np.eye(n), general])
    limits = np.concatenate([-bounds[0], bounds[1], limits])
    if not (np.isfinite(rows).all() and np.all(limits > -np.inf)):
        raise ValueError("A constraint holds NaN, or an infinity that no state can satisfy.")
    allowed = Region(bounds, rows[limits < np.inf], limits[limits < np.inf])
    try:
        allowed.nearest(allowed.clip(np.zeros(n)))
    except EstimationError as error:
        raise ValueError(str(error)) from None
    return allowed

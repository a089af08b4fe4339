"""The constrained-gain filter: the best gain among those that keep the estimate feasible."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from polyrate.estimators.kernels.constraints import constraints, correct
from polyrate.estimators.ukf import MultiRateUKF


class ConstrainedGainUKF(MultiRateUKF):
    """A `MultiRateUKF` whose gain minimises the trace of P subject to linear constraints.

    With the free gain K0, and the least correction d that makes the free estimate feasible,
    K = K0 + d r'S^-1 / (r'S^-1 r) and P = P_prior - K0 S K0' + d d' / (r'S^-1 r).
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._limits: np.ndarray | None = None
        self._rows: tuple[np.ndarray, np.ndarray] | None = None
        super().__init__(*args, **kwargs)

    def constrain(
        self,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        A: ArrayLike | None = None,
        b: ArrayLike | None = None,
    ) -> None:
        """Require lower <= x <= upper and A @ x <= b, in place of any earlier constraints.

        `fx` and `hx` are never called outside `lower` and `upper`. `active` then has a flag for
        each finite lower bound, each finite upper bound and each row of A.
        """
        n = self._dim_x
        bounds = np.array([np.broadcast_to(lower, n), np.broadcast_to(upper, n)], float)
        general = np.zeros((0, n)) if A is None else np.array(A, float, ndmin=2)
        limits = np.zeros(0) if b is None else np.array(b, float, ndmin=1)
        if general.shape != (len(limits), n) or not general.any(axis=1).all():
            raise ValueError(f"A needs {n} columns, and a row that is not all zeros for each of b.")
        if not np.all(bounds[0] <= bounds[1]) or (
            len(limits) and optimize.linprog(np.zeros(n), general, limits, bounds=bounds.T).status
        ):
            raise ValueError("No state satisfies all of these constraints.")
        rows = np.vstack([-np.eye(n), np.eye(n), general])
        limits = np.concatenate([-bounds[0], bounds[1], limits])
        self._limits, self._rows = bounds, (rows[limits < np.inf], limits[limits < np.inf])
        self.active = np.zeros(len(self._rows[1]), bool)

    def _apply_gain(self, distance: float) -> None:
        free = self.state_add(self.x, self.K @ self.y)
        self.x = self._feasible(free)
        shift = self.x - free
        # The prior was made feasible first, so the shift vanishes with the innovation.
        if distance > 0:
            self.K = self.K + np.outer(shift, self.SI @ self.y) / distance
            self.P = self.P + np.outer(shift, shift) / distance

    def _feasible(self, x: np.ndarray) -> np.ndarray:
        rows, limits = self._constraints()
        if np.all(rows @ x <= limits):
            return x
        problem, shift = constraints(rows, limits), np.zeros(len(x))
        correct.py_func(problem, x, shift)  # type: ignore[attr-defined]
        self.active |= problem.multipliers > 0
        return self._physical(x + shift)

    def _bounds(self) -> np.ndarray:
        return super()._bounds() if self._limits is None else self._limits

    def _constraints(self) -> tuple[np.ndarray, np.ndarray]:
        return self._rows or super()._constraints()

"""The constrained-gain filter: the best gain among those that keep the estimate feasible."""

import numpy as np
from numpy.typing import ArrayLike

from polyrate.estimators.filters.region import region
from polyrate.estimators.filters.ukf import MultiRateUKF


class ConstrainedGainUKF(MultiRateUKF):
    """A `MultiRateUKF` whose gain minimises the trace of P subject to linear constraints.

    With the free gain K0, and the least correction d that makes the free estimate feasible,
    K = K0 + d r'S^-1 / (r'S^-1 r) and P = P_prior - K0 S K0' + d d' / (r'S^-1 r).
    """

    def constrain(
        self,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        A: ArrayLike | None = None,
        b: ArrayLike | None = None,
    ) -> None:
        """Require lower <= x <= upper and A @ x <= b, in place of any earlier constraints.

        `lower` and `upper` are one number or (dim_x,); `A` is (rows, dim_x) and `b` is (rows,).
        `fx` and `hx` are never called outside `lower` and `upper`. `active` then has a flag for
        each finite lower bound, each finite upper bound and each row of A.
        """
        self._region = region(self._dim_x, lower, upper, A, b)
        self.active = np.zeros(len(self._region.limits), bool)

    def _apply_gain(self, distance: float) -> None:
        super()._apply_gain(distance)
        free = self.x
        self._make_feasible()
        shift = self.x - free
        if distance > 0 and shift.any():
            # From a feasible prior, only rounding makes the shift longer than the free step.
            # A tiny innovation would magnify that without limit.
            shift *= min(1.0, float(np.linalg.norm(self.K @ self.y) / np.linalg.norm(shift)))
            self.K = self.K + np.outer(shift, self.SI @ self.y) / distance
            self.P = self.P + np.outer(shift, shift) / distance

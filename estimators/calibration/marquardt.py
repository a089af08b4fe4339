"""Levenberg-Marquardt steps, for either calibration."""

from collections.abc import Iterator

import numpy as np

from polyrate.estimators.covariance import solve


class Marquardt:
    """The damping is in prior sds, so it shortens first what the data sees least."""

    def __init__(self, sd: np.ndarray, reach: np.ndarray) -> None:
        self.sd, self.reach, self.damping = sd, reach, 0.0

    def steps(
        self, hessian: np.ndarray, gradient: np.ndarray, free: np.ndarray, tries: int
    ) -> Iterator[np.ndarray]:
        """Each within `reach`, and shorter than the last. Call `accept` on one that gains."""
        for _ in range(tries):
            step = -solve(hessian + np.diag(self.damping / self.sd**2), gradient, free)
            while np.any(abs(step) > self.reach):
                self.damping = max(3 * self.damping, 0.3)
                step = -solve(hessian + np.diag(self.damping / self.sd**2), gradient, free)
            yield step
            curvature = step @ hessian @ step / np.sum((step / self.sd) ** 2)
            self.damping = max(6 * self.damping, curvature)

    def accept(self) -> None:
        self.damping /= 8

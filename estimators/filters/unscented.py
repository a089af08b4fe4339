"""Sigma points, and what a function's values at them say about the state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from filterpy.kalman import UnscentedKalmanFilter, unscented_transform

from polyrate.estimators.covariance import lower_root, symmetric


class Space(NamedTuple):
    """How to average and subtract values, which may be angles."""

    mean: Callable[..., Any] | None
    residual: Callable[..., Any]


class Joint(NamedTuple):
    """The state together with a function of it, plus noise. Points are rows."""

    images: np.ndarray  # the function's values
    mean: np.ndarray
    cov: np.ndarray
    noise: np.ndarray
    weights: np.ndarray  # a column
    offsets: np.ndarray  # of the points, from the state's mean
    responses: np.ndarray  # of the images, from their mean

    def only(self, kept: np.ndarray) -> "Joint":
        pairs = np.ix_(kept, kept)
        return self._replace(
            images=self.images[:, kept],
            mean=self.mean[kept],
            cov=self.cov[pairs],
            noise=self.noise[pairs],
            responses=self.responses[:, kept],
        )

    def cross(self) -> np.ndarray:
        return self.offsets.T @ (self.weights * self.responses)

    def remaining(self, gain: np.ndarray) -> np.ndarray:
        """The state's covariance once corrected with this gain.

        This is Joseph's form, a sum of squares: P - K S K' cancels to nothing after a wide prior.
        """
        left = self.offsets - self.responses @ gain.T
        return symmetric(left.T @ (self.weights * left) + gain @ self.noise @ gain.T)


def draw(points: Any, x: np.ndarray, cov: np.ndarray, add: Callable[..., Any]) -> np.ndarray:
    try:
        return points.sigma_points(x, cov)
    except np.linalg.LinAlgError:
        # Singular, from exact measurements or states: draw for a small sphere, then reshape it.
        # A large one would wrap around where the points' own `subtract` is for angles.
        radius = 2.0**-10
        unit = points.sigma_points(np.zeros(len(x)), radius**2 * np.eye(len(x))) / radius
        return np.array([add(x, step) for step in unit @ lower_root(cov).T])


def joint(
    ukf: UnscentedKalmanFilter,
    x: np.ndarray,
    points: np.ndarray,
    images: np.ndarray,
    noise: np.ndarray,
    space: Space,
    transform: Callable[..., Any] | None,
) -> Joint:
    mean, cov = (transform or unscented_transform)(images, ukf.Wm, ukf.Wc, noise, *space)
    mean = np.asarray(mean, float)
    offsets, responses = _gaps(points, x, ukf.residual_x), _gaps(images, mean, space.residual)
    return Joint(images, mean, symmetric(cov), noise, ukf.Wc[:, None], offsets, responses)


def _gaps(points: np.ndarray, centre: np.ndarray, residual: Callable[..., Any]) -> np.ndarray:
    if residual is np.subtract:
        return points - centre
    return np.reshape([residual(point, centre) for point in points], points.shape)

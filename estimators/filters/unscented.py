"""Sigma points, and what a function's values at them say about the state."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter, unscented_transform
from scipy import linalg
from scipy.linalg import lapack

from polyrate.estimators.covariance import lower_root, symmetric


class Space(NamedTuple):
    """How to average and subtract values, which may be angles."""

    mean: Callable[..., Any] | None
    residual: Callable[..., Any]


class Joint(NamedTuple):
    """The state together with a function of it, plus noise. Points are rows."""

    mean: np.ndarray
    cov: np.ndarray
    noise: np.ndarray
    weights: np.ndarray  # a column
    offsets: np.ndarray  # of the points, from the state's mean
    responses: np.ndarray  # of the function's values, from their mean

    def only(self, kept: np.ndarray) -> "Joint":
        cov, noise = (matrix[kept][:, kept] for matrix in (self.cov, self.noise))
        return Joint(
            self.mean[kept], cov, noise, self.weights, self.offsets, self.responses[:, kept]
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
        return (
            _van_der_merwe(points, x, cov) if _is_plain(points, x) else points.sigma_points(x, cov)
        )
    except np.linalg.LinAlgError:
        # Singular, from exact measurements or states: draw for a small sphere, then reshape it.
        # A large one would wrap around where the points' own `subtract` is for angles.
        radius = 2.0**-10
        unit = points.sigma_points(np.zeros(len(x)), radius**2 * np.eye(len(x))) / radius
        return stacked(add(x, step) for step in unit @ lower_root(cov).T)


def _is_plain(points: Any, x: np.ndarray) -> bool:
    return (
        type(points) is MerweScaledSigmaPoints
        and (points.sqrt, points.subtract, (points.n,)) == (linalg.cholesky, np.subtract, x.shape)
        and "sigma_points" not in vars(points)
    )


def _van_der_merwe(points: MerweScaledSigmaPoints, x: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """filterpy's own points, in a third of its time."""
    # Rounded as it is in their weights.
    scale = points.alpha**2 * (points.n + points.kappa) - points.n + points.n
    root, failed = lapack.dpotrf(scale * cov)
    if failed:
        raise np.linalg.LinAlgError
    return np.concatenate([x[None], x + root, x - root])


def stacked(values: Iterable[Any]) -> np.ndarray:
    """A row for each. It is copied at once, since a function may fill one array again and again."""
    rows = [np.array(value, float) for value in values]
    return np.array(rows).reshape(len(rows), -1)


def moments(
    ukf: UnscentedKalmanFilter,
    images: np.ndarray,
    noise: np.ndarray,
    space: Space,
    transform: Callable[..., Any] | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean of a function's values, their covariance with the noise, and their gaps from it."""
    if transform is not None and transform is not unscented_transform:
        mean, cov = (np.array(x, float) for x in transform(images, ukf.Wm, ukf.Wc, noise, *space))
        return mean, symmetric(cov), gaps(images, mean, space.residual)
    if space.mean is None:  # from one of them, so that a constant gains no variance by rounding
        mean = images[0] + ukf.Wm @ (images - images[0])
    else:
        mean = np.array(space.mean(images, ukf.Wm), float)
    responses = gaps(images, mean, space.residual)
    return mean, symmetric(responses.T * ukf.Wc @ responses + noise), responses


def joint(
    ukf: UnscentedKalmanFilter,
    x: np.ndarray,
    points: np.ndarray,
    images: np.ndarray,
    noise: np.ndarray,
    space: Space,
    transform: Callable[..., Any] | None,
) -> Joint:
    mean, cov, responses = moments(ukf, images, noise, space, transform)
    return Joint(mean, cov, noise, ukf.Wc[:, None], gaps(points, x, ukf.residual_x), responses)


def gaps(points: np.ndarray, centre: np.ndarray, residual: Callable[..., Any]) -> np.ndarray:
    if residual is np.subtract:
        return points - centre
    return stacked(residual(point, centre) for point in points)

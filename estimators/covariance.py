"""Factorising covariances that may be singular, whatever the scales of their entries."""

import numpy as np
from scipy.linalg import lapack


def lower_root(cov: np.ndarray, columns: int | None = None) -> np.ndarray:
    """The lower Cholesky factor, or its first columns. An entry known exactly gives zeros."""
    rest = np.array(cov, float)
    root = np.zeros((len(rest), len(rest) if columns is None else columns))
    own = np.diag(rest).clip(0)
    for j in range(root.shape[1]):
        if rest[j, j] > 1e-14 * own[j] and own[j] > 0:
            # Rounding may leave a correlation above one, which a small pivot would magnify.
            most = np.sqrt(own[j:])
            root[j:, j] = np.clip(rest[j:, j] / np.sqrt(rest[j, j]), -most, most)
            rest[j:, j:] -= np.outer(root[j:, j], root[j:, j])
    return root


def inverse(cov: np.ndarray) -> np.ndarray:
    """The inverse, or for a singular covariance a pseudo-inverse that does not depend on units."""
    return inverse_and_log_determinant(cov)[0]


def inverse_and_log_determinant(cov: np.ndarray) -> tuple[np.ndarray, float]:
    """The determinant leaves out the directions that the inverse does, so it is always finite."""
    root, failed = lapack.dpotrf(cov)
    pivots = root.diagonal() ** 2
    if not failed and (pivots > 1e-9 * cov.diagonal()).all():
        root = lapack.dtrtri(root)[0]
        return root @ root.T, float(np.log(pivots).sum())
    size = np.sqrt(np.diag(cov).clip(0))
    size[size == 0] = 1.0
    strengths, shapes = np.linalg.eigh(cov / np.outer(size, size))
    kept = np.abs(strengths) > 1e-13 * np.abs(strengths).max(initial=0.0)
    strengths, shapes = strengths[kept], shapes[:, kept] / size[:, None]
    log_determinant = 2 * np.log(size).sum() + np.log(np.abs(strengths)).sum()
    return (shapes / strengths) @ shapes.T, float(log_determinant)


def symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


def solve(matrix: np.ndarray, right: np.ndarray, free: np.ndarray | None = None) -> np.ndarray:
    """With a positive matrix, over the `free` entries alone. The others get zeros."""
    rows = np.arange(len(matrix)) if free is None else np.flatnonzero(free)
    out, part = np.zeros(right.shape), matrix.take(rows, axis=0).take(rows, axis=1)
    if not (len(rows) and right.size):
        return out
    part.flat[:: len(rows) + 1] *= 1 + 1e-13
    _, out[rows], failed = lapack.dposv(part.T, right[rows], lower=True)
    if failed:  # rounding has left it indefinite
        size = np.sqrt(np.abs(np.diag(part)))
        out[rows] = (
            np.linalg.solve(part / np.outer(size, size), (right[rows].T / size).T).T / size
        ).T
    return out


def sampling_sd(covariance: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Of a posterior's maximum over repeated data, from rows of its covariance: the sandwich."""
    return np.sqrt(np.sum(covariance @ information * covariance, axis=1).clip(0))

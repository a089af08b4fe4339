"""Undamped modes: all of a dense structure's, and the lowest of a sparse one's."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, eigsh, splu

from polyrate.structures.elements import Elements, Matrix, dense

Modes = tuple[np.ndarray, np.ndarray]  # circular frequencies, lowest first, and shapes as columns
MASSLESS = 1e-14  # of the first mode's period squared: rounding leaves less where there is no mass


def all_modes(mass: np.ndarray, springs: Elements, values: np.ndarray) -> Modes:
    """Mass-normalised."""
    # Singular values of the elements keep a fine mesh's low modes; eigenvalues of K lose them.
    strengths = np.sqrt(np.maximum(values[springs.owners], 0))
    root = linalg.cholesky(mass)
    scaled = linalg.solve_triangular(root, springs.rows.T * strengths, trans="T")
    # With fewer elements than DOFs, the modes that are left have no stiffness.
    scaled = np.pad(scaled, [(0, 0), (0, max(len(root) - len(strengths), 0))])
    shapes, omega, _ = linalg.svd(scaled, full_matrices=False)
    return omega[::-1], linalg.solve_triangular(root, shapes[:, ::-1])


def lowest_modes(mass: Matrix, springs: Elements, values: np.ndarray, count: int) -> Modes:
    """Mass-normalised. The mass may be singular, and there are then fewer modes than DOFs."""
    stiffness, size = springs.matrix(values), mass.shape[0]
    solve, massive = factorised(stiffness).solve, np.flatnonzero(mass.diagonal() > 0)
    if len(massive) < 3 * count:
        shapes = solve(dense(sparse.csc_array(mass)[:, massive]))
    else:
        # This way round, Lanczos's inner product is the stiffness's, which is definite.
        inverse = LinearOperator((size, size), solve)
        start = np.random.default_rng(0).standard_normal(size)
        shapes = eigsh(mass, count, stiffness, Minv=inverse, which="LA", v0=start, tol=1e-9)[1]
    omega, shapes = ritz_modes(mass, springs, values, shapes)
    count = min(count, int(np.isfinite(omega).sum()))
    return omega[:count], shapes[:, :count] * omega[:count]


def ritz_modes(mass: Matrix, springs: Elements, values: np.ndarray, trial: np.ndarray) -> Modes:
    """The modes within the span of some shapes, with unit stiffness. A massless one has an
    infinite frequency."""
    # Householder's QR first, since a Gram matrix would lose shapes that are nearly parallel.
    size = np.sqrt(springs.matrix(values).diagonal())[:, None]
    trial = trial * size
    trial = linalg.orth(trial / np.linalg.norm(trial, axis=0).clip(1e-300), 1e-11) / size
    for _ in range(2):
        strengths, axes = linalg.eigh(springs.gram(values, trial))
        trial = trial @ (axes / np.sqrt(strengths.clip(1e-16 * strengths[-1])))
    periods, axes = linalg.eigh(trial.T @ (mass @ trial))
    omega = np.where(periods > MASSLESS * periods[-1], periods.clip(1e-300) ** -0.5, np.inf)
    return omega[::-1], trial @ axes[:, ::-1]


def factorised(stiffness: Matrix) -> SuperLU:
    options = {"SymmetricMode": True}
    return splu(sparse.csc_array(stiffness), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)

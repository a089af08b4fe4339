"""The least correction that makes an estimate satisfy A x <= b."""

from typing import NamedTuple

import numpy as np

from polyrate.estimators.compiled.kernels.algebra import Sparse, compressed
from polyrate.estimators.compiled.lowering.compiling import kernel

SWEEPS = 100_000


class Constraints(NamedTuple):
    rows: Sparse
    limits: np.ndarray
    multipliers: np.ndarray  # positive for those that the last correction had to enforce


def constraints(rows: np.ndarray, limits: np.ndarray) -> Constraints:
    return Constraints(compressed(rows), limits.astype(float), np.zeros(len(limits)))


@kernel
def correct(c: Constraints, x: np.ndarray, shift: np.ndarray) -> bool:
    """Hildreth's method: enforce one row at a time. Returns whether `shift` holds a correction."""
    for i in range(len(x)):
        shift[i] = 0.0
    for row in range(len(c.limits)):
        c.multipliers[row] = 0.0
    for sweep in range(SWEEPS):
        settled = True
        for row in range(len(c.limits)):
            excess, size, length = -c.limits[row], abs(c.limits[row]), 0.0
            for k in range(c.rows.starts[row], c.rows.starts[row + 1]):
                i, weight = c.rows.columns[k], c.rows.values[k]
                excess += weight * (x[i] + shift[i])
                size += abs(weight * x[i]) + abs(weight * shift[i])
                length += weight * weight
            if excess <= 0 and c.multipliers[row] == 0:
                continue
            change = max(excess / length, -c.multipliers[row])
            if abs(change) * length > 1e-14 * size:
                settled = False
                c.multipliers[row] += change
                for k in range(c.rows.starts[row], c.rows.starts[row + 1]):
                    shift[c.rows.columns[k]] -= change * c.rows.values[k]
        if settled:
            return sweep > 0
    return True

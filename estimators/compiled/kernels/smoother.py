"""The Rauch-Tung-Striebel smoother, over what `run_unscented` leaves of a block of steps."""

import numpy as np

from polyrate.estimators.compiled.kernels.algebra import clear, copy, factorise, multiply
from polyrate.estimators.compiled.lowering.compiling import entry


@entry
def run_smoother(
    means: np.ndarray,
    covariances: np.ndarray,
    predicted: np.ndarray,
    ahead: np.ndarray,
    panel: np.ndarray,
    work: np.ndarray,
) -> None:
    """In place, from the last row, which is smoothed already.

    Row k of `predicted` and `ahead` is the step from row k of the estimates to the next.
    """
    n, width = means.shape[1], covariances.shape[2]
    gain, change, half = work[0], work[1], work[2]  # the gain is transposed
    for k in range(len(means) - 2, -1, -1):
        clear(panel)
        copy(panel, ahead[k])
        for i in range(n):
            panel[i, 2 * width + i] = 1.0
            for j in range(n):
                change[i, j] = covariances[k + 1, i, j] - ahead[k, i, j]
        factorise(panel, n)
        multiply(gain, panel[:, 2 * width : 2 * width + n].T, panel[:, width:], 0.0, False)
        for i in range(n):
            for j in range(n):
                means[k, j] += gain[i, j] * (means[k + 1, i] - predicted[k, i])
        multiply(half, change[:, :n], gain, 0.0, False)
        multiply(covariances[k], gain[:, :n].T, half, 1.0, False)

"""Whether a record begins at rest or in mid-motion."""

import numpy as np
from scipy import linalg

from polyrate.estimators.motion.passes import Passes

AT_REST = 3.0  # in log-likelihood: rest is the usual case, and less evidence against it is chance


def initial_energy(passes: Passes) -> float:
    """The likeliest energy at the first step, from the ample one that `passes` has.

    One backward pass gives the likelihood of every scaling of the initial covariance.
    """
    time, model, (omega, shapes) = passes.series.time, passes.model, passes.modes
    count = np.searchsorted(time, time[0] + 5 * passes.period)
    *_, swept = passes.sweep(passes.filter(), int(max(min(count, len(time) // 10), 20)))
    moving = slice(model.u.start, model.v.stop)
    root = np.sqrt(passes.energy) * linalg.block_diag(shapes / omega, shapes)
    seen, directions = linalg.eigh(root.T @ swept.information[moving, moving] @ root)
    scores, seen = directions.T @ root.T @ swept.score[moving], seen.clip(0, 1 - 1e-12)
    factors = np.logspace(-12, 2, 57)[:, None]
    widths = 1 + (factors - 1) * seen
    gains = np.sum((factors - 1) * scores**2 / widths - np.log(widths), axis=1) / 2
    best = 0 if gains.max() - gains[0] < AT_REST else gains.argmax()
    return passes.energy * float(factors[best, 0])

"""Whether a record begins at rest or in mid-motion."""

import numpy as np
from scipy import linalg

from polyrate.estimators.passes.problem import Problem


def initial_energy(problem: Problem) -> float:
    """The likeliest energy at the first step, from the ample one that the problem has.

    One backward pass gives the likelihood of every scaling of the initial covariance.
    """
    time, model, (omega, shapes) = problem.series.time, problem.model, problem.modes
    count = np.searchsorted(time, time[0] + 5 * problem.period)
    *_, swept = problem.sweep(problem.filter(), int(max(min(count, len(time) // 10), 20)))
    moving = slice(model.u.start, model.v.stop)
    root = np.sqrt(problem.energy) * linalg.block_diag(shapes / omega, shapes)
    seen, directions = linalg.eigh(root.T @ swept.information[moving, moving] @ root)
    scores, seen = directions.T @ root.T @ swept.score[moving], seen.clip(0, 1 - 1e-12)
    factors = np.logspace(-12, 2, 57)[:, None]
    widths = 1 + (factors - 1) * seen
    gains = np.sum((factors - 1) * scores**2 / widths - np.log(widths), axis=1) / 2
    # Rest is the usual case, and a little evidence against it is chance.
    best = 0 if gains.max() - gains[0] < 3 else gains.argmax()
    return problem.energy * float(factors[best, 0])

"""Whether a record begins at rest or in mid-motion."""

import numpy as np
from scipy import linalg

from polyrate.estimators.problem import Problem, Setting


def initial_energy(problem: Problem, setting: Setting) -> Setting:
    """The setting with the likeliest energy at the first step.

    One backward pass gives the likelihood of every scaling of the starting covariance.
    """
    if not setting.energy:
        return setting
    time, model = problem.series.time, problem.model
    count = np.searchsorted(time, time[0] + 5 * problem.period)
    steps = slice(0, int(min(len(time), max(min(count, len(time) // 10), 20))))
    *_, swept = problem.sweep(problem.filter(setting), steps, setting.noise)
    moving = slice(model.u.start, model.v.stop)
    root = linalg.cholesky(problem.motion(setting.energy)[moving, moving], lower=True)
    seen, directions = linalg.eigh(root.T @ swept.information[moving, moving] @ root)
    pulls, seen = directions.T @ root.T @ swept.score[moving], seen.clip(0, 1 - 1e-12)
    factors = np.logspace(-12, 2, 57)[:, None]
    widths = 1 + (factors - 1) * seen
    gains = np.sum((factors - 1) * pulls**2 / widths - np.log(widths), axis=1) / 2
    # Rest is the usual case, and a little evidence against it is chance.
    best = 0 if gains.max() - gains[0] < 3 else gains.argmax()
    return setting._replace(energy=setting.energy * float(factors[best, 0]))

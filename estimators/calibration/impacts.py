"""Finding the moments at which an unknown load is far stronger than usual."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from polyrate.estimators.compiled.interface import Gradient
from polyrate.estimators.problem import Problem, Setting
from polyrate.estimators.series import NoiseLevels

WIDTH = 1.5  # knots over which a load's variance is taken to be steady
CONTRAST = 30.0  # a blow's variance, at least, over the load's usual one


def found(
    problem: Problem, noise: NoiseLevels, gradient: Gradient, steps: slice
) -> dict[int, np.ndarray]:
    """`NoiseLevels.impacts`, revised within `steps` by a backward pass over them."""
    impacts = {}
    for j, load in enumerate(problem.series.loads):
        if load.measured or not np.isnan(problem.given.loads[j]):
            continue
        extra = noise.impacts.get(j, np.zeros(len(load.steps))).copy()
        knots, rows = load.leaving(steps)
        variance, state = noise.loads[j] + extra[knots], problem.model.increment.start + j
        # The load's smoothed square, over the share of it that the sensors could see.
        squares, seen = (
            ndimage.gaussian_filter1d(x, WIDTH)
            for x in (
                (variance * gradient.state_scores[rows, state]) ** 2,
                variance * gradient.state_information[rows, state],
            )
        )
        if not np.any(seen > 0):
            continue
        local = squares / np.maximum(seen, np.median(seen[seen > 0]) / 4)
        usual = np.median(local)
        patches, _ = ndimage.label(local > CONTRAST / 5 * usual)
        strong = np.isin(patches, patches[local > CONTRAST * usual])
        extra[knots] = np.where(strong, local, 0.0)
        if extra.any():
            impacts[j] = extra
    return impacts


def everywhere(problem: Problem, setting: Setting, tuned: slice) -> Setting:
    """The setting with the impacts outside the stretch that tuning saw, if there may be any."""
    series, noise = problem.series, setting.noise
    unknown = [j for j, load in enumerate(series.loads) if not load.measured]
    jolts = (np.abs(np.diff(s.values)) for s in series.sensors if len(s.values) > 1)
    if not unknown or not (noise.impacts or any(x.max() > 10 * x.mean() for x in jolts)):
        return setting
    # With the loads left this free, one pass shows a blow at its full height.
    loads = noise.loads.copy()
    for j in unknown:
        loads[j] = max(100 * loads[j], noise.impacts.get(j, np.zeros(1)).max() / 10)
    scout, impacts = replace(noise, loads=loads, impacts={}), dict(noise.impacts)
    for steps in (slice(0, tuned.start + 1), slice(tuned.stop - 1, len(series.time))):
        if steps.stop - steps.start < 20:
            continue
        ukf = problem.filter(setting._replace(noise=scout))
        for swept in problem.sweep(ukf, steps, scout):
            part = slice(steps.start + swept.steps.start, steps.start + swept.steps.stop)
            for j, extra in found(problem, scout, swept.gradient, part).items():
                impacts[j] = impacts.get(j, 0.0) + extra
    return setting._replace(noise=replace(noise, impacts=impacts))

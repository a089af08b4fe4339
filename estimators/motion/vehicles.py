"""When traffic is on the structure, and how heavy it is.

The fit knows only traffic's mean spectrum. With that, the filter would see a load between
vehicles, and could not tell their mean weight from a gauge's offset. So one factor on the variance
of all its loads is found moment by moment, by MacKay's update, and with it each gauge's drift.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from polyrate.estimators.motion.passes import Passes
from polyrate.estimators.series import NoiseLevels

ROUNDS = 4
WIDTH = 0.5  # periods of the first mode, over which the factor is taken to be steady
FLOOR = 1e-6  # of the mean variance
EMPTY = 0.05  # of the mean variance: the structure is at times empty if its quietest 2% lie below


def add_vehicles(passes: Passes, inputs: list[np.ndarray], zeroed: list[str]) -> None:
    """Revises the noise of `passes` for these inputs, each given as its loads' indices.

    `zeroed` names the sensors that may be taken to read zero on the empty structure.
    """
    for _ in range(ROUNDS if inputs else 0):
        passes.noise = _revised(passes, inputs)
    if never_empty(passes.noise) and zeroed:
        # Nothing then tells an offset from the vehicles' mean weight.
        noise, open_ = passes.noise, ~np.isin(passes.model.drifting, zeroed)
        passes.noise = replace(
            noise,
            random_walk=noise.random_walk * open_,
            bias_covariance=noise.bias_covariance * np.outer(open_, open_),
        )
        for _ in range(ROUNDS // 2):
            passes.noise = _revised(passes, inputs)


def never_empty(noise: NoiseLevels) -> bool:
    return any(np.quantile(f, 0.02) > EMPTY * f.mean() for f in noise.factors.values())


def _revised(passes: Passes, inputs: list[np.ndarray]) -> NoiseLevels:
    noise, series, model = passes.noise, passes.series, passes.model
    usual = np.zeros((model.size, len(inputs)))
    for column, loads in enumerate(inputs):
        variances = noise.loads[loads] * (1 - noise.ar_coefficients[loads] ** 2)
        usual[model.increment.start + loads, column] = variances
    squares, information, walk_factors = passes.noise_evidence(usual)

    factors = dict(noise.factors)
    for column, loads in enumerate(inputs):
        # The step that leaves one sample sets out for the next.
        rows = np.r_[0, series.loads[loads[0]].steps[:-1] + 1]
        factor = noise.factors.get(int(loads[0]), np.ones(len(rows)))
        width = WIDTH * passes.period * len(rows) / np.ptp(series.time)
        near, seen = (
            ndimage.gaussian_filter1d(x, width)
            for x in (factor**2 * squares[rows, column], factor * information[rows, column])
        )
        factor = np.divide(near, seen, out=factor.copy(), where=seen > 0).clip(FLOOR)
        factors |= dict.fromkeys(loads.tolist(), factor)
    return replace(noise, factors=factors, random_walk=noise.random_walk * walk_factors)

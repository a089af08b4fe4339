"""The moments at which an unknown load is far stronger than usual.

The fit knows only a load's mean spectrum. With that, the filter would flatten an impact and
see a load in the quiet between. So the variance is found moment by moment, by MacKay's update.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from polyrate.estimators.motion.passes import Passes
from polyrate.estimators.series import NoiseLevels

WIDTH = 1.5  # samples over which a load's variance is taken to be steady
CONTRAST = 30.0  # an impact's variance, at least, over the load's usual one
JOLT = 8.0  # times its mean step: a sensor with no such step has felt no impact
ROUNDS = 3


def add_impacts(passes: Passes, loads: np.ndarray) -> None:
    """Revises the noise of `passes` for those of these unknown loads that have impacts."""
    jolts = (np.abs(np.diff(s.values)) for s in passes.series.sensors if len(s.values) > 1)
    if not len(loads) or not any(x.max() > JOLT * x.mean() for x in jolts):
        return
    steady, white = passes.noise, passes.noise.ar_coefficients.copy()
    white[loads] = 0.0
    passes.noise = replace(steady, ar_coefficients=white)
    for _ in range(ROUNDS):
        passes.noise = _revised(passes, loads)
        if not passes.noise.impacts:
            passes.noise = steady
            return


def _revised(passes: Passes, loads: np.ndarray) -> NoiseLevels:
    noise, states = passes.noise, passes.model.increment.start + loads
    scores, information, factors = passes.noise_evidence(np.eye(passes.model.size)[:, states])
    levels, impacts, walks = noise.loads.copy(), {}, noise.random_walk.copy()
    lasting = np.isin(passes.model.drifting, np.array(passes.model.loads)[loads])
    walks[lasting] *= factors[lasting]
    for column, j in enumerate(loads):
        # The step that leaves one sample sets out for the next.
        rows = np.r_[0, passes.series.loads[j].steps[:-1] + 1]
        variance = noise.loads[j] + noise.impacts.get(j, 0.0)
        squares, seen = variance**2 * scores[rows, column], variance * information[rows, column]
        if not np.any(seen > 0):
            continue
        # The load's smoothed square, over the share of it that the sensors could see.
        near, share = (ndimage.gaussian_filter1d(x, WIDTH) for x in (squares, seen))
        local = near / np.maximum(share, np.median(share[share > 0]) / 4)
        patches, _ = ndimage.label(local > CONTRAST / 5 * np.median(local))
        strong = np.isin(patches, patches[local > CONTRAST * np.median(local)])
        if strong.any():
            impacts[int(j)] = np.where(strong, local, 0.0)
            levels[j] = squares[~strong].sum() / seen[~strong].sum()
    return replace(noise, loads=levels, impacts=impacts, random_walk=walks)

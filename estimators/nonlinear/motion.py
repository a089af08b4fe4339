"""Any function of the state over the whole record, with its band.

The filter takes the calibrated values as known. So it also runs at some draws from the posterior,
and the band is its own standard deviation plus their scatter.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from polyrate.estimators.nonlinear import yielding
from polyrate.estimators.nonlinear.calibrate import Calibration
from polyrate.estimators.nonlinear.passes import Filter
from polyrate.estimators.nonlinear.posterior import in_parallel
from polyrate.estimators.nonlinear.residuals import variances
from polyrate.estimators.nonlinear.setup import engine
from polyrate.estimators.passes.handover import narrowed
from polyrate.estimators.passes.problem import GATE
from polyrate.estimators.track import Track
from polyrate.structures.hysteretic import HystereticModel
from polyrate.structures.nonlinear import NonlinearModel

DRAWS = 12
NEAR = 0.1  # draws go this share of the way, and their effects are scaled up: as Laplace has it
Quantities = Callable[[NonlinearModel, np.ndarray], np.ndarray]  # a row for each row of states


class Stretch(NamedTuple):
    track: Track  # without its covariances
    values: np.ndarray  # (steps, quantities)
    sd: np.ndarray
    offsets: np.ndarray  # (draws, steps, kept): their squares sum to the posterior's part of sd²


def motion(
    calibration: Calibration, quantities: Quantities, kept: slice, smooth: bool
) -> Iterator[Stretch]:
    """Block by block; when smoothed, the last first. `kept` are the quantities with `offsets`."""
    fit = calibration.fit
    problem, x, weights = fit.problem, fit.x.copy(), _draws(calibration)
    if fit.steps.start:  # the fit has not seen how the record begins
        x[fit.unknowns["initial"]] = 0.0
    best = Filter(problem, x, gate=GATE)
    drawn = [Filter(problem, x + offset, gate=GATE) for offset, _ in weights]
    width = quantities(best.model, best.start.x[None]).shape[1]
    blocks = engine(best.model).blocks(len(problem.setup.series.time), DRAWS + width // 8)
    passes = [own.tracks(blocks, smooth, own is best) for own in [best, *drawn]]
    sets = yielding.set_errors(fit) if isinstance(best.model, HystereticModel) else None

    for _ in blocks:
        track, *others = in_parallel(next, passes, problem)
        if sets:
            share = np.interp(track.time, fit.smoothed.time, sets[1])
            track.covariances[:, best.model.own, best.model.own] += share[:, None, None] * sets[0]
            track = track._replace(variances=np.einsum("kii->ki", track.covariances))
        values = quantities(best.model, track.means)
        squares, offsets = variances(lambda means: quantities(best.model, means), track), []
        for own, other, (_, weight) in zip(drawn, others, weights, strict=True):
            offset = weight * (quantities(own.model, other.means) - values)
            squares += offset**2
            offsets.append(offset[:, kept])
        track = track._replace(covariances=np.empty((len(values), 0, 0)))
        yield Stretch(
            track,
            values,
            np.sqrt(squares),
            np.reshape(offsets, (len(drawn), *values[:, kept].shape)),
        )


def _draws(calibration: Calibration) -> list[tuple[np.ndarray, float]]:
    """Offsets of the unknowns, each with the factor on its effect. Noise levels are held."""
    fit = calibration.fit
    known = np.flatnonzero(fit.free[: fit.unknowns["noise"].start])
    strengths, axes = linalg.eigh(fit.covariance[np.ix_(known, known)]) if len(known) else ([], [])
    count = min(len(known), DRAWS)
    # Orthonormal mixtures of the principal axes, which are exact if there are few.
    mixtures = np.linalg.qr(np.random.default_rng(0).standard_normal((len(known), count)))[0]
    offsets = np.zeros((count, len(fit.x)))
    if count:
        offsets[:, known] = NEAR * (axes * np.sqrt(np.clip(strengths, 0, None)) @ mixtures).T
    draws = [(offset, np.sqrt(len(known) / count) / NEAR) for offset in offsets]
    return draws + [(rival.x - fit.x, 1 / 1.96) for rival in calibration.rivals]


def joint_filter(calibration: Calibration, factor: float, widest: float) -> Filter:
    """With every parameter in the state, and with their sd times `factor` but nowhere over
    `widest`, as a share of the parameter."""
    fit = calibration.fit
    slopes = fit.unknowns.slopes(fit.x)
    covariance = narrowed(calibration.covariance(rivals=False), slopes, factor, widest)
    return Filter(fit.problem, fit.x, covariance, GATE)

"""How far the elements of a structure yielded in a fit, and what follows from that."""

from typing import NamedTuple

import numpy as np

from polyrate.estimators.likelihoods.innovations.likelihood import InnovationsLikelihood
from polyrate.structures.hysteretic import HystereticModel

# The sd of an element's permanent set that no fit shows, as a share of its elastic range.
SET = 0.06
NEGLIGIBLE = 0.01  # of an element's force: with no more lost than this, the linear model serves
FAR_FROM_YIELD = 0.1  # of the starting yield deformation, which is rough but not that rough
HARDLY = 1.3  # a ductility at which a smooth law and a sharp one fit about alike
SHARP = 12.0  # an exponent


class Extent(NamedTuple):
    """By element, over the steps that were fitted."""

    peak: np.ndarray  # deformation
    ductility: np.ndarray
    lost: np.ndarray  # the most force that yielding took off, over the elastic force at the peak


def hysteretic(likelihood: InnovationsLikelihood) -> HystereticModel:
    assert isinstance(likelihood.filter.model, HystereticModel)
    return likelihood.filter.model


def extent(likelihood: InnovationsLikelihood) -> Extent:
    model, means = hysteretic(likelihood), likelihood.smoothed.means
    peak = np.abs(means[:, model.u] @ model.deformation.T).max(axis=0).clip(1e-300)
    _, limit, hardening = model.law.properties(model.start)
    lost = (1 - hardening) * np.abs(means[:, model.plastic]).max(axis=0)
    return Extent(peak, peak / limit, lost / peak)


def is_far_from_yield(likelihood: InnovationsLikelihood) -> bool:
    limits = hysteretic(likelihood).law.properties(likelihood.setup.model.start)[1]
    return bool(np.all(extent(likelihood).peak < FAR_FROM_YIELD * limits))


def is_elastic(likelihood: InnovationsLikelihood) -> bool:
    return bool(extent(likelihood).lost.max() < NEGLIGIBLE)


def weakened(likelihood: InnovationsLikelihood) -> np.ndarray:
    """The unknowns with every element yielding at half of its peak deformation."""
    peak = extent(likelihood).peak
    return _with_law(likelihood, likelihood.x, np.ones(len(peak), bool), 1, peak / 2)


def sharpened(likelihood: InnovationsLikelihood) -> np.ndarray | None:
    """The unknowns with a sharp yield just below the peak, on each element that hardly yielded.

    None if there is no such element.
    """
    peak, ductility, _ = extent(likelihood)
    near = (ductility < HARDLY) & (hysteretic(likelihood).exponents < SHARP / 2)
    x = _with_law(likelihood, likelihood.x, near, 1, 0.85 * peak)
    x = _with_law(likelihood, x, near, 2, np.full(len(peak), 0.5))
    x[likelihood.unknowns["exponent"]][near] = np.log(SHARP)
    return x if near.any() else None


def _with_law(
    likelihood: InnovationsLikelihood,
    x: np.ndarray,
    chosen: np.ndarray,
    row: int,
    values: np.ndarray,
) -> np.ndarray:
    """`x` with these yield deformations (row 1) or hardenings (row 2) on the chosen elements."""
    law, estimated, x = hysteretic(likelihood).law, likelihood.setup.model.estimated, x.copy()
    for e in np.flatnonzero(chosen):
        x[np.flatnonzero(estimated == law.owners[row, e])] = np.log(values[e] / law.sizes[row, e])
    return x


def set_errors(likelihood: InnovationsLikelihood) -> tuple[np.ndarray, np.ndarray]:
    """The error of the permanent sets, which no force goes with and so no accelerometer sees.

    Returns the covariance that it gives the model's own states, and for each fitted step the share
    of that which has arisen by then. A sensor that reads displacement limits the error, as far as
    one sample of it does.
    """
    model, (peak, ductility, _) = hysteretic(likelihood), extent(likelihood)
    u = model.at_rest(model.start)
    rows = (SET * peak / ductility.clip(1))[:, None] * np.hstack([u, 0 * u, np.eye(len(u))])
    states = np.tile(model.initial_state(), (len(rows), 1))
    states[:, model.own] = rows
    seen = model.measure(states) / np.sqrt(likelihood.filter.noise.sensors) * likelihood.setup.used
    plastic = likelihood.smoothed.means[:, model.plastic]
    travel = np.abs(np.diff(plastic, axis=0)).sum(axis=1).cumsum()
    # Half of the error comes with the first cycles that yield, as the set itself does.
    shares = np.sqrt(np.r_[0, travel] / (travel[-1] + np.min(peak / ductility)))
    return rows.T @ np.linalg.solve(np.eye(len(rows)) + seen @ seen.T, rows), shares

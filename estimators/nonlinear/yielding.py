"""What the calibration needs to know of elements that yield."""

from typing import NamedTuple

import numpy as np

from polyrate.estimators.nonlinear.posterior import Fit
from polyrate.structures.hysteretic import HystereticModel
from polyrate.structures.nonlinear import NonlinearModel

# No real element follows the law exactly, and no fit shows all that this does. So these shares are
# added in quadrature: to the sd of a stiffness, a yield deformation and a hardening;
FORM = 0.001, 0.05, 0.15
SET = 0.06  # and of the elastic range that it went through, to that of an element's permanent set
NEGLIGIBLE = 0.01  # of an element's force: with no more lost than this, the linear model serves
SHARP = 12.0  # an exponent


class Extent(NamedTuple):
    """By element, over a fit's steps."""

    peak: np.ndarray  # deformation
    ductility: np.ndarray
    lost: np.ndarray  # the most force that yielding took off, over the elastic force at the peak


def hysteretic(fit: Fit) -> HystereticModel:
    assert isinstance(fit.filter.model, HystereticModel)
    return fit.filter.model


def extent(fit: Fit) -> Extent:
    model, means = hysteretic(fit), fit.smoothed.means
    peak = np.abs(means[:, model.u] @ model.deformation.T).max(axis=0).clip(1e-300)
    _, limit, hardening = model.law.properties(model.start)
    lost = (1 - hardening) * np.abs(means[:, model.plastic]).max(axis=0)
    return Extent(peak, peak / limit, lost / peak)


def is_far_from_yield(fit: Fit) -> bool:
    """Whether every element stayed below a tenth of its starting yield deformation."""
    model = fit.problem.setup.model
    return bool(np.all(extent(fit).peak < hysteretic(fit).law.properties(model.start)[1] / 10))


def is_elastic(fit: Fit) -> bool:
    return bool(extent(fit).lost.max() < NEGLIGIBLE)


def form_errors(model: NonlinearModel) -> np.ndarray:
    """For each estimated parameter."""
    shares = np.zeros(len(model.start))
    if isinstance(model, HystereticModel):
        for owners, share in zip(model.law.owners, FORM, strict=True):
            shares[owners] = share
    return shares[model.estimated]


def weakened(fit: Fit, x: np.ndarray) -> np.ndarray:
    """`x` with every element yielding at half of its peak deformation in the fit."""
    return _with_law(fit, x, np.ones(len(hysteretic(fit).exponents), bool), 1, extent(fit).peak / 2)


def sharpened(fit: Fit) -> list[np.ndarray]:
    """The unknowns with a sharp first yield, just below its peak, on each element that hardly
    yielded. There are none if there is no such element."""
    peak, ductility, _ = extent(fit)
    near = (ductility < 1.3) & (hysteretic(fit).exponents < SHARP / 2)
    x = _with_law(fit, _with_law(fit, fit.x, near, 1, 0.85 * peak), near, 2, 0 * peak + 0.5)
    x[fit.unknowns["exponent"]][near] = np.log(SHARP)
    return [x] if near.any() else []


def _with_law(
    fit: Fit, x: np.ndarray, chosen: np.ndarray, row: int, values: np.ndarray
) -> np.ndarray:
    """With these values of one quantity of the law, on the chosen elements that estimate it."""
    law, estimated, x = hysteretic(fit).law, fit.problem.setup.model.estimated, x.copy()
    for e in np.flatnonzero(chosen):
        x[np.flatnonzero(estimated == law.owners[row, e])] = np.log(values[e] / law.sizes[row, e])
    return x


def set_errors(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The own states' covariance from errors of the permanent sets that no force goes with, and
    the share of it that has arisen by each of the fit's steps.

    A sensor that reads displacement limits those errors, as far as one sample of it does.
    """
    model, (peak, ductility, _) = hysteretic(fit), extent(fit)
    u = model.at_rest(model.start)
    rows = (SET * peak / ductility.clip(1))[:, None] * np.hstack([u, 0 * u, np.eye(len(u))])
    states = np.tile(model.initial_state(), (len(rows), 1))
    states[:, model.own] = rows
    seen = model.measure(states) / np.sqrt(fit.filter.noise.sensors) * fit.problem.setup.used
    travel = np.abs(np.diff(fit.smoothed.means[:, model.plastic], axis=0)).sum(axis=1).cumsum()
    # Half of the error comes with the first cycles that yield, as the set itself does.
    shares = np.sqrt(np.r_[0, travel] / (travel[-1] + np.min(peak / ductility)))
    return rows.T @ np.linalg.solve(np.eye(len(rows)) + seen @ seen.T, rows), shares

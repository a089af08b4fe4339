"""The whole structure's modes at the final parameters, with what the fit adds to them."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from polyrate.estimators.inference.fit import Z95, Fit
from polyrate.estimators.inference.posterior import Posterior
from polyrate.estimators.likelihoods.innovations.filter import Filter
from polyrate.estimators.likelihoods.innovations.likelihood import (
    FORM,
    NUDGE,
    InnovationsLikelihood,
)
from polyrate.estimators.likelihoods.innovations.yielding import hysteretic
from polyrate.estimators.likelihoods.unknowns import FLOOR
from polyrate.estimators.likelihoods.whittle.likelihood import WhittleLikelihood
from polyrate.structures.hysteretic import HystereticModel
from polyrate.structures.model import SAME
from polyrate.structures.structure import LOWEST

# A fitted shape stands for a mode if their MAC is above the first, and their frequencies lie
# within the second.
ALIKE, NEAR = 0.25, 0.2


class ModalResults(NamedTuple):
    """In order of frequency."""

    hertz: np.ndarray
    sd: np.ndarray
    ratios: np.ndarray  # of critical damping
    shapes: np.ndarray  # mass-normalised columns, over the structure's coordinates
    reduction_error: float  # the share by which the reduced model's first frequencies are too high


def modes_of(fit: Fit, theta: np.ndarray, covariance: np.ndarray) -> ModalResults | None:
    """At the estimated parameters `theta`, which have this covariance; both in SI.

    A user's model has none.
    """
    if isinstance(fit.likelihood, WhittleLikelihood):
        return _linear_modes(fit, theta, covariance)
    yields = isinstance(fit.likelihood.setup.model, HystereticModel)
    return _elastic_modes(fit.posterior) if yields else None


def _linear_modes(
    fit: Fit[WhittleLikelihood], theta: np.ndarray, covariance: np.ndarray
) -> ModalResults:
    likelihood, setup = fit.likelihood, fit.likelihood.setup
    model, structure, values = setup.model, setup.model.structure, setup.model.values(theta)
    # A member's polynomials give more modes than they resolve.
    listed = slice(None if structure.dof_rows is None else LOWEST)
    omega, shapes = (part[..., listed].copy() for part in structure.modes(values))
    slopes = structure.springs.energies(shapes, len(values))[model.estimated]
    slopes /= 2 * np.where(omega > 0, omega, np.inf)
    sd = np.sqrt(np.sum(slopes * (covariance @ slopes), axis=0).clip(0))
    ratios = structure.damping_ratios(values, (omega, shapes))
    reduced = model.core.modes(values)[0]
    error = np.max(reduced[: len(omega[:3])] / omega[:3].clip(1e-300)) - 1

    # The modes that were fitted carry their own errors, and those of the masses.
    x, unknowns = likelihood.x.copy(), likelihood.unknowns
    x[unknowns["parameters"]] += unknowns.from_values(theta) - unknowns.final_parameters() @ x
    fitted = likelihood.modes(x[None])
    expanded = model.expansion @ fitted.shapes[0, :, : len(setup.omega)]
    # A reduced model skips the modes that no sensor sees, so they are paired by their shapes.
    inertia = structure.mass @ expanded
    mac = (shapes.T @ inertia) ** 2 / np.sum(expanded * inertia, axis=0)
    whole, part = linear_sum_assignment(mac, maximize=True)
    if model.core is not structure:
        # Some of its shapes are blends of skipped modes, and stand for none of them.
        held = np.abs(reduced[:, None] / omega[whole] - 1).min(axis=0) < SAME
        held &= (mac[whole, part] > ALIKE) & (abs(reduced[part] / omega[whole] - 1) < NEAR)
        whole, part = whole[held], part[held]
    omega[whole], ratios[whole] = fitted.omega[0, part], fitted.ratios[0, part]
    shapes[:, whole] = expanded[:, part]
    if not setup.prior.drift.any():
        sd[whole] = omega[whole] * likelihood.frequency_sd(fit.posterior.covariance)[part]
    sd[whole] = np.hypot(sd[whole], omega[whole] * likelihood.misfit_sd[part])
    if fit.secondary_modes:  # the 95% intervals reach them, as the parameters' do
        rows = np.array([likelihood.x, *(other.x for other in fit.secondary_modes)])
        first, *theirs = likelihood.modes(rows).omega
        sd[whole] = np.maximum(sd[whole], np.abs(theirs - first).max(axis=0)[part] / Z95)
    sd = np.hypot(sd, omega * np.sqrt(FLOOR) / 2 * model.reduced)  # as a mesh's stiffness has
    order = np.argsort(omega, kind="stable")
    hertz, sd = omega[order] / (2 * np.pi), sd[order] / (2 * np.pi)
    return ModalResults(hertz, sd, ratios[order], shapes[:, order], float(error))


def _elastic_modes(posterior: Posterior[InnovationsLikelihood]) -> ModalResults:
    """Of a structure that yielded, as they are while every element is elastic.

    Of a reduced model, only those that it holds.
    """
    model, x = hysteretic(posterior.likelihood), posterior.x
    core, count = model.linear.core, model.linear.true_modes

    def log_omega(x: np.ndarray) -> np.ndarray:
        near = Filter(posterior.likelihood.family, x).model
        assert isinstance(near, HystereticModel)
        return np.log(near.linear.core.modes(near.start)[0][:count])

    slopes = np.zeros((len(x), count))
    for i in np.flatnonzero(posterior.unknowns.mask(["parameters", "mass"])):
        slopes[i] = (log_omega(x + NUDGE * np.eye(len(x))[i]) - log_omega(x)) / NUDGE
    omega, shapes = (part[..., :count] for part in core.modes(model.start))
    hertz, ratios = omega / (2 * np.pi), core.damping_ratios(model.start, (omega, shapes))
    variances = np.sum(slopes * (posterior.covariance @ slopes), axis=0) + FORM[0] ** 2 / 4
    return ModalResults(
        hertz, hertz * np.sqrt(variances), ratios, model.linear.expansion @ shapes, 0.0
    )

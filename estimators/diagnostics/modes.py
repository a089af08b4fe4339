"""The whole structure's modes at the final parameters, with what the calibration adds to them."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from polyrate.estimators.calibration import modal
from polyrate.estimators.calibration.calibrate import Calibration
from polyrate.estimators.calibration.whittle import FLOOR
from polyrate.structures.structure import LOWEST


class ModalResults(NamedTuple):
    """In order of frequency."""

    hertz: np.ndarray
    sd: np.ndarray
    ratios: np.ndarray
    shapes: np.ndarray  # mass-normalised columns, over the structure's coordinates
    reduction_error: float  # the share by which the reduced model's first frequencies are too high


def modal_results(
    calibration: Calibration, theta: np.ndarray, covariance: np.ndarray
) -> ModalResults:
    fit, model = calibration.fit, calibration.fit.setup.model
    structure, values, setup = model.structure, model.values(theta), fit.setup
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
    x = fit.x.copy()
    x[fit.unknowns["parameters"]] += np.log(theta.clip(1e-300)) - calibration.log_parameters()
    found = modal.modes(setup, fit.unknowns, x[None], len(setup.changes))
    fitted = model.expansion @ found.shapes[0, :, : len(setup.omega)]
    # A reduced model skips the modes that no sensor sees, so they are paired by their shapes.
    inertia = structure.mass @ fitted
    overlap = (shapes.T @ inertia) ** 2 / np.sum(fitted * inertia, axis=0)
    own, other = linear_sum_assignment(overlap, maximize=True)
    if model.core is not structure:
        # Some of its shapes are blends of skipped modes, and stand for none of them.
        held = np.abs(reduced[:, None] / omega[own] - 1).min(axis=0) < 0.002
        held &= (overlap[own, other] > 0.25) & (abs(reduced[other] / omega[own] - 1) < 0.2)
        own, other = own[held], other[held]
    omega[own], ratios[own] = found.omega[0, other], found.ratios[0, other]
    shapes[:, own] = fitted[:, other]
    if not setup.prior.drift.any():
        sd[own] = omega[own] * fit.frequency_sd()[other]
    if calibration.rivals:  # the 95% intervals reach them, as the parameters' do
        rows = np.array([fit.x, *(rival.x for rival in calibration.rivals)])
        first, *theirs = modal.modes(setup, fit.unknowns, rows, len(setup.changes)).omega
        sd[own] = np.maximum(sd[own], np.abs(theirs - first).max(axis=0)[other] / 1.96)
    sd = np.hypot(sd, omega * np.sqrt(FLOOR) / 2 * model.reduced)  # as a mesh's stiffness has
    order = np.argsort(omega, kind="stable")
    hertz, sd = omega[order] / (2 * np.pi), sd[order] / (2 * np.pi)
    return ModalResults(hertz, sd, ratios[order], shapes[:, order], float(error))
